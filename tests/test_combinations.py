"""Every pair of features agrees with an exact posterior, or is refused before anything changes.

The cases are made from the same declarations as the manual's table. Each has as many features as
can go together, so a few models cover all the pairs.
"""

import dataclasses
import functools
import itertools
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jidad
from jidad.emulation import fitting
from jidad.problem.needs import EVERYTHING
from jidad.runs import actions
from jidad.training.stepper import Stepper
from toys import TINY

TABLE = runpy.run_path(Path(__file__).parent.parent / "docs" / "combinations.py")
WITHHELD, ACTIONS = TABLE["WITHHELD"], TABLE["ACTIONS"]
NOISE, LIMIT, LEVELS = 0.5, -0.5, [0.25, 0.5, 1.0]
RECIPE = TINY.replace(encoder=jidad.EncoderRecipe(hidden=(32,), width=16), head_hidden=(32,))


def clash(pair):
    return any(
        action in ACTIONS and ACTIONS[action].lacks(EVERYTHING - WITHHELD[other])
        for action, other in itertools.permutations(pair)
    )


PAIRS = list(itertools.combinations(WITHHELD, 2))


def covering():
    """Sets of features with no clash, in which every pair that can meet does."""
    sets = []
    for pair in itertools.filterfalse(clash, PAIRS):
        if not any(set(pair) <= chosen for chosen in sets):
            chosen = set(pair)
            for feature in WITHHELD:
                if not any(clash((feature, other)) for other in chosen - {feature}):
                    chosen.add(feature)
            sets.append(chosen)
    return sets


def mean(gain, theta, design, before):
    return theta["a"] * (design + before / 2) + gain * theta["b"] + theta["w"]


def model_with(features):
    """A line, whose rivals differ in how much they feel `b`."""
    stateful = "state" in features

    def one(gain):
        def step(noise, theta, design, before=0.0):
            level = mean(gain, theta, design, before) + NOISE * noise
            return (level, design) if stateful else level

        options = {
            "prior": {"a": stats.norm(), "b": stats.norm(), "w": stats.norm(0, 0.5)},
            "design_space": jidad.Choice(LEVELS),
            "known": ["w"],
            "limits": {"outcome": (LIMIT, None)},
            **({"initial_state": lambda *_: 0.0} if stateful else {}),
        }
        if "black box" in features:
            return jidad.BlackBox(simulate=lambda rng, *a: step(rng.normal(), *a), **options)
        kind = jidad.StatefulModel if stateful else jidad.Model
        return kind(simulate=lambda key, *a: step(jax.random.normal(key), *a), **options)

    # Nothing clashes with these, so every case has them.
    assert {"known", "limits", "listed designs", "rivals", "target", "lost readings"} <= features
    return jidad.rivals({"calm": one(0.2), "wild": one(0.6)})


def exact(features, steps, w):
    """The mean and sd of the calm rival's slope, on a grid."""
    a, b = np.meshgrid(*[np.linspace(-5, 5, 201)] * 2)
    weights, before = stats.norm.pdf(a) * stats.norm.pdf(b), 0.0
    for design, outcome in steps:
        law = stats.norm(mean(0.2, {"a": a, "b": b, "w": w}, design, before), NOISE)
        if outcome is not None:
            weights *= law.cdf(LIMIT) if outcome == f"<{LIMIT}" else law.pdf(outcome)
        before = design * ("state" in features)
    center = np.average(a, weights=weights)
    return center, np.sqrt(np.average((a - center) ** 2, weights=weights))


@functools.cache
def trained(features, steps=1200):
    calls = {"simulations": 24_000} if "black box" in features else {}
    options = {"target": ["calm.a", "wild.a"], "recipe": RECIPE, "progress": False, **calls}
    if {"black box", "replanning"} <= features:  # only the default learns a likelihood
        options, steps = options | {"recipe": "fast"}, 400
    with pytest.MonkeyPatch.context() as patch:
        made, used, fit, advance = [], [], fitting.fitted, Stepper.advance
        patch.setattr(fitting, "fitted", lambda *a: made.append(fit(*a)) or made[-1])
        patch.setattr(
            Stepper, "advance", lambda s, x, c, *a: used.append(c) or advance(s, x, c, *a)
        )
        run = jidad.train(model_with(features), 3, steps=steps, **options)
    return run, made, [chunk.data.environment for chunk in used]


def named(features):
    return "+".join(sorted(features & {"black box", "state", *ACTIONS}))


CASES = list(map(frozenset, covering()))
# Replanning compiles a second step, and for a black box a contest too.
QUICK = [case for case in CASES if "replanning" not in case]
SLOW = sorted({*CASES, *(case - {"black box"} for case in CASES)} - set(QUICK), key=named)
MARKS = {False: [pytest.mark.slow], True: [pytest.mark.slow, pytest.mark.thorough]}
every_case = pytest.mark.parametrize(
    "features", [*QUICK, *(pytest.param(c, marks=MARKS["black box" in c]) for c in SLOW)], ids=named
)
STEPS = [(1.0, 1.4), (0.5, None), (0.25, f"<{LIMIT}")]


def test_the_cases_cover_every_pair():
    assert all(clash(pair) or any(set(pair) <= case for case in CASES) for pair in PAIRS)


@pytest.mark.filterwarnings("ignore:.*(unlike|outlier):UserWarning")
@every_case
def test_features_that_combine_give_the_exact_posterior(features, tmp_path):
    run, steps = trained(features)[0], STEPS
    run.save(tmp_path / "run")
    live = jidad.load(tmp_path / "run", run.model).start(known={"w": -0.3})
    # The slope shows best at the largest design, whatever else holds.
    assert live.ask() == 1.0
    live.tell(steps[0][1], steps[0][0])
    if "replanning" in features:
        live, steps = live.replan(4, steps=400, progress=False), [*steps, (1.0, 0.4)]
        assert live.ask() == 1.0
    for design, outcome in steps[1:]:
        live.tell(outcome, design)
    posteriors = [live.posterior()]
    if "export" in features:
        program = runpy.run_path(run.export(tmp_path / "lab") / "jidad_policy.py")
        lab = program["Policy"]().start({"w": -0.3})
        for design, outcome in steps:
            lab.tell(outcome, design)
        posteriors.append(lab.posterior())
    center, sd = exact(features, steps, -0.3)
    for posterior in posteriors:
        assert posterior.mean()["calm.a"] == pytest.approx(center, abs=0.6 * sd)
        assert posterior.sd()["calm.a"] == pytest.approx(sd, rel=0.4)


@every_case
def test_a_problem_offers_what_the_table_says(features):
    problem = trained(features)[0]._contents.problem_for(actions.INFER)
    withheld = set().union(*(WITHHELD[name] for name in features - set(ACTIONS)))
    listed = set().union(*WITHHELD.values())
    assert listed - problem.offers == withheld | {"likelihood"}  # these models have none


def test_every_improved_emulator_is_handed_to_the_step():
    _, made, used = trained(next(case for case in QUICK if "black box" in case))
    assert len(made) == 4
    assert list(dict.fromkeys(id(emulator.network) for emulator in used)) == list(map(id, made))


@pytest.mark.parametrize("pair", list(filter(clash, PAIRS)), ids="+".join)
def test_features_that_clash_are_refused_before_anything_is_written(pair, tmp_path, run):
    if "export" in pair:
        run.start().replan(steps=1, out=tmp_path / "later", progress=False)
        act = functools.partial(jidad.load(tmp_path / "later").export, tmp_path / "out")
    else:
        like = trained(next(case for case in QUICK if pair[0] in case))[0]
        model = model_with(CASES[0] - {"black box", "state"} | {pair[0]})
        run = jidad.Run(dataclasses.replace(like._contents, stated=model))
        act = functools.partial(run.start(known={"w": 0}).replan, out=tmp_path / "out")
    with pytest.raises(jidad.JidadError, match=r"hidden state|replanned"):
        act()
    assert not (tmp_path / "out").exists()


def test_the_manuals_table_is_what_the_library_declares():
    page = TABLE["PAGE"].read_text("utf-8")
    assert TABLE["rewritten"](page) == page, "Run python docs/combinations.py"
