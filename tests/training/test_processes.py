"""Real processes: killed, interrupted, resumed, and spread over devices and hosts."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

import jidad
from toys import TINY, bump

pytestmark = pytest.mark.slow
WORKER = Path(__file__).parents[1] / "worker.py"


def launch(*arguments, devices=1):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, WORKER, *map(str, arguments)], env=environment, **pipes
    )


def finish(process, status=0):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return output


def saved_steps(folder):
    path = folder / "run.json"
    curve = json.loads(path.read_text())["progress"]["curve"] if path.exists() else []
    return curve[-1][0] if curve else 0  # on a slow machine, a checkpoint precedes the first step


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.stderr.read()
        time.sleep(0.002)


def weights(run):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(nnx.state(run.networks))])


def test_a_run_that_is_killed_in_mid_save_and_then_stopped_ends_bit_for_bit(tmp_path):
    folder = tmp_path / "my run é"
    process = launch("train", folder)
    wait_for(lambda: saved_steps(folder) and any(folder.glob("weights-*tmp*")), process)
    process.kill()
    finish(process, -signal.SIGKILL)

    killed_at, process = saved_steps(folder), launch("train", folder)
    wait_for(lambda: saved_steps(folder) > killed_at, process)
    process.send_signal(signal.SIGTERM)
    finish(process, 128 + signal.SIGTERM)
    with pytest.warns(jidad.JidadWarning, match="only .*% trained"):
        assert killed_at < jidad.load(folder).steps < 3000

    options = {"steps": 3000, "recipe": TINY.replace(hasty=True), "progress": False}
    resumed = jidad.train(bump, 2, out=folder, resume=True, **options)
    assert (weights(resumed) == weights(jidad.train(bump, 2, **options))).all()
    assert len(list(folder.glob("weights-*"))) == 1

    (tmp_path / "h.csv").write_text("time,level\n2.5,1\n")
    answer = json.loads(finish(launch("next", folder, tmp_path / "h.csv", "--json")))
    assert answer == {"step": 2, "design": resumed.start(tmp_path / "h.csv").ask()}


def test_devices_and_hosts_compute_what_one_device_does_and_share_checkpoints(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [launch("sharded", tmp_path, address, index) for index in range(2)]
    first, second = (json.loads(finish(host).splitlines()[-1]) for host in hosts)
    assert first == second and 0 < saved_steps(tmp_path) < 40
    four = json.loads(finish(launch("sharded", tmp_path, devices=4)).splitlines()[-1])
    assert saved_steps(tmp_path) == 40

    import worker

    alone = worker.measure(None)
    for layout in (first, four):
        for name, values in alone.items():
            np.testing.assert_allclose(layout[name], values, rtol=1e-3, atol=1e-5)
    unbroken = jidad.train(bump, 2, **worker.SHARDED)
    # Adam magnifies the rounding in the odd weight whose true gradient is zero.
    assert np.quantile(abs(weights(jidad.load(tmp_path)) - weights(unbroken)), 0.9) < 1e-4
