"""What a belief needs of a model; and all of that as weights, learnt from the simulator's calls.

The learnt likelihood has one network for theta and one for the design, so each is read once
however many of the other it meets. They meet in sums and products, as in most formulas of science.
Some of these go through a sine, which resolves fast oscillations, and some through a log distance,
which resolves narrow peaks. A small network turns the results into the outcome's distribution.
"""

import abc
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from jidad.emulation.emulator import parts_of
from jidad.emulation.gaussians import Draws
from jidad.emulation.prior import LearntPrior
from jidad.emulation.readings import Readings, every_outcome
from jidad.networks.layers import MLP, linear, silu
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import History
from jidad.problem.task import Task
from jidad.runtime.compiling import jit

Embedding = Float[Array, "width draws"]

_WAVES, _PLAIN, _PEAKS = 12, 12, 4
_UNITS = _WAVES + _PLAIN + 2 * _PEAKS
_FASTEST = 30.0  # radians for each unit of a wave's input
_TOWER, _HIDDEN = (64, 64), (32, 16)


class Predictive(NamedTuple):
    """Outcomes that may follow each design.

    Attributes:
        logs: their log-likelihoods under each draw.
        log_measure: how much each stands for, as the weight of a point in a sum or an integral.
    """

    logs: Float[Array, "designs outcomes draws"]
    log_measure: Float[Array, "designs outcomes"] | float = 0.0

    @staticmethod
    def simulated(logs: Array, favour: Float[Array, "designs draws"]) -> "Predictive":
        """For outcomes that were simulated from draws which had these odds of being chosen."""
        most, relative = levelled(logs)
        return Predictive(logs, -most - jnp.log(jnp.matvec(jnp.exp(relative), favour)))


def levelled(logs: Array) -> tuple[Array, Array]:
    """The greatest of each row of logs, and the row relative to that."""
    most = logs.max(axis=-1)
    return most, jnp.maximum(logs - most[..., None], -60)


def favoured(means: Float[Array, "elements designs draws"]) -> Float[Array, "designs draws"]:
    """The odds of each draw, as one to simulate a design's outcomes from.

    Most of the information may come from a few draws, such as those that put a narrow peak at the
    design. So draws whose mean outcome is unusual are favoured.
    """
    squares = (means - means.mean(axis=-1, keepdims=True)) ** 2
    return 1 + jnp.mean(squares / (squares.mean(axis=-1, keepdims=True) + 1e-20), axis=0)


def evenly(odds: Float[Array, "designs draws"], count: int) -> Int[Array, "designs count"]:
    """For each design, the draws at evenly spaced quantiles of its odds."""
    ends = odds @ np.tri(odds.shape[1], dtype=np.float32).T
    passed = (np.arange(count, dtype=np.float32)[:, None] + 0.5) / count * ends[:, None, -1:]
    return (passed >= ends[:, None]).astype(jnp.float32).sum(axis=-1).astype(jnp.int32)


class Likelihood(nnx.Module, abc.ABC):
    """A model in terms of z. Draws lie along the last axis."""

    task: Task
    prior: LearntPrior

    @property
    def power(self) -> Array | float:
        """What posteriors raise the likelihood to. Below 1, it allows for errors in a fit."""
        return 1.0

    @abc.abstractmethod
    def embed(self, z: Draws, known: Array | None) -> Embedding:
        """All that the other methods need of these draws. See `LearntPrior.given` for `known`."""

    @abc.abstractmethod
    def outcomes(
        self, draws: Embedding, design: Array, noise: Float[Array, "2 elements draws"]
    ) -> Float[Array, "draws *outcome"]:
        """An outcome of the design from each draw."""

    @abc.abstractmethod
    def log_probs(self, draws: Embedding, rows: History) -> Float[Array, "rows draws"]:
        """Each row's log-likelihood, up to a term that is the same for all draws; 0 if lost."""

    @abc.abstractmethod
    def predictive(
        self, draws: Embedding, designs: Array, noise: Float[Array, "2 elements outcomes"]
    ) -> Predictive:
        """The outcomes that each design may have: all, or some that are simulated with noise."""

    @abc.abstractmethod
    def nearness(self, draws: Embedding, weights: Array, row: History) -> Float[Array, " elements"]:
        """Roughly the chance of a reading as far out as each of a row's, and no less."""

    @abc.abstractmethod
    def ranks(
        self, draws: Embedding, weights: Array, row: History, step: Array
    ) -> Float[Array, "2 elements"]:
        """The chances of a lower reading than each element, and of one no higher; NaN if lost."""

    @abc.abstractmethod
    def aim(self, z: Draws, known: Array | None) -> Draws:
        """The target of each draw, in the target's own coordinates."""


class _Tower(nnx.Module):
    """A network with a linear path beside it, along which a value can pass exactly."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.mlp = MLP([inputs, *_TOWER, outputs], gain=0.1, rngs=rngs)
        self.direct = linear(inputs, outputs, style="silu", gain=0.7, rngs=rngs)

    def __call__(self, inputs: Float[Array, "count inputs"]) -> Float[Array, "outputs count"]:
        *layers, last = self.mlp.layers
        return _through(last, _hidden(layers, inputs.T)) + _through(self.direct, inputs.T)


class _Sizes(nnx.Module):
    """Shows values in their own units, at a size of about 1. Laws are simplest in those."""

    def __init__(self, count: int) -> None:
        self.ends = nnx.Variable(jnp.ones((2, count), jnp.float32))

    def scale_for(self, table: np.ndarray) -> None:
        low, high = np.quantile(table, [0.01, 0.99], axis=0)
        center = np.where((low >= 0) & (low < 0.2 * high), 0, (low + high) / 2)
        scale = np.maximum(high - center, center - low) / 2
        self.ends[...] = jnp.asarray([center, np.where(scale > 0, scale, 1)], jnp.float32)

    def __call__(self, values: Array) -> Array:
        center, scale = self.ends[...]
        return jnp.clip((values - center) / scale, -4, 4).astype(jnp.float32)


class LearntLikelihood(Likelihood):
    """A model's prior, likelihood and target, with none of its code."""

    def __init__(self, task: Task, rngs: nnx.Rngs) -> None:
        self.task, self.prior, self.readings = task, LearntPrior(task), Readings(task)
        columns = sum((part.columns for part in task.given), task.coordinates.columns)
        self.theta_sizes, self.design_sizes = _Sizes(len(columns)), _Sizes(len(task.design_columns))
        z, known = jnp.zeros((task.coordinates.size, 1)), jnp.zeros(sum(c.size for c in task.given))
        theta = jax.eval_shape(lambda: self._theta_features(z, known)).size
        design = jax.eval_shape(lambda: self._design_features(task.design_space.example())).size
        count, about = len(task.outcome_columns), task.target.coordinates
        self.theta = _Tower(theta, 2 * _UNITS, rngs)
        self.design = _Tower(design, 2 * _UNITS * count, rngs)
        hidden = _HIDDEN if count == 1 else (_HIDDEN[0],) * 2
        self.meeting = MLP([_UNITS - _PEAKS, *hidden], rngs=rngs)
        self.last = linear(
            hidden[-1], count * self.readings.width, style="silu", gain=0.2, rngs=rngs
        )
        self.target = _Tower(theta, about.feature_count, rngs) if task.target.derived else None
        self.exponent = nnx.Variable(jnp.ones((), jnp.float32))

    @property
    def power(self) -> Array:
        return self.exponent[...]

    def scale_for(self, z: Draws, known: Draws, history: History) -> None:
        """Sets the sizes of inputs and outputs, from calls at random designs."""
        self.theta_sizes.scale_for(np.asarray(jit(_values, static_argnums=0)(self.task, z, known)))
        self.design_sizes.scale_for(np.reshape(history.designs, (len(history.designs), -1)))
        self.readings.scale_for(np.asarray(history.outcomes))

    def embed(self, z: Draws, known: Array | None) -> Embedding:
        return self.theta(self._theta_features(z, known)) * _GAINS[0].reshape(-1, 1)

    def outcomes(self, draws: Embedding, design: Array, noise: Array) -> Array:
        settings = self.settings(draws, self.read(design[None])[..., None])
        outcomes = self.readings.sample(settings, noise[:, :, None, None])[:, 0, 0]
        return outcomes.T.reshape(-1, *self.task.outcome_shape)

    def log_probs(self, draws: Embedding, rows: History) -> Float[Array, "rows draws"]:
        outcomes = rows.outcomes.reshape(len(rows.designs), -1).T.astype(jnp.float32)
        settings = self.settings(draws, self.read(rows.designs)[..., None])
        return self.readings.log_probs(settings, outcomes[..., None, None])[:, 0]

    def predictive(self, draws: Embedding, designs: Array, noise: Array) -> Predictive:
        readings, settings = self.readings, self.settings(draws, self.read(designs)[..., None])
        if (listed := every_outcome(self.task)) is not None:
            return Predictive(readings.log_probs(settings, jnp.asarray(listed)[:, None, :, None]))
        favour = favoured(readings.centres(settings)[:, :, 0])
        chosen = evenly(favour, noise.shape[-1])
        chosen += np.arange(len(designs), dtype=np.int32)[:, None] * draws.shape[1]
        few = settings.reshape(*settings.shape[:2], -1)[:, :, chosen]
        outcomes = readings.sample(few[..., None, :], noise[:, :, None, None]).swapaxes(-1, -2)
        if len(outcomes) > 1:
            return Predictive.simulated(readings.log_probs(settings, outcomes), favour)
        # For one number, a grid has none of the noise of simulation, wherever it is fine enough.
        grid, measure, fine = readings.grid(settings, noise.shape[-1])
        logs = readings.log_probs(settings, jnp.where(fine, grid, outcomes))
        otherwise = Predictive.simulated(logs, favour).log_measure
        return Predictive(logs, jnp.where(fine[0, ..., 0], jnp.log(measure + 1e-20), otherwise))

    def aim(self, z: Draws, known: Array | None) -> Draws:
        if self.target is None:
            return _picked(self.task, z)
        guesses = self.guesses(z, self.prior.given(known, z.shape[1]))
        return self.task.target.coordinates.from_features(guesses)

    def nearness(self, draws: Embedding, weights: Array, row: History) -> Array:
        return self.readings.nearness(*self._facing(draws, row), weights).ravel()

    def ranks(self, draws: Embedding, weights: Array, row: History, step: Array) -> Array:
        return self.readings.ranks(*self._facing(draws, row), weights).reshape(2, -1)

    def guesses(self, z: Draws, known: Array | None) -> Array:
        """A derived target's features."""
        assert self.target is not None
        return self.target(self._theta_features(z, known))

    def roughness(self) -> Array:
        """A price on all that lets the law vary sharply, so that what few calls support fades.

        Those are the fast waves, the peaks, and the features that magnify the ends of a design.
        """
        prices = np.r_[np.geomspace(1, _FASTEST, _WAVES) ** 0.5, [0] * _PLAIN, [1] * _PEAKS]
        total = 4 * _uses(self.meeting.layers[0]) @ prices.astype(np.float32)
        features = _uses(self.design.mlp.layers[0]) + _uses(self.design.direct)
        return total + 20 * features[: -len(self.task.design_columns)].sum()

    def read(self, designs: Array) -> Float[Array, "width elements designs"]:
        """All that `settings` needs of some designs."""
        rows = self.design(jax.vmap(self._design_features)(designs))
        return rows.reshape(2 * _UNITS, -1, len(designs))

    def settings(
        self, draws: Embedding, designs: Float[Array, "width elements designs draws"]
    ) -> Array:
        """Those of `Readings`. The last axis of `designs` may be broadcast."""
        ours, theirs = draws[:, None, None], designs * _GAINS[1]

        def units(start: int, count: int) -> Array:
            own = slice(start, start + count)
            factors = slice(_UNITS + start, _UNITS + start + count)
            return ours[own] + theirs[own] + ours[factors] * theirs[factors]

        first, second = (units(_WAVES + _PLAIN + i * _PEAKS, _PEAKS) for i in range(2))
        peaks = jnp.log(1e-4 + first**2 + second**2) / 2
        hidden = jnp.concatenate([_wave(units(0, _WAVES)), units(_WAVES, _PLAIN), peaks])
        _, count, *shape = hidden.shape
        hidden = _hidden(self.meeting.layers, hidden.reshape(len(hidden), -1))
        kernels = self.last.kernel[...].reshape(len(hidden), count, -1)
        if count == 1:
            settings = (kernels[:, 0].T @ hidden)[:, None]
        else:
            settings = jnp.einsum("heo,hep->oep", kernels, hidden.reshape(len(hidden), count, -1))
        settings += _bias(self.last).reshape(count, -1).T[..., None]
        return settings.reshape(-1, count, shape[0], 1, shape[1])

    def _facing(self, draws: Embedding, row: History) -> tuple[Array, Array]:
        """The settings for one row's design, and its outcome, as `Readings` takes them."""
        settings = self.settings(draws, self.read(row.designs[None])[..., None])
        return settings, row.outcomes.astype(jnp.float32).reshape(-1, 1, 1, 1)

    def _theta_features(self, z: Draws, known: Array | None) -> Float[Array, "draws features"]:
        task = self.task
        known = jnp.zeros(0, jnp.float32) if known is None else known
        known = jnp.broadcast_to(
            known[:, None] if known.ndim == 1 else known, (len(known), z.shape[1])
        )
        parts = [
            part.features(own) for part, own in [(task.coordinates, z), *parts_of(task, known)]
        ]
        sizes = self.theta_sizes(_values(task, z, known))
        return jnp.hstack([jnp.concatenate(parts).T.astype(jnp.float32), sizes])

    def _design_features(self, design: Array) -> Array:
        space = self.task.design_space
        features = space.features(design, space.origin()).astype(jnp.float32)
        return jnp.append(features, self.design_sizes(design.ravel()))


def _bias(layer: nnx.Linear) -> Array:
    assert layer.bias is not None
    return layer.bias[...]


def _through(layer: nnx.Linear, columns: Array) -> Array:
    """The layer, for inputs that lie along the last axis as draws do."""
    return layer.kernel[...].T @ columns + _bias(layer)[:, None]


def _uses(layer: nnx.Linear) -> Array:
    """The size of the weights on each input."""
    return jnp.sqrt(jnp.sum(layer.kernel[...] ** 2, axis=1) + 1e-6)


def _hidden(layers: Iterable[nnx.Linear], columns: Array) -> Array:
    for layer in layers:
        columns = silu(_through(layer, columns))
    return columns


def _gains() -> np.ndarray:
    """Factors on the two towers' outputs. Waves are counted in turns."""
    turns = np.geomspace(1, _FASTEST, _WAVES) / (2 * math.pi)
    sums = np.r_[turns, np.ones(_PLAIN + 2 * _PEAKS)]
    # A peak begins as a distance between theta and the design, with little of their product.
    products = np.r_[turns, np.ones(_PLAIN), np.full(2 * _PEAKS, 0.1)]
    both = [np.r_[sums, products], np.r_[sums, np.ones(_UNITS)]]
    return np.array(both, np.float32).reshape(2, -1, 1, 1, 1)


_GAINS = _gains()


def _wave(turns: Array) -> Array:
    """The sine, to 1e-3. A CPU would call a library for each number's true one."""
    x = turns - jax.lax.stop_gradient(jnp.floor(turns + 0.5))
    square = x * x
    return x * (0.25 - square) * (25.1160 + square * (-63.953 + 56.165 * square))


def _values(task: Task, z: Draws, known: Draws) -> Float[Array, "draws columns"]:
    def row(coordinates: Coordinates) -> Callable[[Array], Array]:
        blocks = coordinates.blocks
        return lambda z: jnp.hstack([block.of(coordinates.decode(z)).ravel() for block in blocks])

    parts = [(task.coordinates, z), *parts_of(task, known)]
    return jnp.hstack([jax.vmap(row(c), 1)(draws).astype(jnp.float32) for c, draws in parts])


def _picked(task: Task, z: Draws) -> Draws:
    return jax.vmap(lambda z: task.target.encode(task.coordinates.decode(z)), 1, 1)(z)
