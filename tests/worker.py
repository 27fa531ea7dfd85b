"""What `test_processes.py` runs in processes of its own."""

import contextlib
import dataclasses
import json
import os
import signal
import sys
from unittest import mock

import jax

if __name__ == "__main__" and sys.argv[1] == "sharded" and len(sys.argv) > 3:
    jax.distributed.initialize(
        sys.argv[3], 2, int(sys.argv[4]), coordinator_bind_address=sys.argv[3]
    )

import numpy as np
from flax import nnx

import jidad
from jidad import cli
from jidad.methods import catalogue
from jidad.methods.objectives import Objective
from jidad.runtime.sharding import default_mesh, replicate
from jidad.training import contest, loop
from toys import TINY, bump, with_random_weights

SHARDED = {"steps": 40, "bound": "infonce", "recipe": TINY, "progress": False}


def measure(mesh):
    """A loss, its gradient and an estimate, all of which contrast across the whole batch."""
    task, settings = jidad.check(bump, 2).task, catalogue.Settings(2, "idad", "infonce", TINY, 0)
    networks = with_random_weights(
        lambda: catalogue.build_networks(jax.random.key(0), task, settings)
    )
    objective = dataclasses.replace(Objective.of(jidad.check(bump, 2).problem, settings), mesh=mesh)
    both = jax.jit(jax.value_and_grad(objective, has_aux=True))
    (loss, _), gradient = both(*replicate(mesh, (networks, jax.random.key(1))))
    estimate = jidad.evaluate(
        jax.random.key(2), bump, networks, histories=128, contrastive=1000, mesh=mesh
    )
    leaves = jax.tree.leaves(nnx.state(gradient))
    return {
        "loss": float(loss),
        "gradient": np.hstack([*map(np.ravel, leaves)]).tolist(),
        "spce": estimate.lower,
    }


def interrupt_halfway(self):
    if self.supervisor.progress.steps == 20 and jax.process_index() == 1:
        os.kill(os.getpid(), signal.SIGINT)
    return ""


if __name__ == "__main__":
    command, folder = sys.argv[1:3]
    if command == "sharded":
        loop.Loop._status = interrupt_halfway
        with contextlib.suppress(jidad.Interrupted):
            jidad.train(bump, 2, out=folder, resume=True, **SHARDED)
        print(json.dumps(measure(default_mesh())))
    else:
        mock.patch.object(catalogue, "_fast_recipe", return_value=TINY).start()
        # A contest is resumed in its own test.
        mock.patch.object(contest, "_is_worthwhile", return_value=False).start()
        if command == "train":
            model = f"{os.path.dirname(__file__)}/toys.py:bump"  # noqa: PTH120
            sys.argv[2:] = [model, "--horizon", "2", "--steps", "3000", "--resume", "--out", folder]
        sys.exit(cli.main())
