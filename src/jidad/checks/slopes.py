"""Which gradient can train each element of a design: the simulator's, the likelihood's, or none."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jidad.checks.draws import Draws
from jidad.checks.jumps import find_jumps, quarters, shuffled
from jidad.checks.tracing import is_differentiable
from jidad.problem.columns import Column
from jidad.problem.history import History, Theta
from jidad.problem.model import JaxModel
from jidad.problem.validity import require_finite
from jidad.runtime.compiling import LOW_EFFORT, jit

# Elements are looked at one by one up to these numbers, and in groups beyond them.
_MOST_ELEMENTS = 16
_MOST_SEARCHED = 4  # of an outcome, for hidden jumps
_THRESHOLD = 6.5  # standard errors
_EXPLORE = "Training will find its effect by trying other values, which is slower."
_SCORE = "Training will take its gradient from log_likelihood."
_IF_ROUNDED = "If it is rounded or picks from a list, declare it with jidad.Integers or Choice."


class Slopes(NamedTuple):
    """What the trial run shows of gradients. `Task` and `Report` describe the fields."""

    lacks_gradient: bool
    explored: np.ndarray
    gradient: float
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


class _Fault(NamedTuple):
    """Why the simulator's gradient in an element will not do, and what to say if it is a slip."""

    finding: str
    advice: str | None


def examine_slopes(model: JaxModel, draws: Draws, responds: np.ndarray, scorable: bool) -> Slopes:
    """Chooses gradients, given which flat elements of the outcome respond to the design.

    The likelihood's is one of the choices if it is `scorable`.
    """
    space = model.design_space
    stepped = np.ravel(space.jumps)
    table = _flat(draws.outcomes).reshape(-1, responds.size)
    scale, whole = np.maximum(table.std(axis=0), 1e-30), (table == table.round()).all(axis=0)
    groups = [*_groups(responds & ~whole), *_groups(responds & whole)]
    weights = [np.isin(np.arange(len(scale)), group) / scale for group in groups]
    slopes = np.array([_flat(draws.gradients(each)) for each in weights])
    for slope in slopes:
        require_finite(draws.thetas, draws.designs, slope[..., ~stepped], "a gradient")
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    gradient = float(np.median(abs(slopes.sum(axis=0)) * _flat(draws.designs).std(axis=(0, 1))))
    if stepped.all():
        return Slopes(not slopes.any(axis=(1, 2, 3)).all(), stepped, gradient)

    columns = space.columns(model.design_names, model.units)
    if not slopes.any() and not is_differentiable(model):
        note = (
            "JAX cannot differentiate simulate, as with a while_loop or a callback. Training will "
            f"find the effect of {_names(columns, np.flatnonzero(~stepped))} by trying other "
            "values, which is slower."
        )
        return Slopes(True, np.ones_like(stepped), gradient, (note,))

    sloped = slopes.any(axis=(1, 2))  # by group of the outcome, and element of the design
    parts = [*_groups(~stepped & sloped.any(axis=0)), *_groups(~stepped & ~sloped.any(axis=0))]
    faults = [_fault(model, draws, part, groups, sloped[:, part].any(1), whole) for part in parts]
    broken = np.zeros_like(stepped)
    for part, fault in zip(parts, faults, strict=True):
        broken[part] = fault is not None
    scored, flat = np.zeros_like(stepped), np.zeros_like(stepped)
    if broken.any() and scorable:
        scored, flat = _scores(model, draws, parts)
    by_score = bool((broken & scored).any())
    explored = ~scored if by_score else broken | stepped

    notes, cautions = [], []
    for part, fault in zip(parts, faults, strict=True):
        name, plan = _names(columns, part), _EXPLORE if explored[part].any() else _SCORE
        if fault is None and not explored[part].any():
            continue
        finding, advice = fault or _Fault("Part of the design has no gradient in simulate.", None)
        if scorable and explored[part].any():
            finding += f" log_likelihood has no {'' if flat[part].all() else 'usable '}gradient"
            finding += f" in {name}."
            advice = advice or (_IF_ROUNDED if flat[part].all() else None)
        notes.append(f"{finding} {plan}")
        if advice:
            cautions.append(f"{finding} {plan} {advice}")
    return Slopes(by_score or bool(explored.all()), explored, gradient, (*notes,), (*cautions,))


def _fault(
    model: JaxModel,
    draws: Draws,
    part: np.ndarray,
    groups: list[np.ndarray],
    sloped: np.ndarray,
    whole: np.ndarray,
) -> _Fault | None:
    """What is wrong with the simulator's gradient in a `part` of the design, if anything."""
    name = _names(model.design_space.columns(model.design_names, model.units), part)
    other = draws.outcomes_with(designs=shuffled(draws.designs, part))
    moves = np.ravel((other != draws.outcomes).any(axis=(0, 1)))
    if not moves.any():
        finding = f"{name} had no effect on any outcome, and its gradient is always zero."
        return None if sloped.any() else _Fault(finding, "Check that simulate uses it.")
    level = [group for group, has in zip(groups, sloped, strict=True) if not has]
    if stuck := [index for group in level for index in group if moves[index]]:
        outcome = _names(model.outcome_columns, stuck)
        finding = f"{outcome} changes with {name}, but its gradient is always zero."
        return _Fault(finding, None if whole[stuck].all() else _IF_ROUNDED)
    searched = _groups(moves, _MOST_SEARCHED)
    found = find_jumps(_views(draws, searched), draws, part, stepwise=not model.stateful)
    if not found.any():
        return None
    jumpy = [g for g, jumps in zip(searched, found.reshape(-1, 2), strict=True) if jumps.any()]
    outcome = _names(model.outcome_columns, np.concatenate(jumpy))
    return _Fault(
        f"{outcome} jumps as {name} changes, and its gradient misses the jumps.",
        "If they are not meant, look for a comparison, rounding or a discrete draw in simulate.",
    )


def _views(draws: Draws, groups: list[np.ndarray]) -> Callable[..., Any]:
    """A probe with two functions of each group of outcomes: for its level, and for its spread."""
    table = _flat(draws.outcomes)
    low, center, high = np.quantile(table, [0.1, 0.5, 0.9], axis=(0, 1))
    scale = np.where(high > low, (high - low) / 2, np.maximum(table.std(axis=(0, 1)), 1e-30))
    # Unequal, so that outcomes with a fixed total do not cancel.
    shares = np.random.default_rng(0).uniform(0.5, 1.5, len(scale))
    masks = [shares * np.isin(np.arange(len(scale)), group) for group in groups]

    def probe(designs: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        u = (_flat(draws.outcomes_with(designs=designs)) - center) / scale
        views, rates = (np.arcsinh(u), np.log1p(u**2)), ((1 + u**2) ** -0.5, 2 * u / (1 + u**2))

        def gradients() -> np.ndarray:
            weights = (mask * rate / scale for mask in masks for rate in rates)
            return np.array([_flat(draws.gradients(each, designs=designs)) for each in weights])

        return np.array([view @ mask for mask in masks for view in views]), gradients

    return probe


def _scores(model: JaxModel, draws: Draws, parts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The elements of a design in which the likelihood's gradient is sound, and is always zero."""

    def at(designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = _terms_and_gradients(model, designs, draws.outcomes, draws.thetas)
        return np.asarray(values, float), _flat(slopes)

    places = _flat(draws.designs)
    sound = np.zeros(places.shape[-1], bool)
    try:
        own, scores = at(draws.designs)
    except (ValueError, TypeError, NotImplementedError):  # how JAX declines to differentiate
        return sound, np.zeros_like(sound)
    with np.errstate(invalid="ignore"):
        falls = abs(at(np.roll(draws.designs, 1, 0))[0] - own)
    width = np.median(np.maximum(falls[np.isfinite(falls)], 1)) if np.isfinite(falls).any() else 1

    def probe(designs: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """Bounded, so that an outcome which becomes impossible is a jump like any other."""
        values, slopes = at(designs)
        view = np.tanh((np.where(np.isnan(values), -np.inf, values) - own) / width)
        rate = ((1 - view**2) / width)[..., None]
        return view[None], lambda: np.where(rate > 0, rate * slopes, 0)[None]

    stepwise = not model.stateful
    for part in parts:
        sound[part] = [_is_score(scores[..., i], places[..., i]) for i in part]
        if sound[part].any():
            sound[part] &= ~find_jumps(probe, draws, part, stepwise=stepwise, upwards=False)
    return sound, ~np.ravel(scores.any(axis=(0, 1)))


def _is_score(scores: np.ndarray, places: np.ndarray) -> bool:
    """A score has mean zero, unless the support moves or a term with the design was left out."""
    if not scores.any() or not np.isfinite(scores).all():
        return False
    error = np.sqrt((scores**2).sum())
    return all(abs(scores[picked].sum()) < _THRESHOLD * error for picked in quarters(places))


@functools.partial(jit, static_argnums=0, options=LOW_EFFORT)
def _terms_and_gradients(
    model: JaxModel, designs: Array, outcomes: Array, thetas: Theta
) -> tuple[Array, Array]:
    def total(designs: Array, outcomes: Array, theta: Theta) -> tuple[Array, Array]:
        terms = model.log_likelihood_terms(History(designs, outcomes), theta)
        return terms.sum(), terms

    gradients, terms = jax.vmap(jax.grad(total, has_aux=True))(designs, outcomes, thetas)
    return terms, gradients


def _groups(chosen: np.ndarray, most: int = _MOST_ELEMENTS) -> list[np.ndarray]:
    return np.array_split(np.flatnonzero(chosen), min(chosen.sum(), most)) if chosen.any() else []


def _flat(values: Any) -> np.ndarray:
    """Values by history, step and flat element."""
    return np.asarray(values, float).reshape(*values.shape[:2], -1)


def _names(columns: Sequence[Column], indices: Any) -> str:
    names = [columns[index].name for index in indices]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")
