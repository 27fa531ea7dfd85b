"""Posteriors as weighted draws, from whatever a run has: a network, a critic, a likelihood."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.analysis.marginals import Table
from jidad.analysis.proposals import defensive_log_ratios, defensive_sample
from jidad.errors import JidadError
from jidad.networks import Mixture, Networks
from jidad.problem.coordinates import Coordinates, Zs
from jidad.problem.history import History
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.model import BaseModel, Model, Theta
from jidad.problem.targets import Aim
from jidad.problem.task import Task
from jidad.runtime.compiling import jit

_NEVER = -1e4  # a log probability; the mixture multiplies it by zero, so it cannot be infinite


class Evidence(NamedTuple):
    """A history, padded to the horizon so that one compilation serves every step."""

    history: History
    steps: Any  # how many of its rows count
    known: Theta = None


class Particles(NamedTuple):
    theta: Theta
    log_weights: Float[Array, " count"]  # their mean, exponentiated, is the normalising constant


class Drawn(NamedTuple):
    """Weighted draws of theta, and what else there is of the run's target."""

    theta: Theta
    log_weights: Float[Array, " count"]
    derived: Theta  # a target function of each theta, if its code is at hand
    aimed: Particles | None  # from the target's own posterior, where nothing better is at hand


@dataclasses.dataclass(frozen=True)
class Inference:
    """A way to the posterior.

    Attributes:
        model: if the run has it.
        proposal: "network" or "prior".
        weight: "likelihood", "infonce" or "nwj"; or `None` to trust the network.
        caveat: why a better way could not be used.
    """

    model: BaseModel | None
    proposal: str
    weight: str | None
    caveat: str = ""

    @staticmethod
    def best(model: BaseModel | None, networks: Networks, bound: str, correct: bool) -> "Inference":
        """The most exact way that a run has; unless `correct`, one that spares the likelihood."""
        exact = model is not None and model.has_likelihood
        if networks.posterior is not None:
            exact = exact and correct and model is not None and model.has_density
            return Inference(model, "network", "likelihood" if exact else None)
        _require_separable(networks.policy.task)
        if networks.critic is not None and not (exact and correct):
            return Inference(model, "prior", "nwj" if bound == "nwj" else "infonce")
        if not exact:
            raise JidadError(
                "This run learnt no posterior, so it needs the model's likelihood. Bring the "
                "model back with jidad.load(path, model=...) or --model."
            )
        return Inference(model, "prior", "likelihood")

    def suited_to(self, networks: Networks, history: History) -> "Inference":
        """This way, or the next best if it cannot deal with the history's lost readings."""
        task, lost = networks.policy.task, np.isnan(history.outcomes)
        if not lost.any():
            return self
        lost = lost.reshape(len(lost), -1)
        partly = (lost.any(axis=1) & ~lost.all(axis=1)).any()
        if self.weight == "likelihood" and isinstance(self.model, Model) and not partly:
            # Networks that were never told of lost readings cannot even propose draws.
            return self if task.marks_lost else dataclasses.replace(self, proposal="prior")
        if not task.marks_lost or (networks.posterior is None and networks.critic is None):
            raise JidadError(
                "This history has a lost reading, which this run can neither leave out of a "
                "likelihood nor show to a network. Train again with the default method and recipe."
            )
        if self.weight != "likelihood":
            return self
        what = "part of an outcome" if partly else "a reading of a stateful model"
        caveat = f"{what} was lost, which the likelihood cannot allow for"
        if networks.posterior is None:
            return Inference(self.model, "prior", "infonce", caveat)
        return Inference(self.model, "network", None, caveat)

    def derives(self, task: Task) -> bool:
        """Whether the target is a function of theta whose code is at hand."""
        return task.aim is not None and self.model is not None and callable(self.model.target)

    def __str__(self) -> str:
        source = "the learnt posterior" if self.proposal == "network" else "the prior"
        weight = "likelihood" if self.weight == "likelihood" else "critic"
        source = f"{source}, weighted by the {weight}" if self.weight else source
        return f"{source} ({self.caveat})" if self.caveat else source

    def evidence(self, history: History, horizon: int, known: Theta = None) -> Evidence:
        """A history of NumPy arrays, and the values of the known parameters, ready for `draw`."""
        steps = len(history.designs)
        # A likelihood of the whole history cannot skip padding, so it compiles for each length.
        whole = self.weight == "likelihood" and not isinstance(self.model, Model)

        def padded(rows: np.ndarray) -> np.ndarray:
            filler = rows[-1:] if steps else np.zeros((1, *rows.shape[1:]), rows.dtype)
            return np.concatenate([rows, filler.repeat(0 if whole else horizon - steps, axis=0)])

        return Evidence(History(*map(padded, history)), np.int32(steps), known)


@functools.partial(jit, static_argnames=("how", "count"))
def draw(
    key: PRNGKeyArray,
    how: Inference,
    networks: Networks,
    evidence: Evidence,
    count: int,
    pool: Zs | None = None,
) -> Drawn:
    """`count` weighted draws. Draws from the prior come from `pool` if there is no model."""
    task = networks.policy.task
    coordinates, model = task.coordinates, _model(how, evidence)
    log_ratios: Array | float = 0.0
    if how.proposal == "prior" and model is None:
        assert pool is not None
        z = pool
    elif how.proposal == "prior":
        assert model is not None
        z = coordinates.sample_prior(key, model, count)
    elif how.weight is None:
        z, log_ratios = _learnt(key, coordinates, _mixture(networks, evidence), count)
    else:
        assert model is not None
        mixture = _levelled(coordinates, _mixture(networks, evidence))
        z = defensive_sample(key, model, coordinates, mixture, count)
        log_ratios = defensive_log_ratios(model, coordinates, mixture, z)
    log_weights = jnp.where(
        log_ratios > -jnp.inf, log_ratios + _log_factors(how, networks, evidence, z), -jnp.inf
    )
    thetas, derived, aimed = jax.vmap(coordinates.decode)(z), None, None
    if task.aim and how.derives(task):
        derived = derive(how, task.aim, thetas, evidence.known)
    elif task.aim and _uses_aimed_head(how, networks):
        own, mixture = task.aim.coordinates, _mixture(networks.aimed, evidence)
        z, log_ratios = _learnt(jax.random.fold_in(key, 3), own, mixture, count)
        aimed = Particles(jax.vmap(own.decode)(z), log_ratios)
    return Drawn(thetas, log_weights, derived, aimed)


def tables(how: Inference, task: Task, drawn: Drawn) -> list[Table]:
    """Theta's table, and then the target's if it has its own, whose marginals are the sharper."""
    parts = [(task.coordinates, drawn.theta)]
    if task.aim and drawn.derived is not None:
        parts.append((task.aim.coordinates, drawn.derived))
    found = [Table.of(parts, drawn.log_weights, how.weight is None)]
    if task.aim and drawn.aimed is not None:
        own = [(task.aim.coordinates, drawn.aimed.theta)]
        found.append(Table.of(own, drawn.aimed.log_weights, learnt=True))
    return found


@functools.partial(jax.jit, static_argnames=("how", "aim"))
def derive(how: Inference, aim: Aim, thetas: Theta, known: Theta) -> Theta:
    """The target function of each of `thetas`."""
    assert how.model is not None
    model = how.model if known is None else how.model.given(known)
    return jax.vmap(lambda theta: aim.values(model.target, model.completed(theta)))(thetas)


@functools.partial(jax.jit, static_argnames="count")
def sample_learnt(key: PRNGKeyArray, networks: Networks, evidence: Evidence, count: int) -> Theta:
    """Draws from the network's own posterior, which need no weights."""
    z, _ = _mixture(networks, evidence).sample(key, count)
    return jax.vmap(networks.policy.task.coordinates.decode)(z)


@functools.partial(jax.jit, static_argnames="how")
def log_densities(
    how: Inference, networks: Networks, evidence: Evidence, log_normaliser: Array, thetas: Theta
) -> Array:
    """The log density at each of `thetas`, in the model's units."""
    coordinates, model = networks.policy.task.coordinates, _model(how, evidence)
    typed = coordinates.typed(thetas)
    z = jax.vmap(coordinates.encode)(typed)
    if how.weight is None:
        densities = _mixture(networks, evidence).log_probs(z)
        densities -= jax.vmap(coordinates.log_jacobian)(z)
    elif model is None or not model.has_density:
        raise JidadError(
            "This posterior is the prior times a critic or likelihood, so its density needs the "
            "prior's. Draws are available; for the density, load the run with a distrax prior."
        )
    else:
        # NWJ's optimal critic is 1 + log posterior - log prior, with nothing left to normalise.
        constant = 1.0 if how.weight == "nwj" else log_normaliser
        factors = _log_factors(how, networks, evidence, z)
        densities = jax.vmap(model.log_prior)(typed) + factors - constant
    # Casting has moved a value that lies between two categories onto one of them.
    checked = coordinates.assemble(lambda block: block.of(thetas if block.discrete else typed))
    return jnp.where(jax.vmap(coordinates.contains)(checked), densities, -math.inf)


def _require_separable(task: Task) -> None:
    if not task.separable:
        raise JidadError(
            "The known parameters are tied to the others under the prior, so draws from the prior "
            "do not suit this subject, and the run learnt no posterior that does. Train with "
            "bound 'barber-agakov', or give the prior as a dict of independent entries."
        )


def _model(how: Inference, evidence: Evidence) -> BaseModel | None:
    if how.model is None or evidence.known is None:
        return how.model
    return how.model.given(evidence.known)


def _uses_aimed_head(how: Inference, networks: Networks) -> bool:
    aim = networks.policy.task.aim
    if aim is None or networks.aim is None or networks.aim.posterior is None:
        return False
    return not aim.picks or how.weight != "likelihood"


def _mixture(networks: Networks, evidence: Evidence) -> Mixture:
    assert networks.posterior is not None
    return networks.posterior(_summary(networks, evidence))


def _learnt(
    key: PRNGKeyArray, coordinates: Coordinates, mixture: Mixture, count: int
) -> tuple[Zs, Array]:
    """Draws from a mixture and their log weights, which are equal unless there are rivals."""
    levelled = _levelled(coordinates, mixture)
    z, _ = levelled.sample(key, count)
    if levelled is mixture:
        return z, jnp.zeros(count)
    return z, mixture.log_probs(z) - levelled.log_probs(z)


def _levelled(coordinates: Coordinates, mixture: Mixture) -> Mixture:
    """The mixture with all rival models equally likely, so that each gets its share of draws."""
    conditions = {column.given[0] for column in coordinates.columns if column.given}
    discrete = [column for column in coordinates.columns if column.values]
    index = next((i for i, column in enumerate(discrete) if column.name in conditions), None)
    if index is None or (log_odds := mixture.log_odds) is None:
        return mixture
    rivals = len(discrete[index].values)

    def given(value: int) -> Mixture:
        log_weights = jax.nn.log_softmax(mixture.log_weights + log_odds[index, value])
        certain = jnp.where(jnp.arange(log_odds.shape[1]) == value, 0, _NEVER)[:, None]
        return dataclasses.replace(
            mixture,
            log_weights=log_weights - math.log(rivals),
            log_odds=log_odds.at[index].set(certain.astype(log_odds.dtype)),
        )

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *map(given, range(rivals)))


def _summary(networks: Networks, evidence: Evidence) -> Array:
    last, earlier = networks.reader.read(evidence.history, evidence.known)
    memory = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]])[evidence.steps], earlier, last)
    return networks.reader.summarise(memory)


def _log_factors(how: Inference, networks: Networks, evidence: Evidence, z: Zs) -> Array:
    """What multiplies the prior to give the posterior, up to a constant."""
    if how.weight is None or not len(evidence.history.designs):
        return jnp.zeros(len(z))
    if how.weight == "likelihood":
        model = _model(how, evidence)
        assert model is not None
        thetas = jax.vmap(networks.policy.task.coordinates.decode)(z)
        return log_likelihoods(model, evidence.history, thetas, evidence.steps)
    assert networks.critic is not None
    return networks.critic(_summary(networks, evidence)[None], z)[0]
