import dataclasses
import functools

import pytest

import jidad
from jidad.training import comparison
from toys import TINY, bump, information


def verdict(**bounds):
    estimates = {
        name.replace("_", "-"): jidad.Estimate(lower, 0.02, upper, upper and 0.02, "", 9, 9, None)
        for name, (lower, upper) in bounds.items()
    }
    return jidad.Comparison({}, estimates).verdict


def test_a_win_needs_a_lower_bound_above_every_rivals_upper_bound():
    assert verdict(idad=(3.0, None), random=(2.0, 2.1)).startswith("Adapting is worth it")
    assert "not proved" in verdict(idad=(3.0, 3.1), random=(2.0, 2.97))
    assert "bound of random" in verdict(idad=(3.0, 3.1), sg_boed=(2.0, 2.1), random=(1.0, 3.5))
    assert "no clear gain" in verdict(idad=(2.03, 2.04), random=(2.0, 2.01))
    assert verdict(idad=(3.0, 3.1)) is None


def test_lower_bounds_alone_claim_no_win():
    said = verdict(idad=(5.0, None), sg_boed=(2.0, 2.1), random=(1.0, None))
    assert said.startswith("By lower bounds alone, idad is +3.00") and "worth it" not in said


@pytest.mark.parametrize("refuses", [False, True])
def test_greedy_joins_the_defaults_where_it_can_and_options_pass(run, monkeypatch, refuses):
    seen = []

    def train(model, horizon, method, **options):
        if refuses and method == "greedy":
            raise jidad.JidadError("no likelihood")
        seen.append(options)
        return run

    monkeypatch.setattr(jidad.Run, "task", dataclasses.replace(run.task, whole=(True,)))
    monkeypatch.setattr(comparison, "train", train)
    result = jidad.compare(bump, 2, steps=1, histories=128, workers=2)
    assert ("greedy" in result.estimates) != refuses
    assert all(options["workers"] == 2 for options in seen)


@pytest.mark.slow
def test_with_no_likelihood_a_method_is_not_judged_by_its_own_critic(monkeypatch):
    monkeypatch.setattr(comparison, "train", functools.partial(jidad.train, recipe=TINY))
    monkeypatch.setattr(
        jidad.Run,
        "evaluate",
        functools.partialmethod(jidad.Run.evaluate, fit_steps=200, contrastive=1000),
    )
    blind, options = dataclasses.replace(bump, log_likelihood=None), {"histories": 1024}
    result = jidad.compare(blind, 2, methods="sg-boed", steps=1, progress=False, **options)
    estimate, run = result.estimates["sg-boed"], result.runs["sg-boed"]
    truth = information(
        jidad.rollout(run._contents.key("evaluation"), bump, run.policy, 2)[1].designs
    )
    assert estimate.lower == pytest.approx(truth, abs=0.02 + 4 * estimate.lower_se)
    assert run.evaluate(**options).lower < truth - 0.2
