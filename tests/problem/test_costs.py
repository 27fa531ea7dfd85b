"""Stages as users state them, what steps cost, and the designs that a budget allows."""

import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jidad
from jidad.bench.costs import total_cost
from jidad.networks import RandomPolicy
from jidad.problem.purses import lengths
from jidad.problem.stages import Stages, stage_sizes
from lines import line, priced
from toys import rollouts

SPACE = {
    "wait": jidad.Box(0.5, 10.0),
    "x": jidad.Box(-1.0, 1.0),
    "probe": jidad.Choice(["red", "green"]),
}
COST = jidad.Cost(
    each=3.0,
    per_unit={"wait": 1.0},
    per_move={"x": 2.0, "probe": 7.0},
    per_item={"probe": {"red": 5.0}},
)
bench = jidad.Model(
    prior=distrax.Normal(0.0, 1.0),
    simulate=lambda key, theta, d: theta * d["wait"] * d["x"] + jax.random.normal(key),
    design_space=SPACE,
    cost=COST,
)


def by_hand(wait, x, probe):
    return (3 + wait + 5 * (probe == 0)).sum() + (
        2 * abs(np.diff(x)) + 7 * abs(np.diff(probe))
    ).sum()


def test_stages_are_a_number_or_sizes():
    assert stage_sizes(6, 3) == (2, 2, 2)
    assert stage_sizes(6, 6) == stage_sizes(6, None) == ()
    stages = Stages(stage_sizes(6, [3, 1, 2]))
    assert stages.index.tolist() == [0, 0, 0, 1, 2, 2]
    assert np.flatnonzero(stages.closes).tolist() == [2, 3, 5]
    assert stages.first(5).sizes == (3, 1, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stages": 4}, "do not make 4 equal stages"),
        ({"stages": [3, 2]}, "5 steps in all"),
        ({"stages": [6, 0]}, "size of each stage"),
        ({"stages": "three"}, "a number of stages, or a list"),
        ({"stages": 2, "recipe": "paper"}, "no stages"),
        ({"stages": 2, "method": "variational"}, "one design at a time"),
        ({"spend": 9.0, "method": "dad"}, "cannot take a spend"),
        ({"spend": float("nan")}, "positive, finite"),
        ({"spend": 3.0}, "cheapest step costs 3.5"),
    ],
)
def test_what_cannot_be_trained_is_refused(options, cause):
    with pytest.raises(jidad.JidadError, match=cause):
        jidad.train(bench, 6, steps=1, progress=False, **options)


def test_a_spend_needs_a_cost():
    with pytest.raises(jidad.JidadError, match="Give the model a cost"):
        jidad.train(line, 4, spend=3.0)


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        ({}, "free"),
        ({"each": -1}, "0 or more"),
        ({"per_unit": {"time": 1}}, "mentions 'time'"),
        ({"per_unit": {"probe": 1}}, "is a label"),
        ({"per_item": {"probe": {"blue": 1}}}, "prices 'blue'"),
        ({"per_item": {"wait": {1: 1}}}, "no Choice"),
    ],
)
def test_a_cost_that_does_not_fit_the_design_is_refused(cost, cause):
    with pytest.raises(jidad.ModelError, match=cause):
        dataclasses.replace(bench, cost=jidad.Cost(**cost))


def test_no_experiment_overspends_or_stops_while_a_step_can_be_afforded():
    task = jidad.check(bench, 6).task.arranged((), 50.0, False)
    _, (designs, outcomes) = rollouts(bench, RandomPolicy(task), 64)
    table = np.stack([designs[name] for name in SPACE], axis=-1)
    counts = (~np.isnan(outcomes)).sum(axis=1)
    assert counts.tolist() == lengths(task, table).tolist()
    assert len(set(counts)) > 2
    for rows, count in zip(table, counts, strict=True):
        spent = by_hand(*rows[:count].T)
        assert spent == pytest.approx(total_cost(task.prices, rows[:count]))
        least = 3.5 + 5 * (rows[count - 1, 2] == 0)
        assert spent <= 50.0001
        assert count == 6 or spent + least > 50
    halves = [sum(by_hand(*rows[:n].T) <= 25 for n in range(1, 7)) for rows in table]
    assert lengths(task, table, 25.0).tolist() == halves


def test_designs_move_no_further_than_they_may():
    model = priced(None, jidad.Box(0.0, 1.0, max_move=0.1))
    designs = rollouts(model, RandomPolicy(jidad.check(model, 6).task), 64)[1].designs
    assert abs(np.diff(designs)).max() == pytest.approx(0.1, rel=1e-4)
    assert np.ptp(designs[:, 0]) > 0.8
    _, cause = model.design_space.fault(np.array(0.5), np.array([0.3]))
    assert cause == "0.5 is more than max_move, 0.1, from the previous 0.3"


def test_random_mixtures_are_uniform_and_others_must_sum_to_one():
    space = jidad.Shares(["water", "ethanol", "oil"])
    shares = np.asarray(space.sample(jax.random.key(0), 4000))
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose((shares > 0.5).mean(axis=0), 0.25, atol=0.025)
    mixture = jnp.array([0.2, 0.3, 0.5])
    again = space.constrain(space.unconstrain(mixture, None), None)
    np.testing.assert_allclose(again, mixture, rtol=1e-5)
    assert space.fault(np.array([0.33, 0.33, 0.33]), np.zeros((0, 3))) is None
    assert "sum to 0.9" in space.fault(np.array([0.3, 0.3, 0.3]), np.zeros((0, 3)))[1]
    assert [column.name for column in space.columns(None, {})] == ["water", "ethanol", "oil"]


def test_a_stages_parameter_must_be_apart_from_the_rest():
    def tied(key):
        slope, own = jax.random.normal(key, (2,))
        return {"slope": slope, "offset": slope + own}

    with pytest.raises(jidad.ModelError, match="afresh for each stage"):
        jidad.check(dataclasses.replace(line, prior=tied))
    with pytest.raises(jidad.JidadError, match="cannot be a target"):
        jidad.train(line, 5, target=["offset"], progress=False)
