"""The manual's examples run, at a small budget, and its tables and names are current."""

import ast
import functools
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import jidad
from brevity import cut_budgets
from jidad import cli

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
# What a run may rightly say once its budget has been cut. Any other warning fails the test.
UNDERTRAINED = pytest.mark.filterwarnings(
    "ignore:.*(effective sample size|unlike those in training|is an outlier|The emulator fits"
    "|almost no):jidad.JidadWarning"
)


@pytest.fixture(autouse=True)
def small_budget(tmp_path, monkeypatch):
    pyplot.close("all")
    monkeypatch.chdir(tmp_path)
    cut_budgets(monkeypatch, 100)


@pytest.mark.slow
@UNDERTRAINED
@pytest.mark.parametrize(
    "path", [path for path, text in PAGES.items() if "```python" in text], ids=lambda p: p.name
)
def test_the_examples_run(path, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[path], re.DOTALL))
    exec(compile(code, path.name, "exec"), {"__name__": "example"})
    output = capsys.readouterr().out
    assert output and not re.search(r"\bnan\b", output)


@pytest.mark.slow
def test_the_pages_of_results_are_what_the_records_give():
    check = "from report import *\nfor p in PAGES: assert rewritten(t := p.read_text('utf-8')) == t"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT / "benchmarks", check=True)


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
            assert (path.parent / link).exists(), f"{path.name}: {link}"


def quoted():
    """Each page's name, with each piece of code in its prose."""
    for path, text in PAGES.items():
        prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
        yield from ((path.name, code) for code in re.findall(r"`([^`]+)`", prose))


SOURCE = ROOT / "src" / "jidad"


def test_the_paths_that_pages_name_exist():
    for page, code in quoted():
        for path in re.findall(r"(?<![\w/.:-])(\w+/[\w/.-]*)", code):
            first = path.partition("/")[0]
            homes = [home for home in (ROOT, SOURCE) if (home / first).is_dir()]
            if first != "runs" or path.endswith(".py"):  # which is also where examples save
                ours = (homes and first != "site") or path.endswith(".py")
                assert not ours or any((h / path).exists() for h in homes), f"{page}: {path}"


@functools.cache
def defined():
    """Every name that the source gives to anything."""
    names = set()
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names |= {getattr(node, part, None) for part in ("name", "id", "attr", "arg")}
    return names


def has(owner, name):
    fields = (getattr(base, "__annotations__", {}) for base in getattr(owner, "__mro__", ()))
    return hasattr(owner, name) or any(name in names for names in fields)


def test_the_attributes_that_pages_name_exist(run):
    live = run.start()
    owners = {name: getattr(jidad, name) for name in jidad.__all__}
    owners |= {"jidad": jidad, "nn": jidad.networks, "run": run, "batch": jidad.Batch}
    owners |= {"experiment": live, "posterior": jidad.Posterior, "networks": run.networks}
    owners |= {m.name: m.name for m in pkgutil.iter_modules([SOURCE]) if m.name not in owners}
    for page, code in quoted():
        for first, rest in re.findall(r"(?<![\w./-])(\w+)((?:\.\w+)+)", code):
            if first in owners and not re.search(r"\.(py|json|onnx|md|csv)$", rest):
                owner, (*inner, last) = owners[first], rest.split(".")[1:]
                if isinstance(owner, str):
                    owner = pkgutil.resolve_name(f"jidad.{owner}")
                assert has(functools.reduce(getattr, inner, owner), last), f"{page}: {code}"


def test_the_parts_that_tables_list_exist():
    composing, architecture = (
        PAGES[ROOT / "docs" / f"{n}.md"] for n in ("composing", "architecture")
    )
    rows = composing.partition("| Part | Holds |")[2].partition("\n\n")[0]
    parts = re.findall(r"`(\w+)", "".join(re.findall(r"(?m)^\|[^|]*", rows)))
    assert parts and [part for part in parts if not has(jidad.Batch, part)] == []
    homes = re.findall(r"(?m)^\| `(\w+)` \| `([\w/]+\.py)`", architecture)
    assert homes and all(
        f"class {name}" in (SOURCE / path).read_text("utf-8") for name, path in homes
    )
    names = re.findall(r"`([A-Z_]\w+)`", architecture)
    assert set(names) <= defined()


def test_every_page_is_in_the_readme_and_the_rendered_manual():
    navigation = (ROOT / "mkdocs.yml").read_text("utf-8")
    for path in ROOT.glob("docs/*.md"):
        assert f"(docs/{path.name})" in PAGES[ROOT / "README.md"]
        assert f": {path.name}\n" in navigation


def test_the_reference_lists_every_public_name():
    for module in (jidad, jidad.bounds, jidad.gradients, jidad.models, jidad.plots):
        for name in module.__all__:
            assert getattr(module, name) and f"`{name}`" in PAGES[ROOT / "docs" / "reference.md"]


def test_the_reference_lists_every_command():
    commands = [name for name in cli.app if not name.startswith("-")]
    assert "train" in commands
    for name in commands:
        assert f"| `jidad {name} " in PAGES[ROOT / "docs" / "reference.md"]


@pytest.mark.slow
@UNDERTRAINED
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run_and_are_stored_with_figures(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert any("image/png" in output.get("data", {}) for c in cells for output in c["outputs"])
    code = "\n".join("".join(cell["source"]) for cell in cells).replace("100_000", "2000")
    exec(compile(code, path.name, "exec"), {"__name__": "notebook"})
    assert pyplot.get_fignums()
