"""Our evaluator beside Pyro's nested Monte Carlo, on one static design for location finding.

    pip install ".[baselines]"
    python benchmarks pyro

Both compute sNMC from as many histories and contrastive draws, so their accuracy is the same. It
stops unless the two estimates agree within four combined standard errors.
"""

import math

import jax
import numpy as np
import pyro
import torch
from flax import nnx
from pyro.contrib.oed.eig import nmc_eig
from pyro.distributions import Normal

import jidad
from harness.records import write_record
from harness.timing import side_by_side

HISTORIES, CONTRASTIVE = 4096, 50_000
BLOCK = 32  # histories in one call of Pyro, which holds all of their pairs in memory


def in_pyro(designs: torch.Tensor) -> None:
    with pyro.plate_stack("draws", designs.shape[:-2]):
        theta = pyro.sample("theta", Normal(torch.zeros(2, 2), 1.0).to_event(2))
        squares = (theta[..., None, :, :] - designs[..., None, :]).square().sum(dim=-1)
        signal = 0.1 + (1 / (1e-4 + squares)).sum(dim=-1)
        pyro.sample("outcomes", Normal(signal.log(), 0.5).to_event(1))


def main() -> None:
    model, key = jidad.models.location_finding(), jax.random.key(0)
    policy = jidad.networks.StaticPolicy(jidad.check(model, 10).task, rngs=nnx.Rngs(0))
    designs = torch.tensor(np.array(jidad.rollout(key, model, policy, 10)[1].designs))
    pyro.enable_validation(False)
    estimates = {}

    def ours() -> None:
        sizes = {"histories": HISTORIES, "contrastive": CONTRASTIVE}
        networks = jidad.networks.Networks(policy)
        estimate = jidad.evaluate(key, model, networks, estimator="spce", **sizes)
        estimates["jidad"] = estimate.upper, estimate.upper_se

    def theirs() -> None:
        pyro.set_rng_seed(0)
        with torch.no_grad():
            blocks = [
                nmc_eig(in_pyro, designs, "outcomes", N=BLOCK, M=CONTRASTIVE).item()
                for _ in range(HISTORIES // BLOCK)
            ]
        estimates["pyro"] = np.mean(blocks), np.std(blocks, ddof=1) / math.sqrt(len(blocks))

    first = side_by_side({"jidad": ours}, 1)
    timings = side_by_side({"jidad": ours, "pyro": theirs}, 3)
    (mine, my_error), (other, other_error) = estimates.values()
    np.testing.assert_allclose(mine, other, atol=4 * math.hypot(my_error, other_error))
    sizes = {"histories": HISTORIES, "contrastive": CONTRASTIVE, "pyro": pyro.__version__}
    write_record("pyro", {"estimates": estimates, "timings": timings, "first_call": first, **sizes})
