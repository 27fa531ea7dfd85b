"""Posteriors as weighted draws, from whatever a run has: a network, a critic, a likelihood."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.analysis.belief_heads import as_mixture, observed_of
from jidad.analysis.marginals import JointDraws
from jidad.analysis.proposals import defensive_log_ratios, defensive_sample
from jidad.beliefs import sampling
from jidad.emulation.likelihood import Likelihood
from jidad.errors import JidadError
from jidad.networks import Mixture, Networks
from jidad.networks.bundle import Head
from jidad.problem.coordinates import Coordinates, Zs
from jidad.problem.history import History, Theta
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.needs import Use
from jidad.problem.problem import Problem
from jidad.problem.targets import Derived
from jidad.runtime.compiling import jit

_NEVER = -1e4  # a log probability; the mixture multiplies it by zero, so it cannot be infinite
_WEIGHTS = {"likelihood": "likelihood", "learnt": "learnt likelihood"}
_FROM_PRIOR = Use(
    "A run that learnt no posterior", ("separable",), "Or train with bound 'barber-agakov'."
)
_BY_LIKELIHOOD = Use("A run that learnt no posterior", ("model", "likelihood"))


class Evidence(NamedTuple):
    """A history, padded to the horizon so that one compilation serves every step."""

    history: History
    steps: Any  # how many of its rows count
    known: Theta = None


class Weighted(NamedTuple):
    theta: Theta
    log_weights: Float[Array, " count"]  # their mean, exponentiated, is the normalising constant

    def thinned(self, most: int) -> "Weighted":
        """At most so many of the draws, with weights that stand for them all."""
        top = self.log_weights.max()
        ends = np.cumsum(np.exp(np.asarray(self.log_weights - top, float)))
        chosen = np.searchsorted(ends, (np.arange(most) + 0.5) / most * ends[-1])
        rows, counts = np.unique(chosen, return_counts=True)
        logs = top + np.log(counts / counts.mean() * ends[-1] / len(ends))
        return Weighted(jax.tree.map(lambda leaf: leaf[rows], self.theta), logs)


@dataclasses.dataclass(frozen=True)
class Inference:
    """A way to the posterior.

    Attributes:
        problem: has the model and the target's function, if the run does.
        proposal: "network", "prior", or "belief" for draws that close in by the run's likelihood.
        weight: "likelihood", "learnt", "infonce" or "nwj"; or `None` to trust the network.
        caveat: why a better way could not be used.
    """

    problem: Problem
    proposal: str
    weight: str | None
    caveat: str = ""

    @staticmethod
    def best(
        problem: Problem, networks: Networks, bound: str, correct: bool, by_belief: bool = False
    ) -> "Inference":
        """The most exact way that a run has; unless `correct`, one that spares the likelihood.

        `by_belief` is for histories on which a learnt likelihood does better than the network.
        """
        exact = correct and "likelihood" in problem.offers
        if networks.policy.belief_likelihood or (by_belief and correct):
            stated = exact or networks.policy.needs_code
            if stated:
                _BY_LIKELIHOOD.require(problem.offers)
            return Inference(problem, "belief", "likelihood" if stated else "learnt")
        if networks.posterior is not None:
            exact = exact and "density" in problem.offers
            return Inference(problem, "network", "likelihood" if exact else None)
        _FROM_PRIOR.require(problem.offers)
        if networks.critic is not None and not exact:
            return Inference(problem, "prior", "nwj" if bound == "nwj" else "infonce")
        _BY_LIKELIHOOD.require(problem.offers)
        return Inference(problem, "prior", "likelihood")

    def suited_to(self, networks: Networks, history: History) -> "Inference":
        """This way, or the next best if it cannot deal with the history's lost readings."""
        task, lost = networks.policy.task, np.isnan(history.outcomes)
        if not lost.any():
            return self
        lost = lost.reshape(len(lost), -1)
        partly = (lost.any(axis=1) & ~lost.all(axis=1)).any()
        if self.proposal == "belief" and not (partly and networks.policy.needs_code):
            return dataclasses.replace(self, weight="learnt") if partly else self
        if (
            self.weight == "likelihood"
            and "independent steps" in self.problem.offers
            and not partly
        ):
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
            return Inference(self.problem, "prior", "infonce", caveat)
        return Inference(self.problem, "network", None, caveat)

    def __str__(self) -> str:
        source = "the learnt posterior" if self.proposal == "network" else "the prior"
        weight = _WEIGHTS.get(self.weight or "", "critic")
        source = f"{source}, weighted by the {weight}" if self.weight else source
        return f"{source} ({self.caveat})" if self.caveat else source

    def evidence(self, history: History, horizon: int, known: Theta = None) -> Evidence:
        """A history of NumPy arrays, and the values of the known parameters, ready for `draw`."""
        steps = len(history.designs)
        # A likelihood of the whole history cannot skip padding, so it compiles for each length.
        whole = self.weight == "likelihood" and "independent steps" not in self.problem.offers

        def padded(rows: np.ndarray) -> np.ndarray:
            filler = rows[-1:] if steps else np.zeros((1, *rows.shape[1:]), rows.dtype)
            return np.concatenate([rows, filler.repeat(0 if whole else horizon - steps, axis=0)])

        return Evidence(History(*map(padded, history)), np.int32(steps), known)


def weighted_draws(
    key: PRNGKeyArray,
    how: Inference,
    networks: Networks,
    evidence: Evidence,
    count: int,
    pool: Zs | None = None,
) -> list[Weighted]:
    """`count` weighted draws of theta, whose prior's come from `pool` if there is no model.

    Draws from the target's own posterior follow, where nothing better is at hand.
    """
    problem, (whole, *others) = how.problem, networks.heads
    coordinates = problem.task.coordinates
    log_ratios: Array | float = 0.0
    if how.proposal == "prior":
        z = coordinates.sample_prior(key, problem.model, count) if pool is None else pool
    elif how.proposal == "belief":
        mixture = _levelled(coordinates, _closed_in(networks, evidence))
        z, _ = mixture.sample(key, count)
        log_ratios = _log_priors(how, networks, evidence, z) - mixture.log_probs(z)
    elif how.weight is None:
        z, log_ratios = _learnt(key, coordinates, _mixture(whole, evidence), count)
    else:
        mixture = _levelled(coordinates, _mixture(whole, evidence))
        z = defensive_sample(key, problem.model, coordinates, mixture, count)
        log_ratios = defensive_log_ratios(problem.model, coordinates, mixture, z)
    log_weights = jnp.where(
        log_ratios > -jnp.inf, log_ratios + _log_factors(how, networks, evidence, z), -jnp.inf
    )
    stated = how.weight is not None and "density" in problem.offers
    drawn = [_fenced(coordinates, z, log_weights, not stated)]
    if how.proposal == "belief":
        if problem.target.derived and not isinstance(problem.target, Derived):
            likelihood, own = _likelihood(networks), problem.target.coordinates
            aimed = likelihood.aim(z.T, observed_of(likelihood, *evidence).known).T
            drawn.append(_fenced(own, aimed, drawn[0].log_weights, True))
        return drawn
    from_theta = isinstance(problem.target, Derived) or (
        problem.target.picks and how.weight == "likelihood"
    )
    for head in (head for head in others if head.posterior is not None and not from_theta):
        own = head.target.coordinates
        z, log_ratios = _learnt(jax.random.fold_in(key, 3), own, _mixture(head, evidence), count)
        drawn.append(_fenced(own, z, log_ratios, True))
    return drawn


def _fenced(coordinates: Coordinates, z: Zs, log_weights: Array, needed: bool) -> Weighted:
    """The draws, with no weight beyond a fence. A prior's own density needs none."""
    thetas = jax.vmap(coordinates.decode)(z)
    if needed and coordinates.fences:
        log_weights = jnp.where(jax.vmap(coordinates.within_fences)(thetas), log_weights, -jnp.inf)
    return Weighted(thetas, log_weights)


draw = jit(weighted_draws, static_argnames=("how", "count"))


def tables(how: Inference, drawn: list[Weighted], known: Theta) -> list[JointDraws]:
    """Theta's table, and then the target's if it has its own, whose marginals are the sharper."""
    (thetas, log_weights), *others = drawn
    first = JointDraws.of(quantities(how.problem, thetas, known), log_weights, how.weight is None)
    own = how.problem.target.coordinates
    return [first, *(JointDraws.of([(own, values)], logs, True) for values, logs in others)]


def quantities(problem: Problem, thetas: Theta, known: Theta) -> list[tuple[Coordinates, Theta]]:
    """Draws of theta, and what the target's function derives from them if it is at hand."""
    whole = problem.task.coordinates
    return [(whole, thetas), *problem.target.beyond(whole.typed(thetas), known)]


@functools.partial(jit, static_argnames="count")
def sample_learnt(key: PRNGKeyArray, networks: Networks, evidence: Evidence, count: int) -> Theta:
    """Draws from the network's own posterior, which need no weights."""
    z, _ = _mixture(networks.heads[0], evidence).sample(key, count)
    return jax.vmap(networks.policy.task.coordinates.decode)(z)


@functools.partial(jit, static_argnames="how")
def log_densities(
    how: Inference, networks: Networks, evidence: Evidence, log_normaliser: Array, thetas: Theta
) -> Array:
    """The log density at each of `thetas`, in the model's units."""
    problem, head, coordinates = how.problem, networks.heads[0], how.problem.task.coordinates
    typed = coordinates.typed(thetas)
    z = jax.vmap(coordinates.encode)(typed)
    if how.weight is None:
        densities = _mixture(head, evidence).log_probs(z)
        densities -= jax.vmap(coordinates.log_jacobian)(z)
        densities -= log_normaliser if coordinates.fences else 0
    elif how.proposal == "belief":
        densities = _log_priors(how, networks, evidence, z) - log_normaliser
        stretch = jax.vmap(coordinates.log_jacobian)(z)
        densities += _log_factors(how, networks, evidence, z) - stretch
    elif "density" not in problem.offers:
        raise JidadError(
            "This posterior is the prior times a critic or likelihood, so its density needs the "
            "prior's. Draws are available; for the density, load the run with a distrax prior."
        )
    else:
        # NWJ's optimal critic is 1 + log posterior - log prior, with nothing left to normalise.
        constant = 1.0 if how.weight == "nwj" else log_normaliser
        factors = _log_factors(how, networks, evidence, z)
        densities = jax.vmap(problem.model.log_prior)(typed) + factors - constant
    # Casting has moved a value that lies between two categories onto one of them.
    checked = coordinates.assemble(lambda block: block.of(thetas if block.discrete else typed))
    return jnp.where(jax.vmap(coordinates.contains)(checked), densities, -math.inf)


def _mixture(head: Head, evidence: Evidence) -> Mixture:
    _, mixture = head.read(*evidence)
    assert mixture is not None
    return mixture


def _likelihood(networks: Networks) -> Likelihood:
    assert networks.likelihood is not None
    return networks.likelihood


def _closed_in(networks: Networks, evidence: Evidence) -> Mixture:
    """A proposal that covers the posterior, by the run's likelihood."""
    likelihood = _likelihood(networks)
    source = sampling.closed_in(likelihood, observed_of(likelihood, *evidence)).following
    return as_mixture(source, likelihood.task.coordinates)


def _log_priors(how: Inference, networks: Networks, evidence: Evidence, z: Zs) -> Array:
    """The model's own if it is at hand, and otherwise the learnt one."""
    if "density" in how.problem.offers:
        return how.problem.task.coordinates.log_priors(how.problem.model, z)
    likelihood = _likelihood(networks)
    return likelihood.prior.log_probs(z.T, observed_of(likelihood, *evidence).known)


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


def _log_factors(how: Inference, networks: Networks, evidence: Evidence, z: Zs) -> Array:
    """What multiplies the prior to give the posterior, up to a constant."""
    history, steps, known = evidence
    if how.weight is None or not len(history.designs):
        return jnp.zeros(len(z))
    if how.weight == "likelihood":
        thetas = jax.vmap(how.problem.task.coordinates.decode)(z)
        return log_likelihoods(how.problem.likelihood, history, thetas, known, steps)
    if how.weight == "learnt":
        likelihood = _likelihood(networks)
        fits = sampling.log_likelihoods(likelihood, observed_of(likelihood, *evidence), z.T)
        return likelihood.power * fits
    head = networks.heads[0]
    assert head.critic is not None
    return head.critic(head.read(*evidence)[0][None], z)[0]
