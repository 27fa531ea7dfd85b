"""The networks that train together."""

from flax import nnx

from jidad.errors import JidadError
from jidad.networks.critics import Critic
from jidad.networks.mixture import MixtureHead
from jidad.networks.policies import Policy
from jidad.networks.reader import Reader


class Networks(nnx.Module):
    """A policy, with the critic or posterior (or both) that judges its histories.

    Args:
        policy: chooses the designs.
        reader: summarises histories for the critic and posterior. Without it they share the
            policy's own reader, and no history is read twice.
        critic: scores summaries against parameters.
        posterior: maps a summary to a density of the parameters.
    """

    def __init__(
        self,
        policy: Policy,
        *,
        reader: Reader | None = None,
        critic: Critic | None = None,
        posterior: MixtureHead | None = None,
    ) -> None:
        if reader is None and not hasattr(policy, "reader") and (critic or posterior):
            raise JidadError(f"A {type(policy).__name__} has no reader to share; pass reader=.")
        self.policy, self.own_reader = policy, reader
        self.critic, self.posterior = critic, posterior

    @property
    def reader(self) -> Reader:
        """The reader that the critic and posterior use."""
        return self.own_reader or self.policy.reader  # type: ignore[attr-defined]
