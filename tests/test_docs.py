"""The manual's examples run, at a small budget, and its tables and names are current."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jidad
from toys import TINY

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(effective sample size|unlike anything):jidad.JidadWarning")
@pytest.mark.parametrize(
    "path", [path for path, text in PAGES.items() if "```python" in text], ids=lambda p: p.name
)
def test_the_examples_run(path, tmp_path, monkeypatch, capsys):
    def briefly(model, horizon, minutes, train=jidad.train, **options):
        return train(model, horizon, steps=100, recipe=TINY, progress=False, **options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jidad, "train", briefly)
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[path], re.DOTALL))
    exec(compile(code, path.name, "exec"), {"__name__": "example"})
    output = capsys.readouterr().out
    assert output and not re.search(r"\bnan\b", output)


@pytest.mark.slow
def test_the_results_page_is_what_the_records_give():
    check = "from report import *; page = PAGE.read_text('utf-8'); assert rewritten(page) == page"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT / "benchmarks", check=True)


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
            assert (path.parent / link).exists(), f"{path.name}: {link}"


def test_the_reference_lists_every_public_name():
    for module in (jidad, jidad.bounds, jidad.models, jidad.plots):
        for name in module.__all__:
            assert getattr(module, name) and f"`{name}`" in PAGES[ROOT / "docs" / "reference.md"]
