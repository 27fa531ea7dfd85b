"""What a minute of replanning gains after five steps of location finding, T=10.

    python benchmarks replanning [EXPERIMENTS]

It uses the default run with seed 0. Both policies carry on from the same five steps, and are scored
by sPCE on the same continuations, with the exact posterior as the prior.
"""

import math
import shutil

import jax
import numpy as np

import jidad
from harness.records import RUNS, write_record
from jidad.problem.likelihoods import log_likelihoods
from jidad.rollouts.experimenters import Continuing, Experimenter
from jidad.rollouts.scan import trajectory
from paper.cells import LOCATION

TAKEN, CONTINUATIONS, CONTRASTIVE = 5, 2048, 30_000


def gains(run: jidad.Run, history: jidad.History, thetas: jax.Array) -> np.ndarray:
    past = [rows.at[TAKEN:].set(np.nan) for rows in history]
    hands = Continuing(Experimenter(), jidad.History(*past))

    def spce(row: tuple[jax.Array, jax.Array]) -> jax.Array:
        key, theta = row
        path = trajectory(key, run.model, run.policy, run.horizon, theta=theta, experimenter=hands)
        rest = jidad.History(*(rows[TAKEN:] for rows in path.history))
        scores = log_likelihoods(run.model, rest, thetas[CONTINUATIONS - 1 :].at[0].set(theta))
        return jidad.bounds.spce(scores[None])[0]

    rows = jax.random.split(jax.random.key(0), CONTINUATIONS), thetas[:CONTINUATIONS]
    return np.asarray(jax.jit(lambda rows: jax.lax.map(spce, rows, batch_size=32))(rows), float)


def main(experiments: int = 2) -> None:
    model, found = jidad.models.location_finding(), []
    run = jidad.train(
        model, LOCATION.horizon, minutes=LOCATION.minutes, out=RUNS / LOCATION.name, resume=True
    )
    for index in range(experiments):
        history_key, draw_key = jax.random.split(jax.random.key(index))
        _, history = jidad.rollout(history_key, run.model, run.policy, run.horizon)
        live = run.start(jidad.History(*(np.asarray(rows[:TAKEN]) for rows in history)))
        thetas = live.posterior(draws=1_000_000).sample(draw_key, CONTINUATIONS + CONTRASTIVE)
        shutil.rmtree(folder := RUNS / "replanned", ignore_errors=True)
        live.replan(minutes=1, out=folder)
        before, after = (gains(each, history, thetas) for each in (run, jidad.load(folder)))
        error = (after - before).std(ddof=1) / math.sqrt(CONTINUATIONS)
        found.append({"before": before.mean(), "gain": (after - before).mean(), "se": error})
    write_record("replanning", {"run": LOCATION.name, "experiments": found})
