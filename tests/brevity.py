"""Cuts the budgets of the examples in the manual and the docstrings, so that they run quickly."""

import functools

import jidad
from jidad.planning import judges
from jidad.runs import forecasting, reporting
from jidad.training import comparison
from toys import TINY

EXPERIMENTS = 40  # on a black box: the fewest that training accepts
REPLANNING_STEPS = 3


def cut_budgets(monkeypatch, most_steps):
    """Has training take few steps with tiny networks, and black boxes make few calls.

    Other arguments pass through.
    """
    train, compare, replan = jidad.train, jidad.compare, jidad.Experiment.replan

    @functools.wraps(train)
    def briefly(model, horizon, *, minutes=None, steps=None, recipe="fast", **options):
        if options.get("schedule") is None:
            options["steps"] = min(steps or most_steps, most_steps)
        recipe = TINY if isinstance(recipe, str) else recipe
        options |= few_calls(model, horizon) | {"progress": False}
        return train(model, horizon, recipe=recipe, **options)

    @functools.wraps(replan)
    def replan_briefly(experiment, *arguments, minutes=None, steps=None, **options):
        options |= {"steps": REPLANNING_STEPS, "progress": False}
        return replan(experiment, *arguments, **options)

    monkeypatch.setattr(jidad, "train", briefly)
    monkeypatch.setattr(comparison, "train", briefly)
    monkeypatch.setattr(jidad, "compare", functools.partial(compare, histories=128))
    monkeypatch.setattr(jidad.Experiment, "replan", replan_briefly)
    monkeypatch.setattr(judges, "_PRACTICE", 256)
    monkeypatch.setattr(judges, "_LESSON", 32)
    monkeypatch.setattr(forecasting, "_EXPERIMENTS", 48)
    monkeypatch.setattr(reporting, "_EXPERIMENTS", 20)
    for name in ("evaluate", "calibrate"):
        monkeypatch.setattr(jidad.Run, name, with_few_calls(getattr(jidad.Run, name)))


def few_calls(model, horizon):
    plain = isinstance(model, jidad.BlackBox)
    return {"simulations": EXPERIMENTS * horizon, "workers": 1} if plain else {}


def with_few_calls(method):
    @functools.wraps(method)
    def briefly(run, **options):
        return method(run, **options | few_calls(run.model, run.horizon))

    return briefly
