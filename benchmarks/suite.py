"""Trains the defaults on every problem of the suite, and prints each beside its baselines.

    python benchmarks/suite.py [--quick] [--only TEXT] [--seeds 1 2 3] [--again] [--coverage N]

A default changes only if the worst case here does not get worse. Each run has a process of its
own, so that its budget includes compilation, and a run that has a record is not made again.
"""

import dataclasses
import functools
import math
import multiprocessing
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated, Any

import cyclopts
import jax
import jax.numpy as jnp
import numpy as np
from exact_greedy import ExactGreedy
from jax.scipy.special import xlogy
from suite_problems import CONTRASTED, PROBLEMS, Grid, Problem, candidates

import jidad
from harness import RUNS, peak_gigabytes, read_record, write_record
from jidad.networks import Policy, RandomPolicy
from jidad.problem.likelihoods import log_likelihoods
from jidad.rollouts.scan import trajectory
from jidad.runtime.compiling import ONE_CORE, jit
from jidad.runtime.threads import in_parts

_PART = 32  # experiments that one core takes at a time
_KEY = 2026  # of the experiments, which every policy and seed shares, and no training uses


def gains(problem: Problem, model: jidad.Model, policy: Policy, count: int) -> np.ndarray:
    """For each experiment, the divergence of the posterior from the prior, and the squared error.

    The truth is one of the draws. So the mean is sPCE, a lower bound, with less noise than usual.
    """

    def one(policy: Policy, key: jax.Array) -> jax.Array:
        path = trajectory(key, model, policy, problem.horizon)
        others = model.sample_thetas(jax.random.key(_KEY + 1), problem.draws - 1)
        thetas = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), path.theta, others)
        weights = jax.nn.softmax(log_likelihoods(model, path.history, thetas))
        first = jax.tree.leaves(thetas)[0].reshape(problem.draws, -1)[:, 0]
        error = (weights[1:] @ first[1:] / weights[1:].sum() - first[0]) ** 2
        prior = jnp.full(problem.draws, 1 / problem.draws)
        if problem.target:
            groups = jax.nn.one_hot(thetas[problem.target], 2)
            weights, prior = weights @ groups, prior @ groups
        return jnp.stack([xlogy(weights, weights / prior).sum(), error])

    keys = jax.random.split(jax.random.key(_KEY), (count // _PART, _PART))
    program = jit(jax.vmap(one, (None, 0)), options=ONE_CORE)
    return np.concatenate(in_parts(program, [(policy, part) for part in keys])).astype(float)


def baseline(name: str, kind: str, model: jidad.Model, task: Any, count: int) -> np.ndarray:
    """The gains of "random" designs or of the exact "greedy" rule, kept for later runs."""
    problem, path = PROBLEMS[name], RUNS / "suite" / f"{name}_{kind}_{count}.npy"
    if not path.exists():
        policy: Policy = RandomPolicy(task)
        if kind == "greedy" and isinstance(grid := problem.reference, Grid):
            given = candidates(model, grid), grid.outcomes, grid.draws, problem.target
            policy = ExactGreedy(model, task, *given)
        np.save(path, gains(problem, model, policy, count)[:, 0])
    return np.load(path)


def measure(name: str, seed: int, quick: bool, coverage: int) -> None:
    problem, label = PROBLEMS[name], record_name(name, seed, quick)
    model, folder = problem.make(), RUNS / "suite" / label
    budget = {"steps": problem.steps} if quick else {"minutes": problem.minutes}
    train = functools.partial(jidad.train, horizon=problem.horizon, progress=False)
    blind = dataclasses.replace(model, log_likelihood=None)
    target = problem.target and [problem.target]
    with warnings.catch_warnings(record=True) as caught:
        run = train(blind, **budget, seed=seed, target=target, out=folder, resume=True)
    measured = {"budget": budget, "steps": run.steps, "seconds": round(run.seconds, 1)}
    measured |= {"peak_gigabytes": peak_gigabytes(), "approach": run.approach}
    measured["warnings"] = [str(warning.message) for warning in caught]
    if problem.evaluation is None:
        count = max(problem.experiments // (4 if quick else 1), _PART)
        ours, errors = gains(problem, model, run.policy, count).T
        random = baseline(name, "random", model, run.task, count)
        reference: Any = problem.reference
        if isinstance(reference, Grid):
            reference = baseline(name, "greedy", model, run.task, count)
        figures = ours, random, reference, ours - reference
        measured |= dict(
            zip(("score", "random", "reference", "lead"), map(_mean, figures), strict=True)
        )
        measured["squared_error"] = *_mean(errors), float(np.median(errors))
    else:
        score = _evaluated(problem, jidad.load(folder, model), quick)
        if (random := read_record(f"suite_{name}_random")) is None:
            # Random designs have no trained posterior to propose draws, and need none.
            plain = dataclasses.replace(problem, evaluation=CONTRASTED)
            plain = problem if problem.subset else plain
            fixed = train(model, method="random", steps=5000 if problem.subset else 1)
            write_record(
                f"suite_{name}_random", random := {"score": _evaluated(plain, fixed, False)}
            )
        measured |= {"score": score, "random": random["score"], "reference": (problem.reference, 0)}
        measured["lead"] = score[0] - problem.reference, score[1]
    if coverage:
        anywhere = lambda key, design: model.design_space.sample(key, 1)[0]  # noqa: E731
        moves = {"own": None, "random": anywhere}
        each = {
            k: run.calibrate(experiments=coverage, draws=2048, move=m) for k, m in moves.items()
        }
        measured["coverage"] = {k: v.coverage() for k, v in each.items()} | {"count": coverage}
    write_record(label, measured)


def record_name(name: str, seed: int, quick: bool) -> str:
    return f"suite_{name}_{'quick_' * quick}seed{seed}"


def records(name: str, seeds: Sequence[int], quick: bool) -> list[dict[str, Any]]:
    return [record for seed in seeds if (record := read_record(record_name(name, seed, quick)))]


def rows(names: Sequence[str], seeds: Sequence[int], quick: bool) -> Iterator[list[Any]]:
    """The records as a table. Figures are nats ± a standard error."""
    yield ["Problem", "T", "Budget", "Kept", "Score", "Random", "Reference", "Lead, by seed"]
    for name in names:
        problem, found = PROBLEMS[name], records(name, seeds, quick)
        if not found:
            continue
        budget = f"{problem.steps:,} steps" if quick else f"{problem.minutes:g} min"
        kept = (re.findall(r"^Kept (?:the )?(\w+)", record["approach"]) for record in found)
        kept_text = ", ".join(sorted({(words or ["network"])[0] for words in kept}))
        first, digits = found[0], 3 if problem.slack < 0.05 else 2
        score = np.mean([record["score"][0] for record in found]), first["score"][1]
        *figures, reference = (
            _show(f, digits) for f in (score, first["random"], first["reference"])
        )
        leads = ", ".join(f"{record['lead'][0]:+.{digits}f}" for record in found)
        leads += f" ± {max(record['lead'][1] for record in found):.{digits}f}"
        yield [
            name,
            problem.horizon,
            budget,
            kept_text,
            *figures,
            f"{reference}, {problem.source}",
            leads,
        ]


def worst_case(names: Sequence[str], seeds: Sequence[int], quick: bool) -> str:
    """The run that is furthest below its reference, in units of its problem's slack."""
    leads = [(name, record["lead"][0]) for name in names for record in records(name, seeds, quick)]
    name, lead = min(leads, key=lambda pair: pair[1] / PROBLEMS[pair[0]].slack)
    return f"The worst case is {name}, at {lead:+.3f} nats from its reference."


def main(
    *,
    quick: bool = False,
    only: str = "",
    seeds: Annotated[list[int] | None, cyclopts.Parameter(consume_multiple=True)] = None,
    again: bool = False,
    coverage: int = 0,
) -> None:
    """Run the suite.

    Args:
        quick: Use small budgets of steps, two problems at a time, and fewer experiments.
        only: Run just the problems whose names match this regular expression.
        seeds: Those to train with; by default 1.
        again: Measure afresh, even where there is a record.
        coverage: Also check the 90% intervals on so many experiments, at the policy's designs and
            at random ones.
    """
    names, jobs = [name for name in PROBLEMS if re.search(only, name)], []
    if not names:
        raise SystemExit(f"No problem matches {only!r}. They are: {', '.join(PROBLEMS)}.")
    (RUNS / "suite").mkdir(parents=True, exist_ok=True)
    for seed in seeds or [1]:
        for name in names:
            record = read_record(label := record_name(name, seed, quick))
            if again:
                shutil.rmtree(RUNS / "suite" / label, ignore_errors=True)
            if again or record is None or (coverage and "coverage" not in record):
                jobs.append((name, seed, quick, coverage))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1 + quick, context, max_tasks_per_child=1) as pool:
        for job in [pool.submit(measure, *job) for job in jobs]:
            job.result()
    table = [list(map(str, row)) for row in rows(names, seeds or [1], quick)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)))
    print(worst_case(names, seeds or [1], quick))


def _evaluated(problem: Problem, run: jidad.Run, quick: bool) -> tuple[float, float]:
    how = dict(problem.evaluation or {})
    how["histories"] //= (8 if quick else 1) * (4 if run.policy.searches else 1)
    estimate = run.evaluate(**how, seed=_KEY)
    estimate = estimate.subsets[problem.subset] if problem.subset else estimate
    return estimate.lower, estimate.lower_se


def _mean(values: Any) -> tuple[float, float]:
    error = np.std(values, ddof=1) / math.sqrt(len(values)) if np.ndim(values) else 0.0
    return float(np.mean(values)), float(error)


def _show(figure: Any, digits: int) -> str:
    return f"{figure[0]:.{digits}f}" + f" ± {figure[1]:.{digits}f}" * bool(figure[1])


if __name__ == "__main__":
    cyclopts.run(main)
