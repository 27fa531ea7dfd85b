"""Rewrites the manual's tables from the records in benchmarks/results."""

import re

import defaults.tables
import features.tables
import paper.tables
import peers.tables
import speed.tables
import trust.tables
from defaults import figure
from harness.formats import Rows, markdown
from harness.records import ROOT, records

PAGES = [ROOT / "docs" / f"{name}.md" for name in ("results", "checks", "timings", "paper")]


def hardware() -> Rows:
    yield ["Device", "Records"]
    devices = [record["hardware"]["device"] for _, record in records("")]
    yield from ([device, devices.count(device)] for device in sorted(set(devices)))


def rewritten(page: str) -> str:
    """The page with each table that follows a `<!-- name -->` line made afresh."""
    tables = {"hardware": hardware}
    for group in defaults, features, paper, peers, speed, trust:
        tables |= group.tables.TABLES
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*", lambda m: f"<!-- {m[1]} -->\n{markdown(tables[m[1]]())}", page
    )


def main() -> None:
    """Rewrite the manual's tables, and its figure of the suite, from the records."""
    for page in PAGES:
        page.write_text(rewritten(page.read_text(encoding="utf-8")), encoding="utf-8")
    figure.draw().savefig(ROOT / "docs" / "suite.png")
