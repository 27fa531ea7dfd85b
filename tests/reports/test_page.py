import html
import re

import pytest

import jidad
import toys

ODD = '<script>alert("$\\x{$")</script>'


def text_of(path):
    return html.unescape(re.sub(r"<[^>]+>", " ", path.read_text("utf-8")))


def test_the_page_has_the_exact_estimates_and_needs_no_other_file(run, tmp_path):
    history = jidad.History([3.0, 2.0], [2.5, 1.25])
    path = run.start(history).report(tmp_path / "r.html", title=ODD, experiments=20)
    page, text = path.read_text("utf-8"), text_of(path)
    assert "<script" not in page and ODD in text
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    cells = re.search(r"slope +(\S+) +(\S+) to (\S+) +(\S+) +(\S+)", text).groups()
    expected = [0, -1.645, 1.645, *toys.exact_posterior(*history)]
    assert list(map(float, cells)) == pytest.approx(expected, abs=0.04)
    for words in "Normal(loc=0, scale=1)", "seed 0", "1.25", "In 20 simulated", "Outliers: passed":
        assert words in text


@pytest.mark.filterwarnings("ignore::jidad.JidadWarning")
def test_a_run_without_its_model_says_what_it_could_not_check(saved, tmp_path):
    experiment = jidad.load(saved).start(jidad.History([3.0, 3.0], [2.0, 40.0]))
    text = text_of(experiment.report(tmp_path / "r.html"))
    for words in "Calibration: not checked", "Outliers: doubt", "at step 2", "Read the checks":
        assert words in text


def test_what_cannot_be_reported_is_refused_and_nothing_is_replaced(run, tmp_path):
    (table := tmp_path / "history.csv").write_text("time,level\n3,1\n")
    with pytest.raises(jidad.JidadError, match=r"Give an \.html"):
        run.start(table).report(table)
    with pytest.raises(jidad.JidadError, match="no outcome yet"):
        run.start().report(tmp_path / "r.html")
    assert list(tmp_path.iterdir()) == [table] and table.read_text() == "time,level\n3,1\n"
