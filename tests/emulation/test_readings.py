"""The distribution of an outcome that a learnt likelihood gives, against SciPy's."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jidad.emulation.readings import Readings

SD = 1e-3 + math.exp(-1)  # of settings that are all zero


def readings_like(task, *changes, whole=False):
    """With one element for each dict of changes, and outcomes that are seen as they are."""
    columns = tuple(dataclasses.replace(task.outcome_columns[0], **one) for one in changes)
    readings = Readings(
        dataclasses.replace(task, outcome_columns=columns, whole=(whole,) * len(columns))
    )
    readings.views[...] = jnp.tile(jnp.array([[0.0], [1e4], [0.0], [1e-4]]), len(columns))
    return readings


def log_probs(readings, outcomes):
    outcomes = jnp.array(outcomes, "f").reshape(len(outcomes), -1).T[:, None, :, None]
    settings = jnp.zeros((readings.width, len(outcomes), 1, 1, 1))
    return np.ravel(jax.jit(Readings.log_probs)(readings, settings, outcomes))


def test_a_reading_has_a_density_and_a_censored_one_its_tail(run):
    readings = readings_like(run.task, {"limits": (-0.5, None)})
    exact = [stats.norm.logpdf(0.3, 0, SD), stats.norm.logcdf(-0.5, 0, SD), 0]
    np.testing.assert_allclose(log_probs(readings, [0.3, -0.5, np.nan]), exact, atol=5e-3)


def test_the_chances_of_a_count_sum_to_one_with_its_lower_tail_at_zero(run):
    chances = np.exp(log_probs(readings_like(run.task, {"least": 0.0}, whole=True), range(5)))
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert chances[0] == pytest.approx(stats.norm.cdf(0.5, 0, SD), abs=1e-3)


def test_elements_that_lean_are_a_correlated_normal_even_if_the_first_is_lost(run):
    readings = readings_like(run.task, {}, {})
    readings.leanings[...] = jnp.array([[0.0, 0.0], [2.0, 0.0]])
    covariance = SD**2 * np.array([[1, 2], [2, 5]])
    exact = [
        stats.multivariate_normal.logpdf([0.3, 0.4], cov=covariance),
        stats.norm.logpdf(0.4, 0, SD * 5**0.5),
    ]
    np.testing.assert_allclose(log_probs(readings, [[0.3, 0.4], [np.nan, 0.4]]), exact, atol=1e-3)
    noise = np.random.default_rng(0).normal(size=(2, 2, 1, 1, 20_000)).astype("f")
    drawn = jax.jit(Readings.sample)(readings, jnp.zeros((9, 2, 1, 1, 1)), noise)
    np.testing.assert_allclose(np.cov(drawn.reshape(2, -1)), covariance, rtol=0.05)


def test_ranks_span_a_count_and_are_given_the_elements_before(run):
    def ranks(readings, *outcome):
        settings = jnp.zeros((9, len(outcome), 1, 1, 1))
        given = settings, jnp.array(outcome).reshape(-1, 1, 1, 1), jnp.ones(1)
        return np.reshape(jax.jit(Readings.ranks)(readings, *given), (2, -1))

    count, pair = readings_like(run.task, {}, whole=True), readings_like(run.task, {}, {})
    np.testing.assert_allclose(ranks(count, 1.0)[:, 0], stats.norm.cdf([0.5, 1.5], 0, SD), 1e-4)
    pair.leanings[...] = jnp.array([[0.0, 0.0], [2.0, 0.0]])
    np.testing.assert_allclose(ranks(pair, 0.3, 0.4)[0], stats.norm.cdf([0.3, -0.2], 0, SD), 1e-3)
    alone = [np.nan, stats.norm.cdf(0.4, 0, SD * 5**0.5)]
    np.testing.assert_allclose(ranks(pair, np.nan, 0.4)[1], alone, 1e-3)


def test_a_draw_moves_with_its_mean(run):
    readings, noise = readings_like(run.task, {}), jnp.full((2, 1, 1, 1, 1), 0.4)
    slopes = jax.jit(jax.grad(lambda s: readings.sample(s, noise).sum()))(
        jnp.zeros((9, 1, 1, 1, 1))
    )
    assert slopes.ravel()[3] == pytest.approx(2, rel=1e-3)  # the mean is twice that setting


@pytest.mark.parametrize(
    ("change", "whole"), [({}, False), ({"limits": (-0.3, None)}, False), ({"least": 0.0}, True)]
)
def test_a_grid_of_outcomes_holds_all_the_probability(run, change, whole):
    readings = readings_like(run.task, change, whole=whole)
    values, measure, fine = jax.jit(Readings.grid, static_argnums=2)(
        readings, jnp.zeros((9, 1, 1, 1, 1)), 16
    )
    assert fine.all()
    assert np.exp(log_probs(readings, values.ravel())) @ measure[0] == pytest.approx(1, abs=0.06)
