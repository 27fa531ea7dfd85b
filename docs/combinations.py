"""The table in combinations.md, from what the library declares. Run this file to rewrite it."""

import re
from pathlib import Path

from jidad.analysis.estimators import ESTIMATORS
from jidad.analysis.fitting import FITTING
from jidad.methods.bounds import BOUNDS
from jidad.methods.catalogue import METHODS, use_of
from jidad.planning.pilots import PILOT
from jidad.problem.needs import EVERYTHING, Use
from jidad.rollouts.rules import ROLLOUT
from jidad.runs import actions

PAGE = Path(__file__).with_suffix(".md")

# What each feature keeps a problem from offering. The tests hold real problems to this.
WITHHELD = {
    "black box": {"jax", "likelihood", "gradient"},
    "state": {"independent steps"},
    "target": {"all of theta"},
    "known": set(),
    "rivals": {"gradient"},
    "limits": set(),
    "lost readings": set(),
    "listed designs": {"gradient"},
    "replanning": {"fresh start"},
    "export": set(),
}
# Further columns, for what a model may simply lack, and for how its experiments are arranged.
LACKING = {
    "no likelihood": {"likelihood"},
    "no density": {"density"},
    "tied known": {"separable"},
    "derived target": {"all of theta", "part of theta", "independent target"},
    "stages": {"single steps"},
    "spend": {"fixed length"},
}
# The features that are themselves something that is done with a run.
ACTIONS = {"replanning": actions.REPLAN, "export": actions.EXPORT}


def uses() -> dict[str, Use]:
    def training(method: str, bound: str) -> Use:
        return use_of(method, bound, BOUNDS[bound].needs if bound in BOUNDS else ())

    return {
        **{f'`method="{name}"`': training(name, one.bounds[0]) for name, one in METHODS.items()},
        **{f'`bound="{name}"`': training("idad", name) for name in METHODS["idad"].bounds},
        **{f'`estimator="{name}"`': one.use for name, one in ESTIMATORS.items()},
        "`evaluate`": actions.EVALUATE,
        "`evaluate` with a new network": FITTING,
        "`calibrate`": actions.CALIBRATE,
        "`forecast`": actions.FORECAST,
        "`pilot=`": PILOT,
        "`replan`": actions.REPLAN,
        "`export`": actions.EXPORT,
        "`rollout`, `objective`": ROLLOUT,
    }


def table() -> str:
    columns = {name: lacks for name, lacks in (WITHHELD | LACKING).items() if lacks}
    rows = [["", *map(str.capitalize, columns)], ["---"] * (1 + len(columns))]
    for name, use in uses().items():
        rows.append([name, *("no" if use.lacks(EVERYTHING - c) else "" for c in columns.values())])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def rewritten(page: str) -> str:
    return re.sub(r"(?s)(<!-- table -->\n).*?(\n<!-- end -->)", rf"\1\n{table()}\n\2", page)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text("utf-8")), "utf-8")
