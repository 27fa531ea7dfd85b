"""A posterior as `jidad infer` prints it: in tables, or as JSON."""

import math
from collections.abc import Mapping
from typing import Any

import jidad
from jidad.cli.output import show, show_table

Summary = dict[str, Any]


def summarise(
    live: "jidad.Experiment", posterior: "jidad.Posterior", probability: float
) -> Summary:
    """Plain data, in which a figure that does not exist is `None`."""
    from jidad.problem.supports import FEW  # late, so that --help does without JAX

    mean, sd, intervals = posterior.mean(), posterior.sd(), posterior.intervals(probability)
    parameters: dict[str, Summary] = {}
    for column in posterior.columns:
        name = column.name
        entry: Summary = {
            "mean": _finite(mean[name]),
            "sd": _finite(sd[name]),
            "interval": list(map(_finite, intervals[name])),
            "unit": column.unit,
        }
        parameters[name] = entry
        if column.labels or 0 < len(column.values) <= FEW:
            shares = posterior.probabilities(name).items()
            entry["probabilities"] = {str(value): _finite(share) for value, share in shares}
        if column.given:
            entry["given"] = posterior.condition(name)
    return {
        "steps": live.step - 1,
        **({"awaited": len(live.awaited)} if live.awaited else {}),
        "probability": probability,
        "source": posterior.source,
        "effective_sample_size": posterior.effective_sample_size,
        "unusual": live.unusual,
        "misfits": live.misfits,
        **({"known": live.known} if live.known else {}),
        "parameters": parameters,
    }


def show_summary(summary: Summary, horizon: int) -> None:
    ends = [f"{100 * (1 + sign * summary['probability']) / 2:g}%" for sign in (-1, 1)]
    title, entries = f"After {summary['steps']} of {horizon} steps", summary["parameters"].items()
    rows = [
        (_label(name, entry), entry["mean"], entry["sd"], *entry["interval"])
        for name, entry in entries
        if "probabilities" not in entry
    ]
    shares = [pair for name, entry in entries for pair in _shares(name, entry).items()]
    if rows:
        show_table([title, "mean", "sd", *ends], rows)
    if shares:
        show_table(["" if rows else title, "probability"], shares)
    size = summary["effective_sample_size"]
    quality = "" if size is None else f"; effective sample size {size:,.0f}"
    show(f"From {summary['source']}{quality}.")
    if count := summary.get("awaited"):
        show(f"{count} result(s) are awaited, and do not count yet.")
    if names := ", ".join(summary["misfits"]):
        show(f"Unusual: the model cannot explain the readings of {names} as a whole.")
    elif summary["unusual"]:
        show("Unusual: some designs or readings are unlike the model's; see the warnings.")


def show_subjects(by: str, summaries: Mapping[str, Summary]) -> None:
    """One row for each subject."""
    rows = []
    for subject, summary in summaries.items():
        figures = [("steps", summary["steps"])]
        for name, entry in summary["parameters"].items():
            moments = [(_label(name, entry), entry["mean"]), ("sd", entry["sd"])]
            figures += _shares(name, entry).items() or moments
        rows.append([(by, subject), *figures, ("unusual", "yes" if summary["unusual"] else "no")])
    show_table([name for name, _ in rows[0]], [[value for _, value in row] for row in rows])
    show(f"From {'; or '.join(dict.fromkeys(s['source'] for s in summaries.values()))}.")


def _label(name: str, entry: Summary) -> str:
    unit = f" ({entry['unit']})" if entry["unit"] else ""
    return name + unit + (f" if {entry['given']}" if "given" in entry else "")


def _shares(name: str, entry: Summary) -> dict[str, float | None]:
    shares = entry.get("probabilities", {}).items()
    return {_label(f"{name} = {value}", entry): share for value, share in shares}


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
