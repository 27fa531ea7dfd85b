"""The policy that reads a belief: each design is the best for the next outcome."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jidad.beliefs import staging, updating
from jidad.beliefs.search import Search
from jidad.beliefs.updating import Population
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
        return self._begun(Memory.empty(self.task))

    def inform(self, memory: Memory, known: Theta) -> Memory:
        if not self.task.known:
            return memory
        return one_at_a_time(type(self)._begun, self, informed(self.task, memory, known))

    def design(self, memory: Memory) -> Array:
        return one_at_a_time(type(self)._design, self, memory)

    def observe(self, memory: Memory, design: Array, outcome: Array) -> Memory:
        row = History(jnp.asarray(design), jnp.asarray(outcome, jnp.float32))
        return memory.after(design, one_at_a_time(type(self)._updated, self, memory, row))

    def posterior(self, memory: Memory) -> Population:
        """The draws, weighted by every outcome so far."""
        return memory.state.draws

    def _begun(self, memory: Memory) -> Memory:
        return memory._replace(state=updating.begin(self.belief_likelihood, memory.known))

    def _design(self, memory: Memory) -> Array:
        given = self.belief_likelihood, memory, self._log_weights(memory)
        return _while_it_lasts(
            memory, lambda: self.search(*given), self.task.design_space.example()
        )

    def _log_weights(self, memory: Memory) -> Array:
        return memory.state.draws.log_weights

    def _updated(self, memory: Memory, row: History) -> Any:
        given = self.belief_likelihood, memory.known, memory.state, memory.step, row
        return _while_it_lasts(memory, lambda: updating.update(*given), memory.state)


class StagedBeliefPolicy(BeliefPolicy):
    """Its memory is a `StagedBelief`."""

    def expect(self, memory: Memory, design: Array) -> Memory:
        return memory.after(design, one_at_a_time(type(self)._expected, self, memory, design))

    def posterior(self, memory: Memory) -> Population:
        """The draws, weighted by every outcome so far, even if its stage is still open."""
        given = self.belief_likelihood, memory.known, memory.state, memory.step - 1
        opening = jnp.append(jnp.asarray(self.task.stages.place == 0), True)[memory.step]
        return jax.lax.cond(opening, lambda: memory.state, lambda: staging.settled(*given)).draws

    def _begun(self, memory: Memory) -> Memory:
        return memory._replace(state=staging.begin(self.belief_likelihood, memory.known))

    def _log_weights(self, memory: Memory) -> Array:
        return memory.state.imagined

    def _updated(self, memory: Memory, row: History) -> Any:
        given = self.belief_likelihood, memory.known, memory.state, memory.step, row
        return _while_it_lasts(memory, lambda: staging.update(*given), memory.state)

    def _expected(self, memory: Memory, design: Array) -> Any:
        noise = self.search.noise[...]
        noise = noise[memory.step % len(noise), ..., : 2 * staging.IMAGINED : 2]
        # Each series must meet noise of both signs and all sizes as the steps go on.
        noise = noise * jnp.where((jnp.arange(staging.IMAGINED) + memory.step) % 2 == 0, 1, -1)
        given = self.belief_likelihood, memory.state, memory.step, design, noise
        return _while_it_lasts(memory, lambda: staging.expect(*given), memory.state)


def belief_policy(likelihood: Likelihood, search: Search) -> BeliefPolicy:
    """The kind that suits the likelihood's task."""
    kind = BeliefPolicy if likelihood.task.stages.stepwise else StagedBeliefPolicy
    return kind(likelihood, search)


def _while_it_lasts(memory: Memory, work: Callable[[], Any], otherwise: Any) -> Any:
    """Spares the work of the rows that a simulated experiment has after its budget is spent."""
    if memory.purse is None:
        return work()
    return jax.lax.cond(memory.purse.is_open(memory.previous), work, lambda: otherwise)
