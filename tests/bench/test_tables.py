"""The bench page reads each table as the library does, or refuses it; and so with what it saves."""

import dataclasses
import json
import math
import os
import re
import shutil
import subprocess
from pathlib import Path

import jax
import pytest

import jidad
from jidad.export import web
from jidad.export.manifest import describe
from jidad.export.steps import Steps
from jidad.live.awaiting import is_awaited
from jidad.live.files.layout import View
from jidad.live.files.reading import read_table
from lines import untrained
from toys import bump

pytestmark = pytest.mark.slow
CASES = json.loads((Path(__file__).parent / "cases.json").read_text("utf-8"))["tables"]

SCRIPT = """
import { readFileSync } from "node:fs";
import { read, Refusal } from "./policy.mjs";
import { readTable, writeTable } from "./table.mjs";
const results = JSON.parse(readFileSync(0, "utf8")).map(([about, text]) => {
  try {
    const { sheet } = readTable(about, new TextEncoder().encode(text));
    const value = (cells) => read(about, "outcome", cells)[0] || "lost"; // no case has a 0
    const row = (step) => [+step.design, step.state === "told" ? value(step.outcome) : step.state];
    return [sheet.steps.map(row), writeTable(about, sheet)];
  } catch (error) {
    if (error instanceof Refusal) return ["refused", null];
    throw error;
  }
});
console.log(JSON.stringify(results));
"""


@pytest.fixture(scope="module")
def runs():
    model = dataclasses.replace(bump, limits={"level": (0.1, None)}, log_likelihood=None)
    return {"plain": untrained(model, 4), "staged": untrained(model, 4, stages=2)}


def by_library(run, text):
    try:
        table = read_table(text.encode(), Path("table.csv"), run.task, View())
    except jidad.JidadError:
        return "refused"
    rows = [
        [row[0], "awaited" if is_awaited(row) else "lost" if math.isnan(row[1]) else row[1]]
        for row in table.rows.values()
    ]
    return rows + ([[table.in_hand[0], "next"]] if table.pending else [])


def test_the_page_and_the_library_agree(runs, tmp_path):
    if not (node := shutil.which("node")):
        (pytest.fail if os.environ.get("JIDAD_REQUIRE_BROWSER") else pytest.skip)("needs Node.js")
    for name, file in web.MODULES.items():
        code = re.sub(r'"jidad/(\w+)"', r'"./\1.mjs"', web.template(file).decode())
        (tmp_path / f"{Path(name).name}.mjs").write_text(code, "utf-8")
    (tmp_path / "cases.mjs").write_text(SCRIPT)
    abouts = {
        name: describe(Steps(run.networks, run._contents.reference, jax.random.key(0)), "", None)
        for name, run in runs.items()
    }
    given = json.dumps([[abouts[kind], text] for kind, text, *_ in CASES])
    output = subprocess.check_output([node, "cases.mjs"], input=given, cwd=tmp_path, text=True)
    for (kind, text, rows, *stricter), (read, saved) in zip(CASES, json.loads(output), strict=True):
        assert by_library(runs[kind], text) == rows, text
        assert read == ("refused" if stricter else rows), text
        assert saved is None or by_library(runs[kind], saved) == rows, text
