"""The policy that reads a belief: each design is the best for the next outcome."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.beliefs import updating
from jidad.beliefs.search import Search
from jidad.emulation.likelihood import LearntLikelihood, Likelihood
from jidad.networks import Memory, Policy
from jidad.networks.reader import informed
from jidad.problem.history import History, Theta
from jidad.runtime.threads import one_at_a_time


class BeliefPolicy(Policy):
    """Its memory is a `Belief`. With a learnt likelihood, it is weights alone."""

    searches = bulky = True

    belief_likelihood: Likelihood

    def __init__(self, likelihood: Likelihood, search: Search) -> None:
        self.task, self.belief_likelihood, self.search = likelihood.task, likelihood, search

    @property
    def needs_code(self) -> bool:
        return not isinstance(self.belief_likelihood, LearntLikelihood)

    def start(self, key: PRNGKeyArray) -> Memory:
        return _begun(self, Memory.empty(self.task))

    def inform(self, memory: Memory, known: Theta) -> Memory:
        if not self.task.known:
            return memory
        return one_at_a_time(_begun, self, informed(self.task, memory, known))

    def design(self, memory: Memory) -> Array:
        return one_at_a_time(_design, self, memory)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        row = History(jnp.asarray(design), jnp.asarray(outcome, jnp.float32))
        return memory.after(design, one_at_a_time(_updated, self, memory, row))


def _begun(policy: BeliefPolicy, memory: Memory) -> Memory:
    return memory._replace(state=updating.begin(policy.belief_likelihood, memory.known))


def _design(policy: BeliefPolicy, memory: Memory) -> Array:
    given = memory.known, memory.state, memory.step, memory.previous
    return policy.search(policy.belief_likelihood, *given)


def _updated(policy: BeliefPolicy, memory: Memory, row: History) -> updating.Belief:
    return updating.update(policy.belief_likelihood, memory.known, memory.state, memory.step, row)
