"""The suite's records, as tables."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from defaults.catalogue import PROBLEMS, SEEDS
from defaults.runs import records
from harness.formats import Rows, span

_EC50_CHECKS = {
    "within": "EC50 within 20%",
    "within_by_exact": "The same, by the exact posterior",
    "within_by_series": "The same, for the 1:6 series",
    "covered": "Coverage of the EC50",
    "width": "Width of its interval, over the exact one",
    "width_within": "Intervals within 15% of the exact width",
}


def rows(names: Sequence[str], seeds: Sequence[int], quick: bool) -> Rows:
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


def coverage(names: Sequence[str], seeds: Sequence[int], quick: bool) -> Rows:
    """That of 90% intervals, as its range over the parameters and seeds."""
    yield ["Problem", "Seeds", "Experiments", "Own designs", "Random designs"]
    for name in names:
        if found := _checks("coverage", name, seeds, quick):
            shares = ([x for one in found for x in one[how].values()] for how in ("own", "random"))
            yield [name, len(found), _fewest(found), *map(span, shares)]


def errors(names: Sequence[str], seeds: Sequence[int], quick: bool) -> Rows:
    """The squared errors of posterior means."""
    yield ["Problem", "Parameter", "Experiments", "Mean squared error, by seed"]
    for name in names:
        found = _checks("errors", name, seeds, quick)
        for column in found[0]["squared"] if found else ():
            each = ("{:.2e} ± {:.1e}".format(*one["squared"][column]) for one in found)
            yield [name, column, _fewest(found), ", ".join(each)]


def ec50(names: Sequence[str], seeds: Sequence[int], quick: bool) -> Rows:
    """Live experiments on the plates, beside their exact posteriors."""
    yield ["Check", "Experiments", "Result, by seed"]
    found = _checks("ec50", "plates", seeds, quick) if "plates" in names else []
    for key, check in _EC50_CHECKS.items() if found else ():
        each = ", ".join(f"{one[key][0]:.1%}" for one in found)
        yield [check, _fewest(found), f"{each} ± {max(one[key][1] for one in found):.1%}"]


def _checks(check: str, name: str, seeds: Sequence[int], quick: bool) -> list[dict[str, Any]]:
    return [record[check] for record in records(name, seeds, quick) if check in record]


def _fewest(checks: list[dict[str, Any]]) -> str:
    return f"{min(check['count'] for check in checks):,}"


def worst_case(names: Sequence[str], seeds: Sequence[int], quick: bool) -> str:
    """The run that is furthest below its reference, in units of its problem's slack."""
    leads = [(name, record["lead"][0]) for name in names for record in records(name, seeds, quick)]
    name, lead = min(leads, key=lambda pair: pair[1] / PROBLEMS[pair[0]].slack)
    return f"The worst case is {name}, at {lead:+.3f} nats from its reference."


def _show(figure: Any, digits: int) -> str:
    return f"{figure[0]:.{digits}f}" + f" ± {figure[1]:.{digits}f}" * bool(figure[1])


OF_CHECKS = {"coverage": coverage, "errors": errors, "ec50": ec50}
TABLES = {
    name: functools.partial(table, list(PROBLEMS), SEEDS, False)
    for name, table in {"suite": rows, **OF_CHECKS}.items()
}
