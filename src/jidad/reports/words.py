"""What a report says: its tables, the verdicts of its checks, and its methods."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jidad import __version__
from jidad.analysis.marginals import Marginal, names_of
from jidad.bench import cells
from jidad.live.awaiting import AWAITED, WORD
from jidad.problem.columns import Column
from jidad.problem.supports import FEW
from jidad.reports.findings import Findings

REFERENCES = (
    "Ivanova, D. R., Foster, A., Kleinegesse, S., Gutmann, M. U. and Rainforth, T. (2021). "
    "Implicit deep adaptive design: policy-based experimental design without likelihoods. "
    "NeurIPS 34.",
    "Dawid, A. P. (1984). Statistical theory: the prequential approach. Journal of the Royal "
    "Statistical Society A 147, 278.",
    "Talts, S., Betancourt, M., Simpson, D., Vehtari, A. and Gelman, A. (2018). Validating "
    "Bayesian inference algorithms with simulation-based calibration. arXiv:1804.06788.",
)
_MOST_LISTED = 10


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


class Check(NamedTuple):
    subject: str
    verdict: Literal["passed", "doubt", "not checked"]
    text: str


def data(findings: Findings) -> Table:
    task, (rows, flags, *_) = findings.task, findings.account
    table, staged = _measurements(findings, rows), bool(task.stage_sizes)
    for step, (row, flag) in enumerate(zip(table.rows, flags, strict=True)):
        row[1:1] = [str(task.stages.index[step] + 1)] * staged
        row += ["outlier" * any(flag.outcomes)] * _has_outliers(findings)
    table.header[1:1] = ["Stage"] * staged
    table.header.extend(["Note"] * _has_outliers(findings))
    return table


def pilot(findings: Findings) -> Table:
    return _measurements(findings, list(findings.pilot))


def estimates(findings: Findings) -> Table:
    header = ["Quantity", "Prior median", "Prior 90% interval", "Mean", "SD", "90% interval"]
    rows = []
    for label, before, after in _marginals(findings):
        if not _is_listed(after.column):
            first = [_number(before.quantile(0.5)), _interval(before)] if before else ["", ""]
            rows.append(
                [label, *first, _number(after.mean, after.sd), _number(after.sd), _interval(after)]
            )
    return Table(header, rows)


def probabilities(findings: Findings) -> Table:
    rows = [
        [f"{label} = {value}", _percent(before.probabilities[i]) if before else "", _percent(share)]
        for label, before, after in _marginals(findings)
        if _is_listed(after.column)
        for i, (value, share) in enumerate(
            zip(names_of(after.column), after.probabilities, strict=True)
        )
    ]
    return Table(["Possibility", "Prior", "Posterior"], rows)


def checks(findings: Findings) -> list[Check]:
    cautions = [Check("Caution", "doubt", text) for text in findings.cautions]
    return [_misfit(findings), _outliers(findings), _calibration(findings), *cautions]


def methods(findings: Findings) -> str:
    task, account = findings.task, findings.account
    plan = f"{task.horizon} measurements"
    plan += f" in {len(task.stages)} stages" if task.stage_sizes else ""
    plan = f"up to {plan}, within a spend of {task.spend:g}" if task.spend else plan
    stated = "; ".join(f"{name}: {text}" for name, text in findings.stated.items())
    ranges = "; ".join(
        f"{label} {_interval(before)}"
        for label, before, _ in _marginals(findings)
        if before and not _is_listed(before.column)
    )
    pilot = " After the pilot, its" if len(findings.pilot) else " Its"
    prior = f"The prior was {stated}." if stated else "The prior was that of the saved run."
    prior += f"{pilot} 90% intervals were {ranges}." if ranges else ""
    followed = "Some designs were not those that it asked for. " * account.departed
    versions = ", ".join(f"{name} {version}" for name, version in findings.versions.items())
    return (
        f"The experiment was designed with jidad {__version__} [1], for {plan}, to gain the most "
        f"expected information about {task.target}. {prior} {findings.training} {followed}"
        f"The estimates are posterior means and central 90% credible intervals, from "
        f"{findings.posterior.source}. Each reading was compared with what the readings before it "
        f"predicted [2]{_calibrated(findings)}. The run was trained with {versions}."
    )


def described(prior: Any) -> dict[str, str]:
    """A prior as its user gave it, in a few words for each entry."""
    entries = prior if isinstance(prior, Mapping) else {"theta": prior}
    return {name: _distribution(entry) for name, entry in entries.items()}


def _distribution(given: Any) -> str:
    if isinstance(given, int | float | np.ndarray):
        return f"fixed at {_numbers(given)}"
    if hasattr(given, "dist") and hasattr(given, "kwds"):  # SciPy's
        name, named = given.dist.name, [("", value) for value in given.args] + [*given.kwds.items()]
    elif callable(given) and not hasattr(given, "sample"):
        return "drawn by a function"
    else:
        usual = "loc", "scale", "low", "high", "concentration", "rate", "probs"
        name = type(given).__name__
        named = [
            (key, getattr(given, key)) for key in usual if _is_small(getattr(given, key, None))
        ]
    return f"{name}({', '.join(f'{key}=' * bool(key) + _numbers(value) for key, value in named)})"


def _is_small(value: Any) -> bool:
    return hasattr(value, "shape") and math.prod(value.shape) <= _MOST_LISTED


def _numbers(value: Any) -> str:
    texts = [f"{x:.6g}" for x in np.ravel(np.asarray(value, float))[:_MOST_LISTED]]
    more = ", ..." * (np.size(value) > _MOST_LISTED)
    return f"[{', '.join(texts)}{more}]" if np.ndim(value) else texts[0]


def _calibrated(findings: Findings) -> str:
    done = not isinstance(findings.calibration, str)
    return ", and the posteriors were checked on simulated experiments [3]" * done


def _misfit(findings: Findings) -> Check:
    flags, columns = findings.account.flags, enumerate(findings.task.outcome_columns)
    if names := [column.name for i, column in columns if any(step.misfits[i] for step in flags)]:
        text = (
            f"The model cannot explain the readings of {', '.join(names)}. They stray from its "
            "predictions too steadily, or too widely, for chance, so the estimates may be wrong."
        )
        return Check("Fit", "doubt", text)
    if not findings.tests_fit:
        return Check("Fit", "not checked", "This run cannot test these readings as a whole.")
    text = "The readings show no shift, trend or scatter that the model cannot explain."
    return Check(
        "Fit", "passed", text + " So few could show only a gross fault." * (len(flags) < 10)
    )


def _has_outliers(findings: Findings) -> bool:
    return any(any(flag.outcomes) for flag in findings.account.flags)


def _outliers(findings: Findings) -> Check:
    steps = [str(i) for i, flag in enumerate(findings.account.flags, 1) if any(flag.outcomes)]
    if not steps:
        return Check("Outliers", "passed", "No reading is far from what those before it predicted.")
    listed = ", ".join(steps[:_MOST_LISTED]) + " and others" * bool(steps[_MOST_LISTED:])
    text = (
        f"The readings at step {listed} are far from what those before them predicted. They count "
        "in the estimates, so check them for a slip or a wrong unit."
    )
    return Check("Outliers", "doubt", text)


def _calibration(findings: Findings) -> Check:
    if isinstance(found := findings.calibration, str):
        return Check("Calibration", "not checked", found)
    count = max(map(len, found.ranks.values()))
    shares = found.coverage().values()
    held = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (min(shares), max(shares))))
    text = (
        f"In {count:,} simulated experiments with the policy's designs, the 90% intervals held the "
        f"truth in {held} of them, with a standard error of {math.sqrt(0.09 / count):.0%}."
    )
    if faults := ", ".join(f"{name} is {fault}" for name, fault in found.faults.items()):
        return Check("Calibration", "doubt", f"{text} Beyond chance, the posterior of {faults}.")
    return Check("Calibration", "passed", f"{text} That shows no fault.")


def _marginals(findings: Findings) -> Iterator[tuple[str, Marginal | None, Marginal]]:
    posterior = findings.posterior
    for column in posterior.columns:
        rival = posterior.condition(column.name)
        label = column.label + (f", if {rival} is true" if rival else "")
        yield label, findings.prior.get(column.name), posterior.marginal(column.name)


def _measurements(findings: Findings, rows: Sequence[np.ndarray]) -> Table:
    columns = findings.task.design_columns + findings.task.outcome_columns
    body = [[str(i), *map(_cell, row.tolist(), columns)] for i, row in enumerate(rows, 1)]
    return Table(["Step", *(column.label for column in columns)], body)


def _cell(value: float, column: Column) -> str:
    if value == AWAITED or math.isnan(value):
        return WORD if value == AWAITED else "lost"
    cell = cells.write(value, column)
    if isinstance(cell, str):
        return cell
    return f"{cell:.0f}" if cell % 1 == 0 and abs(cell) < 1e15 else f"{cell:.7g}"


def _is_listed(column: Column) -> bool:
    return bool(column.labels) or 0 < len(column.values) <= FEW


def _number(value: float, spread: float = math.inf) -> str:
    """To three digits, or to as many as it takes to show its spread."""
    if not math.isfinite(value):
        return "none"
    digits = (
        int(np.clip(2 + math.log10(abs(value) / spread), 3, 9)) if 0 < spread < abs(value) else 3
    )
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def _interval(marginal: Marginal) -> str:
    low, high = marginal.quantile(0.05), marginal.quantile(0.95)
    return " to ".join(_number(end, (high - low) / 3) for end in (low, high))


def _percent(share: float) -> str:
    if math.isnan(share):
        return "none"
    return "under 0.1%" if share < 0.001 else "over 99.9%" if share > 0.999 else f"{share:.1%}"
