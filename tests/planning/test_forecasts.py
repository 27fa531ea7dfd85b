import dataclasses
import json

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jidad
import toys
from jidad import cli
from jidad.planning.forecasts import Costs, Errors

SERIES = [1.0, 1.0, 2.0, 3.0, 0.5, 3.0]


def sds(designs):
    return (1 + np.cumsum(toys.gain(np.asarray(designs), np) ** 2)) ** -0.5


def exact_chance(designs, tolerance):
    return 2 * scipy.stats.norm.cdf(tolerance / sds(designs)) - 1


def climb(history):
    return 1.0 + len(history.designs)


@pytest.fixture(scope="module")
def plan(run):
    return run.forecast({"slope": 0.4}, {"series": SERIES, "climb": climb}, experiments=4000)


def test_chances_and_errors_are_those_of_the_closed_form(plan):
    for name, designs in {"policy": [3, 3], "series": SERIES, "climb": [1, 2]}.items():
        np.testing.assert_allclose(plan.chance[name], exact_chance(designs, 0.4), atol=0.025)
        median, error = plan.error[name]["slope"]
        assert (abs(median - 0.6745 * sds(designs)) < 4 * error).all()
        np.testing.assert_allclose(error, 0.787 * sds(designs) / 4000**0.5, rtol=0.5)
    assert plan.needed(0.72) == {"policy": 2, "series": 4, "climb": None}
    assert "series needs 4 measurements; climb reaches only 5" in plan.verdict(0.72)


def test_a_users_names_stay_text(plan):
    def renamed(curves):
        return {"policy": curves["policy"], "$\\bad{$\x1b[2J": curves["series"]}

    fields = "chance", "error", "relative_error", "stages"
    odd = dataclasses.replace(plan, **{name: renamed(getattr(plan, name)) for name in fields})
    assert "\x1b" not in str(odd)
    ax = jidad.plots.forecast(odd, Figure().subplots())
    ax.figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), plan.chance["series"])


def test_a_chance_is_reached_only_when_a_stage_closes():
    chance, flat = np.array([0.85, 0.5, 0.5, 0.9]), Errors(np.ones(4), np.ones(4))
    plan = jidad.Forecast(
        "x within 1",
        100,
        {"policy": chance},
        {"policy": {"x": flat}},
        {"policy": {}},
        {"policy": (2, 2)},
        {"policy": Costs(np.array([7.0, 9.0]), chance[1::2])},
        "a judge",
    )
    assert "needs 4 measurements (2 stages), or a spend of 9" in plan.verdict()
    with pytest.raises(jidad.JidadError, match="between 0 and 1"):
        plan.needed(80)


@pytest.mark.parametrize(
    ("within", "against", "message"),
    [
        (None, None, "Say how close"),
        ({"slop": 1}, None, "Did you mean 'slope'"),
        ({"slope": "20 percent"}, None, "positive number"),
        ({"slope": -1}, None, "positive number"),
        ({"slope": 1}, {"a": [1.0, 7.0]}, "Protocol 'a': step 2, time"),
        ({"slope": 1}, {"a": []}, "no design"),
        ({"slope": 1}, {"a": 3.0}, "an entry for each step"),
        ({"slope": 1}, {"a": "missing.csv"}, "is no file"),
        ({"slope": 1}, {"policy": [1.0]}, "another"),
        ({"slope": 1}, {"a": lambda history: history.outcomes[-1]}, "at step 1, failed"),
        ({"slope": 1}, {"a": lambda history: None}, "at step 1, gave None"),
    ],
)
def test_what_cannot_be_forecast_is_refused(run, within, against, message):
    with pytest.raises(jidad.JidadError, match=message):
        run.forecast(within, against, experiments=4000)


def test_the_command_reads_protocols_from_a_table_a_list_and_a_file(run, plan, tmp_path, capsys):
    run.save(tmp_path / "run")
    (tmp_path / "usual.csv").write_text("well,time (h)\n" + "".join(f"A,{x}\n" for x in SERIES))
    (tmp_path / "own.py").write_text(
        "from toys import bump as model\nclimb = lambda history: 1.0 + len(history.designs)\n"
    )
    given = [tmp_path / "run", "--model", tmp_path / "own.py", "--figure", tmp_path / "f.png"]
    for protocol in tmp_path / "usual.csv", f"{tmp_path / 'own.py'}:climb", "short=1, 1":
        given += ["--against", protocol]
    options = ["--within", "slope=0.4", "--experiments", "4000", "--json"]
    assert cli.main(["forecast", *map(str, given), *options]) == 0
    found = json.loads(capsys.readouterr().out)["protocols"]
    np.testing.assert_allclose(found["usual"]["chance"], plan.chance["series"], atol=1e-3)
    np.testing.assert_allclose(found["climb"]["chance"], plan.chance["climb"], atol=1e-3)
    np.testing.assert_allclose(found["short"]["chance"], plan.chance["series"][:2], atol=1e-3)
    assert (tmp_path / "f.png").exists()


@pytest.mark.slow
def test_a_right_call_in_stages_with_costs_and_a_rule_that_cannot_see_ahead():
    def mean(theta, x):
        return x * theta["sign"] + theta["weight"]

    model = jidad.Model(
        prior={"sign": distrax.Bernoulli(probs=0.5), "weight": distrax.Normal(0.0, 1.0)},
        simulate=lambda key, theta, x: mean(theta, x) + jax.random.normal(key),
        log_likelihood=lambda y, theta, x: -((y - mean(theta, x)) ** 2) / 2,
        design_space=jidad.Box(0.0, 2.0),
        known=["weight"],
        cost=jidad.Cost(each=1.0, per_unit={"design": 2.0}),
    )
    run = jidad.train(
        model, 4, method="random", stages=2, steps=1, recipe=toys.TINY, progress=False
    )
    seen = set()

    def rule(history, known):
        seen.add((*np.isnan(history.outcomes).tolist(), *known))
        return 9.0

    plan = run.forecast(against={"ones": [1.0] * 5, "rule": rule}, experiments=4000)
    right = scipy.stats.norm.cdf(np.sqrt([0, 2, 2, 4, 5]) / 2)
    np.testing.assert_allclose(plan.chance["ones"], right, atol=0.025)
    np.testing.assert_allclose(plan.chance["rule"][-1], scipy.stats.norm.cdf(2), atol=0.01)
    assert plan.stages["ones"] == (2, 2, 1) and plan.cost["ones"].spent.tolist() == [6, 12, 15]
    assert plan.needed_spend(0.8)["ones"] == 12 and plan.needed_spend(0.8)["rule"] == 10
    assert {(True, "weight"), (False, False, True, "weight")} < seen


@pytest.mark.slow
def test_a_model_with_a_state_gets_a_network_for_each_protocol():
    model = jidad.StatefulModel(
        prior=distrax.Normal(0.0, 1.0),
        initial_state=lambda key, theta: jnp.zeros(()),
        simulate=lambda key, theta, x, s: ((s + x) * theta + jax.random.normal(key), s + x),
        design_space=jidad.Box(0.0, 1.0),
    )
    run = jidad.train(model, 1, method="equal-interval", steps=1, recipe=toys.TINY, progress=False)
    plan = run.forecast({"theta": 0.3}, {"ones": [1.0] * 3})
    precisions = {"policy": np.array([1.25]), "ones": np.array([2, 6, 15])}
    for name, precision in precisions.items():
        exact = 2 * scipy.stats.norm.cdf(0.3 * precision**0.5) - 1
        np.testing.assert_allclose(plan.chance[name], exact, atol=0.035)


@pytest.mark.slow
def test_compare_takes_a_list_and_a_rule():
    options = {"steps": 1, "histories": 2048, "progress": False}
    found = jidad.compare(toys.bump, 2, methods=[SERIES], against={"climb": climb}, **options)
    for name, designs in {"protocol": SERIES, "climb": [1, 2]}.items():
        estimate = found.estimates[name]
        assert abs(estimate.lower - toys.information(designs)) < 3 * estimate.lower_se
    assert "climb" in str(found) and "an interval 3." in found.estimates["protocol"].meaning
