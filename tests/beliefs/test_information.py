"""What an outcome would reveal, against closed forms."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

from jidad.beliefs.information import grouped, information
from jidad.emulation.likelihood import Predictive, evenly, favoured

EVEN = stats.norm.ppf((np.arange(512) + 0.5) / 512).astype("f")


def simulated(means, count=256):
    """Outcomes that are the means of the draws, with noise of sd 1."""
    favour = favoured(means[None, None])
    chosen = jax.jit(evenly, static_argnums=1)(favour, count)
    noise = stats.norm.ppf((np.arange(count) * 0.618034 + 0.3) % 1)
    outcomes = means[chosen[0]] + noise
    return Predictive.simulated(
        stats.norm.logpdf(outcomes[:, None], means)[None].astype("f"), favour
    )


def test_yes_or_no_gives_the_entropy_less_the_noise():
    yes = np.array([0.1, 0.9], "f")
    gain = information(Predictive(np.log([[yes, 1 - yes]])), None)
    assert gain[0] == pytest.approx(math.log(2) - stats.entropy([0.1, 0.9]), abs=1e-5)


def test_a_normal_outcome_gives_the_log_of_its_signal_to_noise():
    assert information(simulated(2 * EVEN), None)[0] == pytest.approx(math.log(5) / 2, abs=0.03)


def test_a_rare_peak_is_not_missed_by_a_few_outcomes():
    means = np.where(np.arange(512) // 8 == 7, 20, 0).astype("f")
    gain = information(simulated(means, 8), None)[0]
    assert gain == pytest.approx(stats.entropy([1, 63]), rel=0.4)


def test_only_what_is_learnt_of_the_target_counts():
    nuisance = np.random.default_rng(0).permutation(EVEN)
    groups = grouped(EVEN[None], ())
    assert abs(information(simulated(2 * nuisance), groups)[0]) < 0.02
    both = information(simulated(EVEN + nuisance), groups)[0]
    assert both == pytest.approx(math.log(3 / 2) / 2, abs=0.04)


def test_what_is_learnt_of_two_targets_together_counts():
    other = np.random.default_rng(0).permutation(EVEN)
    agree = 3 * np.sign(EVEN * other)  # one bit, which says nothing of either alone
    gain = information(simulated(agree), grouped(np.stack([EVEN, other]), ()))[0]
    assert gain == pytest.approx(math.log(2), abs=0.12)
