"""What a run is made of: its record, its networks, its problem and its stored arrays."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
from flax import nnx
from jaxtyping import PRNGKeyArray

from jidad.beliefs.search import Search
from jidad.beliefs.watching import Expectations
from jidad.checks.verdicts import reopened
from jidad.emulation.likelihood import LearntLikelihood, Likelihood
from jidad.emulation.stated import StatedLikelihood
from jidad.errors import JidadError
from jidad.live.novelty import Watch, load_reference, make_reference, reference_size
from jidad.methods.catalogue import METHODS, build_networks
from jidad.methods.standings import policy_of
from jidad.networks import Networks
from jidad.networks.bundle import with_policy
from jidad.problem.coordinates import Coordinates
from jidad.problem.model import BaseModel
from jidad.problem.needs import Offers, Use, offered
from jidad.problem.problem import Problem
from jidad.runs import actions, folder, weights
from jidad.runs.record import Record
from jidad.runs.weights import Arrays
from jidad.runtime.compiling import jit
from jidad.runtime.keys import stream

_POOL = 2**18  # numbers stored from the prior, for a posterior from a critic with no model


@dataclasses.dataclass(frozen=True, eq=False)
class Contents:
    """What `Run` is the public face of.

    Attributes:
        problem: as it was when the run was trained or loaded. `problem_for` brings it up to date.
        stated: the user's own object for the model, if one was given.
        stored: arrays beside the weights.
    """

    record: Record
    networks: Networks
    problem: Problem
    stated: BaseModel | None
    stored: Arrays

    @staticmethod
    def restored(
        record: Record, problem: Problem, stated: BaseModel | None, arrays: Arrays
    ) -> "Contents":
        """A run from its arrays."""
        searched = None
        needs_code = record.standings.stated if record.standings else True
        if (
            METHODS[record.settings.method].online
            and needs_code
            and (model := record.model_from(stated))
        ):
            searched = reopened(problem, model)
        try:
            graph, like = shapes_of(record, searched)
            networks = nnx.merge(graph, weights.unflatten("networks", arrays, like))
        except (KeyError, ValueError, TypeError) as error:
            raise JidadError(
                f"The run's weights do not fit its run.json ({error}). Train again."
            ) from error
        return Contents(record, networks, problem, stated, arrays)

    @functools.cached_property
    def model(self) -> BaseModel | None:
        return self.record.model_from(self.stated)

    @property
    def offers(self) -> Offers:
        """What depends on the run, and not on its problem."""
        settings, steering = self.record.settings, self.networks.heads[-1]
        trained = METHODS[settings.method].trains_policy and not settings.recipe.as_published
        conditions = {
            "fresh start": self.record.prefix_known is None,
            "weights alone": not self.networks.policy.needs_code,
            "joint training": trained and steering.posterior and self.networks.policy.reader,
            "simulation": self.networks.likelihood or not self.model or "jax" in self.model.offers,
        }
        plain = {name: name in self.record.task.offers for name in ("single steps", "fixed length")}
        return offered(conditions | plain)

    def problem_for(self, use: Use) -> Problem:
        """The problem as its code now stands. A use that it or the run cannot serve is refused."""
        Use(use.name, use.needs).require(self.offers)
        problem = reopened(self.problem, self.model) if self.model else self.problem
        use.require(problem.offers)
        return problem

    def key(self, purpose: str, seed: int | None = None) -> PRNGKeyArray:
        return stream(self.record.settings.seed if seed is None else seed, purpose)

    @functools.cached_property
    def reference(self) -> Watch:
        if self.networks.policy.belief_likelihood:
            return Expectations()
        if (stored := load_reference(self.stored)) is not None:
            return stored
        count = 128 if self.networks.policy.searches else reference_size(self.record.task)
        model = self.problem_for(actions.SAVE).environment
        return make_reference(self.key("reference"), model, self.networks, count)

    def arrays(self) -> Arrays:
        """All that a saved run holds."""
        arrays = self.stored | weights.flatten("networks", nnx.state(self.networks))
        arrays |= weights.flatten("reference", self.reference)
        if self.networks.critic and not self.networks.posterior and "pool" not in arrays:
            model = self.problem_for(actions.SAVE).model
            arrays["pool"] = np.asarray(_prior_pool(model, self.record.task.coordinates))
        return arrays

    def write(self, claimed: Path) -> None:
        folder.write(claimed, self.record, self.arrays())


def shapes_of(record: Record, problem: Problem | None = None) -> tuple[nnx.GraphDef, nnx.State]:
    """The networks that a record describes, with shapes in place of weights."""
    return nnx.split(nnx.eval_shape(lambda: _untrained(record, problem)))


def _untrained(record: Record, problem: Problem | None) -> Networks:
    standings, task = record.standings, record.task
    trained = functools.partial(build_networks, jax.random.key(0), task, record.settings, problem)
    if standings is None or standings.kept is None:
        return trained()
    likelihood: Likelihood = LearntLikelihood(task, nnx.Rngs(0))
    if standings.stated:
        likelihood = StatedLikelihood(problem or Problem.without_code(task), likelihood.prior)
    networks = trained() if "network" in standings.entrants else None
    return with_policy(
        networks, policy_of(standings.kept, networks, likelihood, Search), likelihood
    )


@functools.partial(jit, static_argnums=1)
def _prior_pool(model: BaseModel, coordinates: Coordinates) -> jax.Array:
    return coordinates.sample_prior(jax.random.key(0), model, _POOL // coordinates.size)
