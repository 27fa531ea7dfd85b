"""The networks that train together: a policy, and a head for each target."""

from typing import TYPE_CHECKING, Any

from flax import nnx
from jaxtyping import Array

from jidad.errors import JidadError
from jidad.networks.critics import Critic
from jidad.networks.layers import MLP
from jidad.networks.mixture import Mixture, MixtureHead
from jidad.networks.policies import Policy
from jidad.networks.predictor import Predictor
from jidad.networks.reader import Reader, memory_after
from jidad.problem.history import History, Theta
from jidad.problem.targets import Target, Whole

if TYPE_CHECKING:
    from jidad.emulation.likelihood import Likelihood


class Head(nnx.Module):
    """What judges histories by one target: a critic or a posterior, or both, and their reader."""

    def __init__(
        self,
        target: Target,
        reader: Reader | None,
        critic: Critic | None,
        posterior: MixtureHead | None,
    ) -> None:
        self.target, self.reader, self.critic, self.posterior = target, reader, critic, posterior

    def read(self, history: History, steps: Any, known: Theta) -> tuple[Array, Mixture | None]:
        """The summary of the first `steps` rows of a history, and the posterior if it has one."""
        assert self.reader is not None
        summary = self.reader.summarise(memory_after(steps, *self.reader.read(history, known)))
        return summary, self.posterior(summary) if self.posterior else None


class Networks(nnx.Module):
    """A policy, with the critic or posterior (or both) that judges its histories.

    Args:
        policy: chooses the designs.
        reader: summarises histories for the critic and posterior. Without it they share the
            policy's own reader, and no history is read twice.
        critic: scores summaries against parameters.
        posterior: maps a summary to a density of the parameters.
        aim: for a task with a target, the head that judges histories by that alone. The critic and
            posterior then learn from the policy's histories, but do not steer it.
        baseline: predicts what a step will reveal, to take noise out of a policy gradient.
        predictor: predicts each outcome from the reader's summary, to catch slips at the bench.
        likelihood: one that was learnt from the simulator, unless the policy holds it.

    Example:
        >>> alone = jidad.networks.Networks(run.policy)
    """

    def __init__(
        self,
        policy: Policy,
        *,
        reader: Reader | None = None,
        critic: Critic | None = None,
        posterior: MixtureHead | None = None,
        aim: Head | None = None,
        baseline: MLP | None = None,
        predictor: Predictor | None = None,
        likelihood: "Likelihood | None" = None,
    ) -> None:
        if reader is None and policy.reader is None and (critic or posterior):
            raise JidadError(f"A {type(policy).__name__} has no reader to share; pass reader=.")
        self.policy, self.own_reader = policy, reader
        self.critic, self.posterior, self.aim, self.baseline = critic, posterior, aim, baseline
        self.predictor, self.own_likelihood = predictor, likelihood

    @property
    def likelihood(self) -> "Likelihood | None":
        """What a belief or a posterior can weigh draws by, with no help from the other networks."""
        return self.own_likelihood or self.policy.belief_likelihood

    @property
    def reader(self) -> Reader:
        """The reader that the critic and posterior use."""
        if (reader := self.own_reader or self.policy.reader) is None:
            raise AttributeError(f"A {type(self.policy).__name__} alone has no reader.")
        return reader

    @property
    def heads(self) -> tuple[Head, ...]:
        """That of all the parameters, and then any other. The last one steers the policy.

        A belief is its own posterior. Any heads beside it practised on another policy's designs.
        """
        whole = Whole(self.policy.task.coordinates)
        if self.policy.belief_likelihood:
            return (Head(whole, None, None, None),)
        stored = filter(None, [Head(whole, self.own_reader, self.critic, self.posterior), self.aim])
        shared = self.policy.reader
        return tuple(Head(h.target, h.reader or shared, h.critic, h.posterior) for h in stored)

    @property
    def aimed(self) -> "Networks":
        """The policy with the networks that steer it: the target's, if there is one."""
        if (aim := self.aim) is None:
            return self
        return Networks(self.policy, reader=aim.reader, critic=aim.critic, posterior=aim.posterior)


def head_for(networks: Networks, target: Target) -> Head:
    """The head for a target. It has no critic or posterior if none was learnt."""
    found = (head for head in networks.heads if head.target.is_same(target))
    return next(found, None) or Head(target, None, None, None)


def with_head(networks: Networks, head: Head) -> Networks:
    """The policy with this head in place of its like. Whatever needs the old reader is left out."""
    if isinstance(head.target, Whole):
        whole, aim = head, networks.aim
    else:
        whole = Head(head.target, networks.own_reader, networks.critic, networks.posterior)
        aim = head
    parts = whole.reader, whole.critic, whole.posterior
    return Networks(networks.policy, reader=parts[0], critic=parts[1], posterior=parts[2], aim=aim)


def with_policy(networks: Networks | None, policy: Policy, likelihood: "Likelihood") -> Networks:
    """Any networks with a likelihood, and with this policy, which may be their own."""
    own = None if policy.belief_likelihood else likelihood
    if networks is None:
        return Networks(policy, likelihood=own)
    heads: dict[str, Any] = {"critic": networks.critic, "posterior": networks.posterior}
    if policy is networks.policy:
        heads |= {"aim": networks.aim, "baseline": networks.baseline}
        heads |= {"reader": networks.own_reader, "predictor": networks.predictor}
    else:
        whole, *others = networks.heads
        heads |= {"reader": whole.reader, "aim": others[0] if others else None}
    return Networks(policy, likelihood=own, **heads)
