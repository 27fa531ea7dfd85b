"""Trains the defaults on every problem of the suite, and prints each beside its baselines.

    python benchmarks/suite.py [--quick] [--only TEXT] [--seeds 1 2 3] [--again]
                               [--coverage N] [--errors N] [--ec50 N]

A default changes only if the worst case here does not get worse. Each run has a process of its
own, so that its budget includes compilation, and a run that has a record is not made again.
"""

import dataclasses
import functools
import itertools
import math
import multiprocessing
import operator
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import cyclopts
import jax
import jax.numpy as jnp
import numpy as np
import plates
from exact_greedy import ExactGreedy
from jax.scipy.special import xlogy
from suite_problems import CONTRASTED, PROBLEMS, Grid, Problem, candidates

import jidad
from harness import RESULTS, RUNS, peak_gigabytes, read_record, write_record
from jidad.analysis.calibration import simulated_posteriors
from jidad.analysis.inference import Inference
from jidad.networks import Policy, RandomPolicy
from jidad.problem.likelihoods import log_likelihoods
from jidad.problem.purses import counted
from jidad.rollouts.scan import simulate_in_parts, trajectory
from jidad.runtime.compiling import ONE_CORE, jit
from jidad.runtime.threads import in_parts

_PART = 32  # experiments that one core takes at a time
_KEY = 2026  # of the experiments, which every policy and seed shares, and no training uses


def gains(problem: Problem, model: jidad.Model, policy: Policy, count: int) -> np.ndarray:
    """For each experiment, the divergence of the posterior from the prior.

    The truth is one of the draws. So the mean is sPCE, a lower bound, with less noise than usual.
    """
    if problem.judge:
        return np.array([problem.judge(policy.task, h) for _, h in played(model, policy, count)])

    def one(policy: Policy, key: jax.Array) -> jax.Array:
        path = trajectory(key, model, policy, problem.horizon)
        others = model.sample_thetas(jax.random.key(_KEY + 1), problem.draws - 1)
        thetas = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), path.theta, others)
        steps = counted(policy.task, path.history.designs).sum() if policy.task.spend else None
        weights = jax.nn.softmax(log_likelihoods(model, path.history, thetas, None, steps))
        prior = jnp.full(problem.draws, 1 / problem.draws)
        if problem.target:
            groups = jax.nn.one_hot(thetas[problem.target], 2)
            weights, prior = weights @ groups, prior @ groups
        return xlogy(weights, weights / prior).sum()

    keys = jax.random.split(jax.random.key(_KEY), (count // _PART, _PART))
    program = jit(jax.vmap(one, (None, 0)), options=ONE_CORE)
    return np.concatenate(in_parts(program, [(policy, part) for part in keys])).astype(float)


def played(model: jidad.Model, policy: Policy, count: int) -> Iterator[tuple[Any, jidad.History]]:
    """The theta and the history of each of some experiments."""
    sample = simulate_in_parts(jax.random.key(_KEY), model, policy, count)[:2]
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


def measure(name: str, seed: int, quick: bool, wanted: dict[str, int]) -> None:
    """Trains or resumes a run, and records its score and the `wanted` checks of its posteriors."""
    problem, label = PROBLEMS[name], record_name(name, seed, quick)
    model, folder = problem.make(), RUNS / "suite" / label
    budget = {"steps": problem.steps} if quick else {"minutes": problem.minutes}
    options = {"seed": seed, "target": problem.target and [problem.target], "progress": False}
    options |= problem.options
    blind = dataclasses.replace(model, log_likelihood=None)
    measured = read_record(label) if folder.exists() else None
    with warnings.catch_warnings(record=True) as caught:
        run = jidad.train(blind, problem.horizon, **budget, **options, out=folder, resume=True)
    if measured is None:
        measured = {"budget": budget, "steps": run.steps, "seconds": round(run.seconds, 1)}
        measured |= {"peak_gigabytes": peak_gigabytes(), "approach": run.approach}
        measured["warnings"] = [str(warning.message) for warning in caught]
        write_record(label, measured := measured | scores(name, model, run, folder, quick))
    for check, count in lacking(measured, wanted).items():
        measured[check] = CHECKS[check](run, count) | {"count": count}
        write_record(label, measured)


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
        return dict(zip(names, map(_mean, figures), strict=True))
    score = _evaluated(problem, jidad.load(folder, model), quick)
    if (record := read_record(f"suite_{name}_random")) is None:
        # Random designs have no trained posterior to propose draws, and need none.
        plain = problem if problem.subset else dataclasses.replace(problem, evaluation=CONTRASTED)
        steps = 5000 if problem.subset else 1
        fixed = jidad.train(model, problem.horizon, method="random", steps=steps, progress=False)
        write_record(f"suite_{name}_random", record := {"score": _evaluated(plain, fixed, False)})
    figures = {"score": score, "random": record["score"], "reference": (problem.reference, 0)}
    return figures | {"lead": (score[0] - problem.reference, score[1])}


def coverage_of(run: jidad.Run, count: int) -> dict[str, Any]:
    """That of 90% intervals, at the policy's own designs and at random ones."""

    def anywhere(key: jax.Array, design: jax.Array) -> jax.Array:
        return run.task.design_space.sample(key, 1)[0]

    calibrate = functools.partial(run.calibrate, experiments=count, draws=2048, seed=_KEY)
    return {"own": calibrate().coverage(), "random": calibrate(move=anywhere).coverage()}


def errors_of(run: jidad.Run, count: int) -> dict[str, Any]:
    """For each parameter, the squared error of the run's own posterior mean: mean, se, median."""
    contents = run._contents
    by_belief = run._record.standings and run._record.standings.prefers_likelihood(False, False)
    how = Inference.best(contents.problem, run.networks, run.bound, True, bool(by_belief))
    cases = simulated_posteriors(jax.random.key(_KEY), how, run.networks, count, run.horizon, 2048)
    table = [{n: (m.mean - truths[n]) ** 2 for n, m in found.items()} for truths, found in cases]
    squares = {name: np.array([row[name] for row in table]) for name in table[0]}
    squares = {name: values[~np.isnan(values)] for name, values in squares.items()}
    return {"squared": {n: (*_mean(v), float(np.median(v))) for n, v in squares.items()}}


def ec50_of(run: jidad.Run, count: int) -> dict[str, Any]:
    """How often a live EC50 is within 20%, and how its intervals compare with exact ones.

    Each plate's wells are told in a random order.
    """
    random, stages, rows = np.random.default_rng(_KEY), run.task.stages.index, []
    series = played(run.model, plates.Series(run.task), count)
    for (theta, history), (_, usual) in zip(
        played(run.model, run.policy, count), series, strict=True
    ):
        order = np.lexsort([random.random(len(stages)), stages])
        found = run.start(jidad.History(*(part[order] for part in history))).posterior(draws=4096)
        (low, high), (mean, *ends) = found.intervals()["ec50"], plates.summary(run.task, history)
        means = found.mean()["ec50"], mean, plates.summary(run.task, usual)[0]
        close = abs(np.array(means) / theta["ec50"] - 1) < 0.2
        rows.append(
            [*close, low < theta["ec50"] < high, np.log(high / low) / np.log(ends[1] / ends[0])]
        )
    names = "within", "within_by_exact", "within_by_series", "covered", "width"
    columns = dict(zip(names, np.array(rows).T, strict=True))
    columns["width_within"] = abs(columns["width"] - 1) < 0.15
    return {name: _mean(column) for name, column in columns.items()}


CHECKS = {"coverage": coverage_of, "errors": errors_of, "ec50": ec50_of}
_EC50_CHECKS = {
    "within": "EC50 within 20%",
    "within_by_exact": "The same, by the exact posterior",
    "within_by_series": "The same, for the 1:6 series",
    "covered": "Coverage of the EC50",
    "width": "Width of its interval, over the exact one",
    "width_within": "Intervals within 15% of the exact width",
}


def lacking(record: dict[str, Any], wanted: dict[str, int]) -> dict[str, int]:
    """The checks that a record does not have on so many experiments."""
    return {c: count for c, count in wanted.items() if count > record.get(c, {}).get("count", 0)}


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


def check_rows(names: Sequence[str], seeds: Sequence[int], quick: bool) -> Iterator[list[Any]]:
    """The checks of the posteriors, as a table. Coverage is its range over the parameters."""
    yield ["Problem", "Seed", "Check", "Experiments", "Result"]
    for name, seed in itertools.product(names, seeds):
        record = read_record(record_name(name, seed, quick)) or {}
        for designs in ("own", "random") if (coverage := record.get("coverage")) else ():
            shares, count = coverage[designs].values(), coverage["count"]
            ends = " to ".join(dict.fromkeys(f"{end:.1%}" for end in (min(shares), max(shares))))
            result = f"{ends} ± {math.sqrt(0.09 / count):.1%}"
            yield [name, seed, f"Coverage, {designs} designs", f"{count:,}", result]
        for key, check in _EC50_CHECKS.items() if (ec50 := record.get("ec50")) else ():
            yield [name, seed, check, f"{ec50['count']:,}", "{:.1%} ± {:.1%}".format(*ec50[key])]
        errors = record.get("errors", {})
        for column, (mean, error, median) in errors.get("squared", {}).items():
            result = f"{mean:.2e} ± {error:.1e}; median {median:.1e}"
            yield [name, seed, f"Squared error of {column}", f"{errors['count']:,}", result]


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
    errors: int = 0,
    ec50: int = 0,
) -> None:
    """Run the suite.

    Args:
        quick: Use small budgets of steps, two problems at a time, and fewer experiments.
        only: Run just the problems whose names match this regular expression.
        seeds: Those to train with; by default 1.
        again: Measure afresh, even where there is a record.
        coverage: Also check the 90% intervals on so many experiments, at the policy's designs and
            at random ones.
        errors: Also find the squared error of the posterior mean, on so many experiments.
        ec50: For "plates", also set so many live experiments beside their exact posteriors.
    """
    names, jobs = [name for name in PROBLEMS if re.search(only, name)], []
    if not names:
        raise SystemExit(f"No problem matches {only!r}. They are: {', '.join(PROBLEMS)}.")
    (RUNS / "suite").mkdir(parents=True, exist_ok=True)
    for seed in seeds or [1]:
        for name in names:
            wanted = {"coverage": coverage, "errors": errors, "ec50": ec50 * (name == "plates")}
            record = read_record(label := record_name(name, seed, quick))
            if again:
                shutil.rmtree(RUNS / "suite" / label, ignore_errors=True)
                (RESULTS / f"{label}.json").unlink(missing_ok=True)
            if again or record is None or lacking(record, wanted):
                jobs.append((name, seed, quick, wanted))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1 + quick, context, max_tasks_per_child=1) as pool:
        for job in [pool.submit(measure, *job) for job in jobs]:
            job.result()
    for make in (rows, check_rows) if coverage or errors or ec50 else (rows,):
        table = [list(map(str, row)) for row in make(names, seeds or [1], quick)]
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
