"""The trial run of a black box. Its calls are the first of training's, so none is wasted."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jidad.blackbox import forms
from jidad.blackbox.ledger import Experiments
from jidad.blackbox.noise import NoiseCheck
from jidad.checks.density import density_doubts
from jidad.checks.draws import prior_draws
from jidad.checks.report import guesses, ranges_of
from jidad.errors import ModelError
from jidad.problem.columns import Column
from jidad.problem.history import History
from jidad.problem.outcomes import outcome_columns
from jidad.problem.problem import Problem
from jidad.problem.report import Report
from jidad.problem.simulators import Simulator
from jidad.problem.standardising import fit_coordinates
from jidad.problem.task import Task, fit_task, is_separable

_SMALL_COUNT = 8  # an outcome that is seldom more than this moves in jumps that matter
_RARE, _ENOUGH_RARE = 0.05, 1000  # a share of calls; and how many such calls a good fit needs


def report_on(simulator: Simulator, experiments: Experiments, noise: NoiseCheck) -> Report:
    """What experiments with random designs show of a `BlackBox`."""
    model, raw, form = simulator.model, experiments.outcomes, forms.form_of(experiments.outcomes)

    def columns_with(labels: Mapping[str, Sequence[str]]) -> tuple[Column, ...]:
        return outcome_columns(form, model.outcome_names, model.units, labels, model.limits)

    columns = columns_with({**model.labels, **forms.labels_of(raw, columns_with(model.labels))})
    outcomes = forms.packed(raw, form, columns)
    table = outcomes.reshape(-1, len(columns))
    if not np.ptp(table, axis=0).any():
        raise ModelError(
            f"simulate gave the same outcome in all {len(table):,} calls, so there is nothing to "
            "learn. Check that it uses theta and the design, and that their ranges are right."
        )
    whole = (table == table.round()).all(axis=0)
    few = np.quantile(table, 0.95, axis=0) - table.min(axis=0) <= _SMALL_COUNT
    labelled = [bool(column.labels) for column in columns]
    jumps = bool(((whole & few | labelled) & (np.ptp(table, axis=0) > 0)).any())
    if form[0].name is None:
        whole_type = "int32" if abs(table).max() < 2**31 else "int64"
        outcomes = outcomes.astype({"f": "float32", "i": whole_type, "b": "bool"}[form[0].kind])
    thetas = prior_draws(model)
    task = fit_task(model, thetas, outcomes, form, columns, jumps)
    doubts, seconds = density_doubts(model, task.coordinates, thetas), experiments.seconds.mean()
    notes, cautions = guesses(task, thetas)
    return Report(
        problem=Problem(task, task.target, (model.offers & task.offers) - set(doubts), simulator),
        draws=thetas,
        ranges=ranges_of(task, thetas, History(experiments.designs, outcomes)),
        seconds=float(seconds),
        gradient=0.0,
        remarks={
            "Cost": f"{1e3 * seconds / task.horizon:,.3g} ms for a call",
            "Design gradient": "none needed; training will fit an emulator to the calls",
        },
        notes=tuple(notes),
        cautions=(*cautions, *noise.cautions, *rarities(columns, table), *doubts.values()),
    )


def rarities(columns: Sequence[Column], table: np.ndarray) -> Iterator[str]:
    """A caution if all but a few calls gave one and the same outcome."""
    usual = np.median(table, axis=0)
    others = int((table != usual).any(axis=1).sum())
    if 0 < others < min(_RARE * len(table), _ENOUGH_RARE / 4):  # a trial is a quarter of the calls
        names = ", ".join(column.name for column in columns[:3])
        yield (
            f"All but {others} of {len(table):,} calls gave the same reading of {names}. What the "
            "other readings mean is learnt from those few, so the posterior after one may be off. "
            f"Allow about {_ENOUGH_RARE * len(table) // others:,} simulations, or narrow the "
            "designs to those that show something."
        )


@functools.lru_cache(maxsize=8)
def without_calls(simulator: Simulator, saved: Task) -> Problem:
    """A run's problem, with all that a `BlackBox` shows of its own without being called."""
    model, thetas = simulator.model, prior_draws(simulator.model)
    coordinates, known, per_stage = parts = fit_coordinates(model, thetas)
    own: dict[str, Any] = {"coordinates": coordinates, "known": known, "aim": None}
    own |= {"design_space": model.design_space, "per_stage": per_stage, "prices": model.prices}
    task = dataclasses.replace(saved, separable=is_separable(model, parts, thetas), **own)
    trusted = (model.offers & task.offers) - set(density_doubts(model, coordinates, thetas))
    return Problem(task, task.target, trusted, simulator)
