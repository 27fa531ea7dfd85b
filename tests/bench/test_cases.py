"""The library, its exported Python file and the exported JavaScript read each value alike."""

import ast
import json
import math
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import pytest

from jidad.bench import faults, values
from jidad.export import web
from jidad.export.program import python_program
from jidad.problem.columns import Column

CASES = json.loads((Path(__file__).parent / "cases.json").read_text("utf-8"))
USUAL = {"unit": None, "labels": [], "values": [], "limits": [None, None], "whole": False}
COLUMNS = {
    name: USUAL | {"name": name, "low": None, "high": None} | described
    for name, described in CASES["columns"].items()
}
RANGE = [30, 150]
EXPECTED = [[case[-1] for case in CASES[kind]] for kind in ("readings", "weights")]

SCRIPT = """
import { readFileSync } from "node:fs";
import { cautions, read, Refusal } from "./policy.mjs";
const { cases, columns, range } = JSON.parse(readFileSync(0, "utf8"));
const form = [{ name: null, shape: [], size: 1 }];
const readings = cases.readings.map(([name, given]) => {
  try {
    const about = { outcome: [columns[name]], outcome_form: form, takes_lost: true };
    const [value] = read(about, "outcome", given);
    return Number.isNaN(value) ? "lost" : value;
  } catch (error) {
    if (error instanceof Refusal) return "refused";
    throw error;
  }
});
const about = { known: [{ ...columns.plain, low: 0 }], known_form: form, known_range: [range] };
const weights = cases.weights.map(([kg]) => cautions(about, read(about, "known", [kg])).length > 0);
console.log(JSON.stringify([readings, weights]));
"""


def results(names, column_of):
    def reading(described, given):
        column = column_of(described)
        try:
            (value,) = names["outcome_values"](given, {None: ()}, [column])
        except ValueError:
            return "refused"
        if names["outcome_fault"](column, value, described["whole"], True):
            return "refused"
        return "lost" if math.isnan(value) else value

    def warns(weight):
        with warnings.catch_warnings(record=True, action="always") as caught:
            given = {"plain": weight}, {"plain": ()}, [column_of(COLUMNS["plain"])]
            names["known_values"](*given, [RANGE], {})
        return bool(caught)

    return [
        [reading(COLUMNS[name], given) for name, given, _ in CASES["readings"]],
        [warns(weight) for weight, _ in CASES["weights"]],
    ]


def test_the_library():
    def column_of(described):
        lists = {key: tuple(described[key]) for key in ("labels", "values", "limits")}
        return Column(described["name"], least=described["low"], **lists)

    assert results(vars(faults) | vars(values), column_of) == EXPECTED


def test_the_exported_python_file():
    text, names = python_program(), {"__name__": "lab"}
    body = ast.parse(text, feature_version=(3, 8)).body
    defined = [one.name for one in body if isinstance(one, ast.FunctionDef | ast.ClassDef)]
    assert len(set(defined)) == len(defined) and b"from jidad." not in text
    exec(text, names)
    assert results(names, lambda described: names["_column"](described, "outcome")) == EXPECTED


def test_the_exported_javascript(tmp_path):
    if not (node := shutil.which("node")):
        (pytest.fail if os.environ.get("JIDAD_REQUIRE_BROWSER") else pytest.skip)("needs Node.js")
    (tmp_path / "policy.mjs").write_bytes(web.template("jidad_policy.js"))
    (tmp_path / "cases.mjs").write_text(SCRIPT)
    given = json.dumps({"cases": CASES, "columns": COLUMNS, "range": RANGE})
    output = subprocess.check_output([node, "cases.mjs"], input=given, cwd=tmp_path, text=True)
    assert json.loads(output) == EXPECTED
