"""Calls to a plain simulator: their generators, their workers and their failures."""

import contextlib
import importlib
import os
import sys
import threading
import time

import jax
import joblib
import numpy as np
import pytest
import scipy.stats

import jidad
from jidad.blackbox.calling import SMALL_BLOCK, Caller
from jidad.blackbox.ledger import Ledger
from jidad.problem.stages import Stages

KEY = jax.random.key(0)
PRIOR = scipy.stats.norm()


def box(simulate=lambda rng, theta, design: rng.normal(theta * design), **options):
    return jidad.BlackBox(
        **{"prior": PRIOR, "design_space": jidad.Box(0.0, 1.0), **options}, simulate=simulate
    )


def outcomes(model, counts=(24,), workers=None, ledger=None):
    caller = Caller(model, Stages.of(2), KEY, workers, ledger or Ledger())
    for count in counts:
        caller.extend(count)
    return caller.ledger.first(counts[-1]).outcomes[""]


def test_a_call_depends_on_its_number_alone_and_not_on_the_batches():
    model = box()
    whole = outcomes(model)
    np.testing.assert_array_equal(whole, outcomes(model, (1, 7, 24)))
    assert len(np.unique(whole)) == whole.size


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("pace", [1e-7, 1e-2])
def test_small_blocks_give_every_experiment_that_is_asked_for(batched, pace, monkeypatch):
    monkeypatch.setattr(Ledger, "pace", pace)
    caller = Caller(box(batched=batched), Stages.of(2), KEY, workers=1, block=SMALL_BLOCK)
    for count in (5, 20, 140):
        assert caller.extend(count) and caller.ledger.count == count
    assert len(np.unique(caller.ledger.first(140).theta)) == 140


def test_state_is_any_object_and_stays_with_its_experiment():
    def simulate(rng, theta, design, state):
        state["steps"].append(design)
        return len(state["steps"]) + 10 * (state["theta"] == theta), state

    model = box(simulate, initial_state=lambda rng, theta: {"theta": theta, "steps": []})
    assert (outcomes(model) == [11, 12]).all()


def test_designs_arrive_as_they_were_listed_and_outcomes_may_be_words():
    seen = []

    def simulate(rng, theta, design):
        seen.append(design)
        hit = rng.normal(theta["bias"]) > design["dose"]
        return {"verdict": "hit" if hit else "miss", "count": rng.poisson(design["n"])}

    space = {
        "probe": jidad.Choice(["red", "green"]),
        "dose": jidad.Choice([0.1, 0.3]),
        "n": jidad.Integers(1, 3),
    }
    model = box(simulate, prior=lambda rng: {"bias": rng.normal()}, design_space=space)
    verdict, count = jidad.check(model, 2).task.outcome_columns
    assert (verdict.labels, count.name, count.least) == (("hit", "miss"), "count", 0)
    assert {(d["probe"], d["dose"]) for d in seen} == {
        (probe, dose) for probe in ("red", "green") for dose in (0.1, 0.3)
    }
    assert {type(d["n"]) for d in seen} == {int}


def raising(rng, theta, design):
    return float(theta) / int(theta < 1)


@pytest.mark.parametrize(
    ("simulate", "options", "words"),
    [
        (raising, {}, "raised ZeroDivisionError"),
        (lambda rng, t, d: t if t < 1 else np.nan, {}, "NaN"),
        (lambda rng, t, d: t if t < 1 else None, {}, "returned None"),
        (lambda rng, t, d: t if t < 1 else [t, t], {}, "of the form"),
    ],
)
def test_a_failure_names_its_call_and_keeps_the_others(simulate, options, words, tmp_path):
    with pytest.raises(jidad.ModelError, match=rf"{words}.* theta = [1-4]\.\d+ and design = 0\."):
        outcomes(box(simulate, **options), (200,), ledger=Ledger(tmp_path))
    kept, calls = Ledger(tmp_path), []
    made = 2 * kept.count + kept.unfinished.made.sum()
    mended = box(lambda rng, theta, design: calls.append(1) or theta)
    resumed = outcomes(mended, (200,), ledger=kept)
    assert len(calls) == 400 - made < 400
    np.testing.assert_array_equal(resumed, outcomes(mended, (200,)))


@pytest.mark.parametrize("batched", [False, True])
def test_failed_calls_count_towards_the_cap(batched, tmp_path):
    with pytest.raises(jidad.ModelError, match="NameError"):
        outcomes(box(lambda *_: undefined, batched=batched), ledger=Ledger(tmp_path))
    caller = Caller(box(batched=batched), Stages.of(2), KEY, ledger=Ledger(tmp_path), cap=100)
    assert caller.extend(50) and 98 < caller.ledger.spent <= 100 and caller.ledger.count < 50


def test_a_batch_that_is_not_one_is_refused():
    with pytest.raises(jidad.ModelError, match="batched=True promises"):
        outcomes(box(lambda rng, theta, design: rng.normal(), batched=True))


def test_stored_calls_are_not_made_again_unless_they_are_damaged(tmp_path):
    calls = []
    model = box(lambda rng, theta, design: calls.append(1) or rng.normal())
    first = outcomes(model, ledger=Ledger(tmp_path, "a"))
    np.testing.assert_array_equal(first, outcomes(model, ledger=Ledger(tmp_path, "a")))
    assert len(calls) == first.size
    with pytest.raises(jidad.JidadError, match="another seed"):
        Ledger(tmp_path, "b")
    max((tmp_path / "calls").iterdir()).write_bytes(b"PK")
    with pytest.warns(jidad.JidadWarning, match="damaged"):
        np.testing.assert_array_equal(first, outcomes(model, ledger=Ledger(tmp_path, "a")))


@pytest.mark.slow
def test_workers_change_no_result():
    alone, batched = outcomes(box()), outcomes(box(batched=True), (300,))
    np.testing.assert_array_equal(alone, outcomes(box(), workers=2))
    np.testing.assert_array_equal(batched, outcomes(box(batched=True), (300,), workers=2))


@contextlib.contextmanager
def dask():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster):
        cluster.scheduler.allowed_failures = 0
        with joblib.parallel_config(backend="dask"):
            yield


@contextlib.contextmanager
def ray():
    import ray
    from ray.util.joblib import register_ray

    register_ray()
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    options = {"include_dashboard": False, "object_store_memory": 10**8}
    with (
        ray.init("local", num_cpus=2, _node_ip_address="127.0.0.1", **options),
        joblib.parallel_config(backend="ray"),
    ):
        yield


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the clusters' own
@pytest.mark.parametrize("cluster", [dask, ray])
def test_a_cluster_makes_the_same_calls_and_one_that_kills_its_worker_is_named(cluster):
    alone = outcomes(box())
    with cluster():
        np.testing.assert_array_equal(alone, outcomes(box()))
        assert os.getpid() not in outcomes(box(lambda rng, theta, design: os.getpid()))
        with pytest.raises(jidad.ModelError, match=r"killed its worker.* theta = [1-4]\.\d+ and"):
            outcomes(box(lambda rng, theta, design: os._exit(1) if theta > 1 else theta), (8,))


@pytest.mark.slow
def test_workers_run_a_module_as_it_is_after_a_reload(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for level in (1, 200):
        (tmp_path / "rig.py").write_text(f"def read(rng, theta, design): return {level}\n")
        rig = importlib.reload(importlib.import_module("rig"))
        assert (outcomes(box(rig.read), workers=2) == level).all()
    del sys.modules["rig"]


@pytest.mark.slow
def test_a_state_that_cannot_pass_between_processes_is_named():
    model = box(lambda rng, t, d, s: (t, s), initial_state=lambda rng, theta: threading.Lock())
    with pytest.raises(jidad.ModelError, match="state that cannot be pickled"):
        outcomes(model, workers=2)


def test_one_state_for_all_experiments_is_refused_but_a_shared_constant_is_not():
    shared = {}

    def reset(rng, theta):
        shared["theta"] = theta
        return shared

    def simulate(rng, theta, design, state):
        return rng.normal(state["theta"]), state

    with pytest.raises(jidad.ModelError, match="changed the state of another experiment"):
        outcomes(box(simulate, initial_state=reset))
    assert outcomes(box(simulate, initial_state=lambda rng, t: {"theta": t, "all": shared})).size


@pytest.mark.parametrize("seed", [1, None])
def test_noise_that_is_the_same_in_every_call_is_noticed(seed):
    model = box(lambda rng, theta, design: theta * design + np.random.RandomState(seed).normal())
    caller = Caller(model, Stages.of(2), KEY)
    caller.extend(24)
    assert any("seeds itself" in words for words in caller.noise.cautions) == (seed == 1)


def test_stored_calls_are_refused_for_other_odds():
    def caller(chance, ledger):
        return Caller(box(prior=scipy.stats.bernoulli(chance)), Stages.of(2), KEY, None, ledger)

    caller(0.5, ledger := Ledger()).extend(200)
    caller(0.5, ledger).require_same_prior()
    with pytest.raises(jidad.JidadError, match="another prior"):
        caller(0.4, ledger).require_same_prior()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fail", "options", "words"),
    [
        (lambda: os._exit(1), {}, "killed its worker"),
        (lambda: time.sleep(60), {"timeout": 0.5}, "time limit of 0.5 s"),
    ],
)
def test_a_call_that_kills_its_worker_or_hangs_is_named(fail, options, words):
    model = box(lambda rng, theta, design: fail() if theta > 1 else theta, **options)
    with pytest.raises(jidad.ModelError, match=rf"{words}.* theta = [1-4]\.\d+ and design"):
        outcomes(model, (200,), workers=2)


def test_rival_black_boxes_each_get_their_own_parameters():
    rivals = {
        "plain": box(lambda rng, theta, design: theta),
        "batched": box(lambda rng, t, d: 100 + t["a"] + 0 * d, prior={"a": PRIOR}, batched=True),
    }
    caller = Caller(jidad.rivals(rivals), Stages.of(2), KEY)
    caller.extend(40)
    theta, _, made, *_ = caller.ledger.first(40)
    expected = np.where(theta["model"], 100 + theta["batched.a"], theta["plain.theta"])
    np.testing.assert_allclose(made[""][:, 0], expected, rtol=1e-6)
    assert 0 < theta["model"].mean() < 1
