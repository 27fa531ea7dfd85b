"""A browser; and runs with random weights, which test an export well and cost little."""

import dataclasses
import functools
import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jidad
from jidad.analysis.marginals import Marginal
from jidad.checks.verdicts import posed
from jidad.export import web
from jidad.problem.columns import Column
from lines import random_run
from toys import TINY

MARKUP = "=<img src=x onerror=alert(1)>"
_runtime_files = functools.cache(web.runtime_files)


def untrained(like, model=None, horizon=2, target=None, lost=True, **settings):
    """A run like another, for any model or settings."""
    model = model or like.model
    problem = posed(jidad.check(model, horizon), target)
    task = dataclasses.replace(problem.task, marks_lost=lost)
    chosen = dataclasses.replace(like._record.settings, horizon=horizon, **settings)
    record = dataclasses.replace(like._record, task=task, settings=chosen)
    return random_run(record, problem.replace(task=task), model)


@pytest.fixture(scope="session")
def variant(run):
    return functools.partial(untrained, run)


def _simulate(key, theta, design):
    signal = theta["peaks"].sum() * design["dose"] + jnp.cos(theta["phase"] + design["time"])
    signal += theta["kind"] * design["probe"] + design["item"].sum() / design["count"]
    level = 70 * signal / theta["weight"] + jax.random.normal(key)
    return {"level": level, "colour": (level > 0).astype(int) + (level > 2)}


def _prior(key):
    keys = jax.random.split(key, 4)
    return {
        "peaks": jax.random.normal(keys[0], (2,)),
        "phase": jax.random.uniform(keys[1], minval=-jnp.pi, maxval=jnp.pi),
        "kind": jax.random.randint(keys[2], (), 0, 3),
        "weight": 70 * jnp.exp(0.2 * jax.random.normal(keys[3])),
    }


@pytest.fixture(scope="session")
def assay(variant):
    """Every kind of design, outcome and parameter at once, with words that look like code."""
    model = jidad.Model(
        prior=_prior,
        simulate=_simulate,
        design_space={
            "probe": jidad.Choice(["red, dark", MARKUP]),
            "dose": jidad.Box(1e-3, 1.0, log=True),
            "time": jidad.IncreasingTimes(0, 24, gap=0.5),
            "count": jidad.Integers(1, 300),
            "item": jidad.Choice([[0.1, 1], [0.3, 2], [0.7, 1], [0.9, 3]], repeat=False),
        },
        support={"phase": jidad.Angle()},
        interchangeable=["peaks"],
        known=["weight"],
        limits={"level": (-0.5, None)},
        labels={"colour": ["clear", "+", "++"], "kind": ["a", "b", MARKUP]},
        units={"level": "µg/L", "dose": MARKUP, "weight": "kg", "phase": MARKUP},
    )
    recipe = TINY.replace(encoder=jidad.EncoderRecipe(hidden=(16,), width=8, anchors=2))
    return variant(model, 3, lambda theta: {"size": (theta["peaks"] ** 2).sum()}, recipe=recipe)


@pytest.fixture(scope="session")
def awkward():
    """Draws with strays, with a small far mode, and across an angle's seam; as jidad sees them."""
    normal = np.random.default_rng(0).standard_normal(5001)
    few = np.arange(len(normal)) % 100 == 0
    strays = np.where(few, 8 * normal, normal)
    cases = [
        (jidad.Interval(0), np.exp(strays), 0, None),
        (jidad.Interval(), np.where(few, normal - 40, normal), None, None),
        (jidad.Interval(0, 1), 1 / (1 + np.exp(4 - strays / 2)), 0, 1),
        (jidad.Angle(0), (0.05 + strays / 10) % (2 * np.pi), 0, 2 * np.pi),
    ]
    weights = np.full(len(normal), 1 / len(normal))
    return [
        (
            {"name": "x", "values": [], "low": low, "high": high, "circular": high == 2 * np.pi},
            Marginal(Column("x"), support, draws, weights, learnt=True),
        )
        for support, draws, low, high in cases
    ]


@pytest.fixture(scope="module")
def playwright():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as started:
        yield started


@pytest.fixture(scope="module")
def browser(playwright):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and shutil.which("npm")):
        stop = pytest.fail if os.environ.get("JIDAD_REQUIRE_BROWSER") else pytest.skip
        stop("the browser tests need Chromium and npm on the PATH")
    return playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def export(browser, tmp_path_factory):
    """Exports a run with the runtime, which is fetched once."""

    def export(run, folder=None, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(web, "runtime_files", _runtime_files)
            return run.export(folder or tmp_path_factory.mktemp("page"), runtime="npm", **options)

    return export


@pytest.fixture
def page(browser):
    """A phone's screen, on which no script may fail and no unexpected dialog may open."""
    context = browser.new_context(viewport={"width": 360, "height": 700})
    page, errors = context.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("dialog", lambda d: d.accept() if d.type == "confirm" else errors.append(d.dismiss()))
    yield page
    context.close()
    assert not errors
