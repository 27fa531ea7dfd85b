"""A target in plain Python. Its function is called one theta at a time, and never compiled.

Compiled programs get an imitation, which is a small network that is fitted to some of its values.
"""

import dataclasses
import functools
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from jidad.checks.draws import prior_draws
from jidad.durable import replace_file
from jidad.errors import JidadError, describe, warn
from jidad.networks.layers import MLP
from jidad.optimisation import ascent
from jidad.optimisation.budgets import annealed
from jidad.optimisation.fitting import Chunk, advancing, best_of, fit, scorer
from jidad.optimisation.optimisers import make_optimiser
from jidad.problem.coordinates import Coordinates
from jidad.problem.history import Theta, completed, with_known
from jidad.problem.model import BaseModel
from jidad.problem.standardising import fit_coordinates
from jidad.problem.targets import Derived, Function, Target, coordinates_of
from jidad.problem.task import Task
from jidad.runtime.compiling import LEAST_EFFORT, jit, step_options

MOST_CALLS = 2048  # for an imitation, and for one posterior
_FEWEST_CALLS, _SHARE = 64, 0.1  # of a cap on calls
_STEPS, _CHUNKS, _BATCH = 3000, 12, 128
_ROUGH = 0.05  # an imitation's typical error, as a share of the quantity's spread
_OPTIMISER = make_optimiser("soap", learning_rate=5e-3, weight_decay=1e-3, columns=64)


@dataclasses.dataclass(frozen=True)
class Plain(Derived):
    """With no `imitation`, it serves only to derive the quantities from draws of theta."""

    imitation: "Imitation | None" = None

    most_draws = MOST_CALLS
    caveat = "It is about a network's imitation of the target's function, and so is no bound."

    @property
    def exact(self) -> Target:
        return dataclasses.replace(self, imitation=None)

    def values(self, theta: Theta) -> Theta:
        assert self.imitation is not None, (
            "whatever calls this must declare that it needs the model"
        )
        return self.imitation(theta)

    def beyond(self, thetas: Theta, known: Theta = None) -> list[tuple[Coordinates, Theta]]:
        if self.imitation is not None:
            return super().beyond(thetas, known)
        return [(self.coordinates, values_of(self.function, with_known(thetas, known)))]

    def is_made_of(self, function: Function) -> bool:
        return function is self.function and self.imitation is not None


@dataclasses.dataclass(eq=False)
class Imitation:
    """A JAX function of theta. It makes any `values` that it lacks, and fits, on its first use."""

    function: Function
    model: BaseModel
    coordinates: Coordinates
    values: Theta = None

    def __call__(self, theta: Theta) -> Theta:
        features = self._network(_features(self._parts, theta))
        return self.coordinates.decode(self.coordinates.from_features(features[:, None])[:, 0])

    @functools.cached_property
    def _parts(self) -> tuple[Coordinates, ...]:
        with jax.core.eval_context():  # the first use is inside a trace
            return tuple(filter(None, fit_coordinates(self.model, prior_draws(self.model))[:2]))

    @functools.cached_property
    def _network(self) -> MLP:
        with jax.core.eval_context():
            values = self.values or values_of(self.function, _thetas(self.model, MOST_CALLS))
            thetas = _thetas(self.model, len(next(iter(values.values()))))
            pairs = _each(self._parts, thetas), _each((self.coordinates,), values)
            network = _fitted(pairs)
            self._warn_if_rough(network, *(part[: len(part) // 10] for part in pairs))
            return network

    def _warn_if_rough(self, network: MLP, inputs: Array, wanted: Array) -> None:
        errors = np.quantile(abs(np.asarray(network(inputs) - wanted)), 0.68, axis=0)
        if errors.max() > _ROUGH:
            warn(
                f"The target's function is imitated only to within {errors.max():.0%} of its "
                "spread, so the policy may be aimed a little beside it, and a forecast may be "
                "rough. Posteriors call the function itself. Allow more simulations."
            )


def is_plain(function: Function, theta: Theta) -> bool:
    """Whether JAX cannot trace a function of a theta like this one. It costs one call."""
    try:
        jax.eval_shape(lambda theta: jax.tree.map(jnp.asarray, function(theta)), theta)
    except Exception:  # the user's own code, whose real faults its real calls will show
        return True
    return False


def loaded(task: Task, function: Function, model: BaseModel | None) -> Target:
    """A saved run's derived target, with its function, whichever kind that is."""
    parts, target = filter(None, [task.coordinates, task.known]), task.target
    thetas = [jax.eval_shape(part.decode, jnp.zeros(part.size)) for part in parts]
    if not is_plain(function, completed(thetas[0], thetas[1] if task.known else None)):
        return target.with_function(function)
    imitation = Imitation(function, model, target.coordinates) if model else None
    return Plain(target.coordinates, (), function, imitation)


def first_theta(model: BaseModel) -> Theta:
    return jax.tree.map(lambda leaf: leaf[0], _thetas(model, 1))


def calls_within(cap: int | None) -> int:
    return MOST_CALLS if cap is None else int(np.clip(_SHARE * cap, _FEWEST_CALLS, MOST_CALLS))


def fit_plain(
    model: BaseModel, whole: Coordinates, function: Function, calls: int, file: Path | None = None
) -> Plain:
    """The target, from so many calls. A `file` keeps their results, for a run that is resumed."""
    thetas = _thetas(model, calls)
    if (values := _recalled(file, function, thetas)) is None:
        values = values_of(function, thetas)
        if file is not None:
            arrays: dict[str, Any] = {f"value:{name}": array for name, array in values.items()}
            np.savez(content := io.BytesIO(), **arrays)
            replace_file(file, content.getvalue())
    coordinates = coordinates_of(model, whole, thetas, values)
    return Plain(coordinates, (), function, Imitation(function, model, coordinates, values))


def values_of(function: Function, thetas: Theta) -> dict[str, np.ndarray]:
    """The quantities for many thetas. A theta that is repeated is called for only once."""
    thetas = jax.tree.map(np.asarray, thetas)
    table = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(thetas)])
    _, firsts, places = np.unique(table, return_index=True, return_inverse=True, axis=0)
    rows = [_called(function, plain_row(thetas, row)) for row in firsts]
    forms = [{name: value.shape for name, value in row.items()} for row in rows]
    if other := next((form for form in forms if form != forms[0]), None):
        raise JidadError(f"target(theta) gave both {forms[0]} and {other}. Keep to one form.")
    return {name: np.array([row[name] for row in rows])[places.ravel()] for name in rows[0]}


def plain_row(thetas: Theta, row: Any) -> Theta:
    """A copy in 64 bits, which is what NumPy code expects, and which it may change."""
    if isinstance(thetas, dict):
        return {name: plain_row(array, row) for name, array in thetas.items()}
    return thetas[row].astype({"f": float, "b": bool}.get(thetas.dtype.kind, int))


def _called(function: Function, theta: Theta) -> dict[str, np.ndarray]:
    try:
        result = function(theta)
    except Exception as error:  # the user's own code, which may raise anything
        raise JidadError(f"target(theta) failed for theta = {theta}.\n{describe(error)}") from error
    named = result if isinstance(result, Mapping) else {"target": result}
    arrays = {name: np.array(value) for name, value in named.items()}
    if not arrays or any(
        a.dtype.kind not in "fiub" or not np.isfinite(a).all() for a in arrays.values()
    ):
        raise JidadError(
            f"target(theta) gave {result!r} for theta = {theta}. It must give finite numbers, or "
            "a dict of them, for all that the prior can draw."
        )
    return arrays


def _thetas(model: BaseModel, count: int) -> Theta:
    """The first draws of the prior, without what differs from stage to stage."""
    draws = jax.tree.map(lambda leaf: leaf[:count], prior_draws(model))
    return (
        {n: a for n, a in draws.items() if n not in model.per_stage} if model.per_stage else draws
    )


def _recalled(file: Path | None, function: Function, thetas: Theta) -> Theta:
    """The values in a file, if it is there and the function still gives the first of them."""
    if file is None or not file.is_file():
        return None
    with np.load(file) as stored:
        values = {name.removeprefix("value:"): stored[name] for name in stored.files}
    first, count = _called(function, plain_row(thetas, 0)), len(jax.tree.leaves(thetas)[0])
    alike = first.keys() == values.keys() and all(
        values[name].shape == (count, *value.shape) and np.allclose(values[name][0], value, 1e-3, 0)
        for name, value in first.items()
    )
    return values if alike else None


def _features(parts: tuple[Coordinates, ...], theta: Theta) -> Array:
    return jnp.concatenate([part.features(part.encode(theta)) for part in parts])


@functools.partial(jit, static_argnums=0, options=LEAST_EFFORT)
def _each(parts: tuple[Coordinates, ...], thetas: Theta) -> Array:
    return jax.vmap(functools.partial(_features, parts))(thetas)


def _fitted(pairs: tuple[Array, Array]) -> MLP:
    start = _start(pairs[0].shape[1], pairs[1].shape[1])
    advance = advancing(_closeness, _OPTIMISER, step_options(_BATCH, quick=True))
    steps, training = _STEPS // _CHUNKS, (*pairs, np.bool_(False))
    chunks = (Chunk(steps, annealed((i + 0.5) / _CHUNKS), training) for i in range(_CHUNKS))
    score = scorer(advance, start, 4, (*pairs, np.bool_(True)))
    return best_of(start, fit(advance, start, chunks), score).networks


@functools.partial(jit, static_argnums=(0, 1), options=LEAST_EFFORT)
def _start(inputs: int, outputs: int) -> ascent.State:
    network = MLP([inputs, 64, 64, 64, outputs], rngs=nnx.Rngs(0))
    return ascent.init(jax.random.key(0), network, _OPTIMISER)


def _closeness(network: MLP, key: PRNGKeyArray, data: tuple[Array, Array, Array]) -> Array:
    """The first tenth of the rows is held out."""
    (inputs, wanted, held), count = data, len(data[0])
    first, end = jnp.where(held, 0, count // 10), jnp.where(held, count // 10, count)
    rows = jax.random.randint(key, (_BATCH,), first, end)
    return -jnp.sqrt((network(inputs[rows]) - wanted[rows]) ** 2 + 1e-4).mean()
