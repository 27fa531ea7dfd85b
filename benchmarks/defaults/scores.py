"""The information that a run gains, beside that of random designs and of the reference."""

import dataclasses
import math
import operator
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import jidad
from defaults.catalogue import CONTRASTED, PROBLEMS, Grid, Problem, candidates
from defaults.exact_greedy import ExactGreedy
from harness.records import RUNS, read_record, write_record
from jidad.networks import Policy, RandomPolicy
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.purses import counted
from jidad.rollouts.scan import simulate_in_parts, trajectory
from jidad.runtime.compiling import ONE_CORE, jit
from jidad.runtime.threads import in_parts

_PART = 32  # experiments that one core takes at a time
KEY = 2026  # of the experiments, which every policy and seed shares, and no training uses


def gains(problem: Problem, model: jidad.Model, policy: Policy, count: int) -> np.ndarray:
    """For each experiment, the divergence of the posterior from the prior.

    The truth is one of the draws. So the mean is sPCE, a lower bound, with less noise than usual.
    """
    if problem.judge:
        return np.array([problem.judge(policy.task, h) for _, h in played(model, policy, count)])

    def one(policy: Policy, key: jax.Array) -> jax.Array:
        path = trajectory(key, model, policy, problem.horizon)
        others = model.sample_thetas(jax.random.key(KEY + 1), problem.draws - 1)
        thetas = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), path.theta, others)
        steps = counted(policy.task, path.history.designs).sum() if policy.task.spend else None
        weights = jax.nn.softmax(log_likelihoods(model, path.history, thetas, None, steps))
        prior = jnp.full(problem.draws, 1 / problem.draws)
        if problem.target:
            groups = jax.nn.one_hot(thetas[problem.target], 2)
            weights, prior = weights @ groups, prior @ groups
        return xlogy(weights, weights / prior).sum()

    keys = jax.random.split(jax.random.key(KEY), (count // _PART, _PART))
    program = jit(jax.vmap(one, (None, 0)), options=ONE_CORE)
    return np.concatenate(in_parts(program, [(policy, part) for part in keys])).astype(float)


def played(model: jidad.Model, policy: Policy, count: int) -> Iterator[tuple[Any, jidad.History]]:
    """The theta and the history of each of some experiments."""
    sample = simulate_in_parts(jax.random.key(KEY), model, policy, count)[:2]
    return (jax.tree.map(operator.itemgetter(index), sample) for index in range(count))


def baseline(name: str, kind: str, model: jidad.Model, task: Any, count: int) -> np.ndarray:
    """The gains of "random" designs, or of the reference ("greedy"). They are kept."""
    problem, path = PROBLEMS[name], RUNS / "suite" / f"{name}_{kind}_{count}.npy"
    if not path.exists():
        policy: Policy = RandomPolicy(task)
        if kind == "greedy" and isinstance(grid := problem.reference, Grid):
            given = candidates(model, grid), grid.outcomes, grid.draws, problem.target
            policy = ExactGreedy(model, task, *given)
        elif kind == "greedy" and callable(problem.reference):
            policy = problem.reference(model, task)
        np.save(path, gains(problem, model, policy, count))
    return np.load(path)


def scores(
    name: str, model: jidad.Model, run: jidad.Run, folder: Path, quick: bool
) -> dict[str, Any]:
    """The run's, those of random designs and of the reference, and the run's lead over that."""
    problem = PROBLEMS[name]
    if problem.evaluation is None:
        count = max(problem.experiments // (4 if quick else 1), _PART)
        ours = gains(problem, model, run.policy, count)
        random = baseline(name, "random", model, run.task, count)
        reference: Any = problem.reference
        if not isinstance(reference, float):
            reference = baseline(name, "greedy", model, run.task, count)
        figures = ours, random, reference, ours - reference
        names = "score", "random", "reference", "lead"
        return dict(zip(names, map(mean_and_error, figures), strict=True))
    score = _evaluated(problem, jidad.load(folder, model), quick)
    if (record := read_record(f"suite_{name}_random")) is None:
        # Random designs have no trained posterior to propose draws, and need none.
        plain = problem if problem.subset else dataclasses.replace(problem, evaluation=CONTRASTED)
        steps = 5000 if problem.subset else 1
        fixed = jidad.train(model, problem.horizon, method="random", steps=steps, progress=False)
        write_record(f"suite_{name}_random", record := {"score": _evaluated(plain, fixed, False)})
    figures = {"score": score, "random": record["score"], "reference": (problem.reference, 0)}
    return figures | {"lead": (score[0] - problem.reference, score[1])}


def _evaluated(problem: Problem, run: jidad.Run, quick: bool) -> tuple[float, float]:
    how = dict(problem.evaluation or {})
    how["histories"] //= (8 if quick else 1) * (4 if run.policy.searches else 1)
    estimate = run.evaluate(**how, seed=KEY)
    estimate = estimate.subsets[problem.subset] if problem.subset else estimate
    return estimate.lower, estimate.lower_se


def mean_and_error(values: Any) -> tuple[float, float]:
    error = np.std(values, ddof=1) / math.sqrt(len(values)) if np.ndim(values) else 0.0
    return float(np.mean(values)), float(error)
