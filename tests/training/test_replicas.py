"""Copies that train side by side."""

import dataclasses

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from flax import nnx

import jidad
from jidad.optimisation.ascent import Info, State
from jidad.optimisation.budgets import Round
from jidad.runtime.compiling import runs_on_threads
from jidad.runtime.sharding import default_mesh
from jidad.training import loop
from jidad.training.replicas import side_by_side
from toys import BEST_DESIGN, TINY, bump, rollouts

START = State(np.float32(0), None, None, jax.random.key(0), np.int32(0), np.float32(0), None)
TWINS = TINY.replace(optimiser="soap", free_first=True, patient=True, replicas=2, hasty=True)


@pytest.mark.parametrize("threaded", [False, True])
def test_copies_have_their_own_noise_and_are_averaged(threaded):
    drawn = []

    def advance(state):
        drawn.append(noise := jax.random.normal(state.key))
        return dataclasses.replace(state, params=noise, level=2 * noise), Info(3 * noise, 1, True)

    state, info = side_by_side(advance, START, 3, threaded)
    assert len(np.unique(drawn)) == 3 and state.key == START.key
    found = state.params, state.level / 2, info.bound / 3
    np.testing.assert_allclose(found, np.mean(drawn), rtol=1e-5)


def test_a_nan_in_any_copy_is_reported_with_the_key_that_met_it():
    state, info = side_by_side(lambda s: (s, Info(0.0, 1, s.key == START.key)), START, 2, True)
    assert not info.finite and state.key != START.key


@pytest.mark.parametrize(
    ("function", "safe"),
    [
        (jnp.square, True),
        (jnp.linalg.cholesky, False),
        (lambda x: jax.pure_callback(np.square, jax.ShapeDtypeStruct(x.shape, x.dtype), x), False),
    ],
)
def test_a_program_that_calls_out_of_xla_is_not_run_on_threads(function, safe):
    assert runs_on_threads(jax.jit(function).lower(np.ones((9, 3, 3), "f")).compile()) == safe


@pytest.mark.slow
def test_replicas_learn_and_repeat_exactly_whatever_the_pace(monkeypatch):
    def train(**options):
        return jidad.train(bump, 2, recipe=TWINS, progress=False, **options)

    rounds = tuple(Round(70, part / 10) for part in range(1, 11))
    first = train(schedule=rounds)
    assert abs(rollouts(bump, first.policy)[1].designs.mean(axis=0) - BEST_DESIGN).max() < 0.4
    monkeypatch.setattr(loop, "_CALL_SECONDS", 1e-6)
    weights = (jax.tree.leaves(nnx.state(run.networks)) for run in (first, train(schedule=rounds)))
    assert all(map(np.array_equal, *weights))


def test_replicas_and_a_mesh_are_refused_together():
    mesh = default_mesh(jax.sharding.Mesh(np.array(jax.devices()), ("batch",)))
    with pytest.raises(jidad.JidadError, match="Set replicas=1"):
        jidad.train(bump, 2, recipe=TWINS, mesh=mesh)


@pytest.mark.slow
def test_only_a_timed_run_takes_a_second_core_and_it_resumes_without_one(tmp_path, monkeypatch):
    def recipe(cores, **options):
        monkeypatch.setattr(joblib, "cpu_count", lambda: cores)
        return jidad.train(bump, 2, progress=False, **options).recipe

    assert recipe(8, steps=2).replicas == 1
    with pytest.warns(jidad.JidadWarning, match="hardly trained"):
        assert recipe(8, minutes=0.001, out=tmp_path).replicas == 2
    assert recipe(1, out=tmp_path, resume=True).replicas == 2
