import jax
import numpy as np
import pytest

import jidad
from toys import BEST_DESIGN, TINY, bump, exact_posterior


@pytest.mark.slow
def test_a_replanned_experiment_goes_on_past_its_horizon_in_the_same_file(run, tmp_path):
    path, out = tmp_path / "history.csv", tmp_path / "longer"
    with run.record(path) as first:
        first.tell(2.0, 2.5)
        first.tell(None)
        longer = first.replan(4, steps=500, out=out, progress=False)
        with pytest.raises(jidad.JidadError, match="replanned after step 2"):
            longer.undo()
        assert longer.ask() == pytest.approx(BEST_DESIGN, abs=0.4)
        longer.tell(2.5)
        longer.tell(1.5)
    again = jidad.load(out).start(path)
    assert again.done and np.isnan(again.history.outcomes[1])
    mean, sd = exact_posterior(*(rows[[0, 2, 3]] for rows in again.history))
    assert again.posterior().mean()["slope"] == pytest.approx(mean, abs=0.3 * sd)
    assert again.posterior().sd()["slope"] == pytest.approx(sd, rel=0.2)
    with pytest.raises(jidad.JidadError, match="serves no other"):
        jidad.load(out).start(jidad.History([2.5, 3.0], [2.0, 1.0]))
    with pytest.raises(jidad.JidadError, match="was replanned"):
        jidad.load(out, bump).evaluate()


def test_replanning_needs_the_model_and_a_step_to_plan(run, saved):
    with pytest.raises(jidad.JidadError, match="needs its model back"):
        jidad.load(saved).start().replan()
    with pytest.raises(jidad.JidadError, match="3 or more"):
        run.start(jidad.History([3.0, 3.0], [1.0, 1.0])).replan()


@pytest.mark.slow
def test_hidden_state_makes_replanning_unsound():
    model = jidad.StatefulModel(
        prior=bump.prior,
        initial_state=lambda key, theta: jax.random.normal(key),
        simulate=lambda key, theta, x, base: (bump.simulate(key, theta, x) + base, base),
        design_space=bump.design_space,
    )
    with pytest.raises(jidad.JidadError, match="hidden state"):
        jidad.train(model, 2, steps=1, recipe=TINY, progress=False).start().replan()
