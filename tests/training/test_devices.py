"""Every feature's training step, lowered for accelerators and spread over devices."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import layouts
import numpy as np
import pytest

from jidad.rollouts.scan import replay
from toys import bump


@pytest.mark.slow
@pytest.mark.thorough
def test_every_feature_needs_no_host_and_gives_on_four_devices_what_it_does_on_one():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    output = subprocess.check_output([sys.executable, layouts.__file__], env=environment, text=True)
    cases = json.loads(output.splitlines()[-1])
    for name, case in cases.items():
        assert not case["calls the host"] and case["communicates"], name
        assert case["bounds"][1] == pytest.approx(case["bounds"][0], rel=1e-4, abs=1e-5), name
        assert case["error"] < 1e-3, name
    assert {case["gradient"] for case in cases.values()} == {
        "Pathwise()",
        "ScoreFunction()",
        "PolicyGradient(rest=Pathwise())",
        "PolicyGradient(rest=ScoreFunction())",
    }


def test_a_simulator_that_calls_the_host_is_caught():
    def calls_the_host(curve):
        model = dataclasses.replace(bump, simulate=lambda key, theta, design: curve(theta * design))
        experiment = jax.jit(lambda key, designs: replay(key, model, 1.0, designs))
        return layouts.calls_the_host(experiment.trace(layouts.KEY, np.ones(2, np.float32)))

    assert not calls_the_host(jax.numpy.sin)
    assert calls_the_host(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), "f"), x))
