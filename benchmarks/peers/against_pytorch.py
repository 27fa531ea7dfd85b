"""The paper recipe's training step, beside the same step in eager PyTorch.

    pip install ".[baselines]"
    python benchmarks pytorch

It stops unless PyTorch gives our loss and gradient from our weights and noise. Operations are
those of the matrix products that the step needs, as PyTorch counts them, and are the same for both.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
import torch
from flax import nnx
from torch.utils.flop_counter import FlopCounterMode

import jidad
from harness.records import write_record
from harness.timing import side_by_side, timed
from jidad.methods.catalogue import build_networks, choose
from jidad.methods.objectives import Objective
from jidad.methods.recipes import optimiser_for
from jidad.runtime.compiling import step_options
from peers.eager import SIMULATORS, Step

TASKS = {"location_finding": (10, ()), "pharmacokinetic": (5, ()), "sir": (5, (32, 2))}


def draws(objective: Objective, networks: Any, key: jax.Array, shape: Any) -> list[Any]:
    """The theta, z and simulator noise that `objective` uses with this key."""
    task = networks.policy.task

    def one(key: jax.Array) -> tuple[jax.Array, ...]:
        keys = jax.random.split(key, task.horizon + 4)
        theta = objective.problem.model.sample_theta(keys[0])
        noise = jax.vmap(lambda key: jax.random.normal(key, shape))(keys[4:])
        return theta, task.coordinates.encode(theta), noise

    keys = objective.keys(key)
    return [torch.tensor(np.array(part)) for part in jax.jit(jax.vmap(one))(keys)]


def matrix_rate() -> float:
    """The operations per second of large matrix products, in whichever library is faster."""
    matrix = np.random.default_rng(0).normal(size=(2048, 2048)).astype(np.float32)
    ours, theirs = jax.device_put(matrix), torch.tensor(matrix)
    products = [lambda: ours @ ours, lambda: theirs @ theirs]
    return 2 * 2048**3 / min(timed(p)["seconds"] for p in products for _ in range(10))


def race(name: str, repeats: int) -> dict[str, Any]:
    (horizon, shape), model, key = TASKS[name], getattr(jidad.models, name)(), jax.random.key(0)
    settings = choose(model, horizon, "idad", "infonce", "paper", seed=0)
    networks = build_networks(key, jidad.check(model, horizon).task, settings)
    # An untrained critic scores all pairs alike, and any two versions would agree on a loss of 0.
    for mlp in (networks.critic.history_mlp, networks.critic.theta_mlp):
        mlp.layers[-1].kernel[...] *= 10
    objective = Objective.of(jidad.check(model, horizon).problem, settings)
    theirs, inputs = Step(networks, SIMULATORS[name]), draws(objective, networks, key, shape)

    def loss(networks: Any) -> jax.Array:
        return -objective(networks, key)[0]

    our_loss, gradients = nnx.jit(nnx.value_and_grad(loss))(networks)
    with FlopCounterMode(display=False) as counter:
        (their_loss := theirs(*inputs)).backward()
    # The first design's gradient passes back through every network and simulator step.
    our_slope = np.ravel(gradients["policy"]["plan"][...])
    np.testing.assert_allclose(their_loss.item(), our_loss, rtol=1e-3, atol=2e-5)
    np.testing.assert_allclose(theirs.first.grad.ravel(), our_slope, rtol=0.02)

    adam = torch.optim.Adam(theirs.parameters(), settings.recipe.learning_rate, fused=True)

    def their_step() -> None:
        adam.zero_grad()
        theirs(*inputs[:2], torch.randn_like(inputs[2])).backward()
        adam.step()

    optimiser = optimiser_for(settings.recipe)
    state = jidad.init(key, networks, optimiser)
    began = time.perf_counter()
    compiled = jidad.step.lower(state, objective, optimiser).compile(
        step_options(settings.recipe.batch)
    )
    compilation = time.perf_counter() - began
    steps = {"jidad": functools.partial(compiled, state), "pytorch": their_step}
    side_by_side(steps, 1)
    return {
        **side_by_side(steps, repeats),
        "compilation": {"seconds": compilation},
        "losses": [float(our_loss), their_loss.item()],
        "operations": counter.get_total_flops(),
    }


def main(*, repeats: int = 10) -> None:
    measured = {"rate": matrix_rate(), "torch": torch.__version__}
    races = {name: race(name, repeats) for name in reversed(TASKS)}  # the quickest first
    write_record("pytorch", measured | {"models": races})
