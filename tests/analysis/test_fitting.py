import jax
import numpy as np
import pytest

import jidad
from jidad.analysis.fitting import refit_for
from toys import bump, exact_posterior

KEY = jax.random.key(0)


def moments(networks, history):
    reader, coordinates = networks.reader, networks.policy.task.coordinates
    z, _ = networks.posterior(reader.summarise(reader.read(history)[0])).sample(KEY, 4000)
    draws = jax.vmap(coordinates.decode)(z)
    return draws.mean(), draws.std()


@pytest.mark.slow
def test_a_refit_is_right_for_the_designs_and_losses_given(run, compilations):
    problem = jidad.check(bump, 2).problem
    before = [np.array(leaf) for leaf in jax.tree.leaves(run.networks)]
    for designs, outcomes in (([1.0, 4.5], [1.5, 2.0]), ([3.0, 1.5], [np.nan, -2.0])):
        history, seen = jidad.History(np.array(designs), np.array(outcomes)), ~np.isnan(outcomes)
        compilations.clear()
        networks = refit_for(KEY, problem, run.networks, history, steps=600)
        compiled = len(compilations)
        mean, sd = exact_posterior(history.designs[seen], history.outcomes[seen])
        assert moments(networks, history) == pytest.approx((mean, sd), abs=0.1 * sd)
    assert not compiled
    assert all(map(np.array_equal, before, jax.tree.leaves(run.networks)))
