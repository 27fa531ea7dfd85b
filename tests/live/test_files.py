import csv
import dataclasses
import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import jidad
from jidad.live.files import View, read_file, recording
from jidad.problem.columns import Column
from toys import bump


@pytest.fixture(scope="module")
def task():
    task, space = jidad.check(bump, 2).task, jidad.IncreasingTimes(0, 5000)
    return dataclasses.replace(task, horizon=4, design_space=space, marks_lost=True)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "history é.csv"


def table_of(content, path, task, **view):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_file(path, task, View(**view))


def read(*given, **view):
    return [row.tolist() for row in table_of(*given, **view).rows.values()]


def add(path, task, *rows, **view):
    with recording(path, task, View(**view)) as journal:
        for row in rows:
            before = list(journal.table.rows.values())
            journal.put(before, len(before), np.array(row, float), {})


def undo(path, task, **view):
    with recording(path, task, View(**view)) as journal:
        before = list(journal.table.rows.values())
        journal.put(before, len(before) - 1, None, {})


def with_outcome(task, *name, **details):
    return dataclasses.replace(task, outcome_columns=(Column(*name or ["level"], **details),))


def written(fill):
    """A workbook from XlsxWriter, with a header and one step, and whatever `fill` adds."""
    with xlsxwriter.Workbook(content := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "level"])
        sheet.write_row(1, 0, [1, 2])
        fill(book, sheet)
    return content.getvalue()


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


steps = st.lists(
    st.tuples(st.floats(0.5, 4000), st.floats(-1e30, 1e30)),
    max_size=4,
    unique_by=lambda row: round(row[0], -1),
).map(lambda rows: [[round(time, -1) + 0.25, level] for time, level in sorted(rows)])


@settings(max_examples=150)
@given(
    values=steps,
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from(
        [("time", "level"), (" TIME (H)", "Level [mg/l] "), ("Time (hours)", "LEVEL (MG/L)")]
    ),
    order=st.permutations(range(4)),
    title=st.sampled_from([[], [["Étude, time; 2"], []], [["sep=;"]]]),
    note=st.text('aé,;"\n\t 1', max_size=5),
    ruled=st.booleans(),
    unterminated=st.booleans(),
)
def test_a_history_reads_alike_however_it_was_saved_and_can_be_added_to(
    task, path, values, marks, encoding, newline, header, order, title, note, ruled, unterminated
):
    def cell(value):
        return value if marks == "xlsx" else repr(value).replace(".", marks[1])

    values = [[time, float(f"{level:.12g}")] for time, level in values]
    rows = [[*header, "notes", "n°"], *([*map(cell, row), note, 1] for row in values[:-1])]
    rows = title + [line for row in rows for line in [[row[i] for i in order], *[[""] * 4] * ruled]]
    if marks == "xlsx":
        content = workbook([["a cover sheet"]], rows)
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=marks[0], lineterminator="\r\n").writerows(rows)
        content = (
            text.getvalue()
            .replace("\r\n", newline)
            .removesuffix(newline * unterminated)
            .encode(encoding)
        )
    assert read(content, path, task) == values[:-1]

    add(path, task, *values[-1:])
    np.testing.assert_allclose(read(None, path, task), values, rtol=1e-7)
    assert marks == "xlsx" or path.read_bytes().startswith(content)
    if values:
        undo(path, task)
        assert read(None, path, task) == values[:-1]


words = st.lists(st.sampled_from([*"()[]Aµ/ ,;\"'=#+-%_1\n", "log", "mM"]), min_size=1, max_size=6)
names = words.map("".join).filter(str.strip)


@settings(max_examples=120)
@given(
    name=names,
    unit=st.none() | names,
    labels=st.just([])
    | st.lists(names | st.just("NA"), min_size=2, max_size=3, unique_by=str.strip),
    value=st.floats(-1e30, 1e30) | st.just(np.nan),
    suffix=st.sampled_from([".csv", ".csv", ".tsv", ".xlsx"]),
)
def test_whatever_is_written_reads_back(task, path, name, unit, labels, value, suffix):
    codes = tuple(map(float, range(len(labels))))
    task = with_outcome(task, name, unit, labels=tuple(labels), values=codes)
    (path := path.with_suffix(suffix)).unlink(missing_ok=True)
    rows = [[1, value // 1 % len(labels) if labels else value], [2, 1]]
    add(path, task, *rows)
    np.testing.assert_allclose(read(None, path, task), rows, rtol=1e-7, atol=1e-44)


def test_a_name_with_brackets_is_not_another_name_with_a_unit(task, path):
    task = dataclasses.replace(with_outcome(task, "log(t)", "V"), design_columns=(Column("log"),))
    assert (
        read("log(t),log\n2,1\n", path, task)
        == read("log(t) [V],log\n2,1\n", path, task)
        == [[1, 2]]
    )


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("time,level,MDV\n1,2,0\n3,0,1\n", "row 3 (MDV is 1)"),
        ("#ID,EVID,time,level\n7,1,0,.\n7,0,1,2\n", "row 2 (EVID is 1)"),
        ("ID,time,level\n1,1,2\n#1,3,9\n", "row 3 (commented out)"),
        ("time,level\n#0.5,9\n1,2\n# late, by a bit, sorry\n", "row 2 (commented out)."),
        ("C,time,level\n.,1,2\nC,3,9\n", "row 3 (commented out)"),
        ("time,level,Exclude\n1,2,no\n3,9,x\n", "row 3 (Exclude is x)"),
        ("sample,time,level\na,1,2\nTotal,1,2\n", "row 3 (a summary)"),
        ("sample,time,level\n#1,1,2\n", "all of them count"),
        (
            written(
                lambda b, s: (s.write_row(2, 0, [3, 9]), s.set_row(2, None, None, {"hidden": 1}))
            ),
            "row 3 (hidden)",
        ),
        (
            written(lambda b, s: s.write_row(2, 0, [3, 9], b.add_format({"font_strikeout": 1}))),
            "row 3 (struck out)",
        ),
        (
            written(
                lambda b, _: (
                    (s := b.add_worksheet("old")).write_row(0, 0, ["time", "level"]),
                    s.write_row(1, 0, [3, 9]),
                    s.hide(),
                )
            ),
            "hidden sheet 'old'",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_rows_that_are_marked_are_skipped_by_name(task, path, content, note):
    assert read(content, path, task) == [[1, 2]]
    assert note in " ".join(table_of(None, path, task).notes)
    add(path, task, [4, 5])
    assert read(None, path, task) == [[1, 2], [4, 5]]


def test_subjects_are_kept_apart_unless_they_are_pooled_on_purpose(task, path):
    content, columns = "ID,TIME,DV\n1,1,2\n,2,3\n2,4,5\n", {"DV": "level"}
    with pytest.raises(jidad.JidadError, match="row 4: ID changes from 1 to 2"):
        read(content, path, task, columns=columns)
    assert len(read(content, path, task, columns=columns | {"ID": None})) == 3
    add(path, task, [3, 7], columns=columns, subject=1)
    assert read(None, path, task, columns=columns, subject=1) == [[1, 2], [2, 3], [3, 7]]
    assert read(None, path, task, columns=columns, subject="2") == [[4, 5]]
    undo(path, task, columns=columns, subject=1)
    assert path.read_text() == content
    assert len(read("id,time,level\n1,1,2\n2,2,2\n3,3,2\n", path, task)) == 3


def test_an_empty_outcome_is_awaited_in_the_last_row_and_lost_elsewhere(task, path):
    table = table_of("time,level,note\n1,,spilt\n2,5,\n3,,due\n", path, task)
    np.testing.assert_array_equal(list(table.rows.values()), [[1, np.nan], [2, 5]])
    assert len(table.notes) == 1 and "row 2, column level: it is empty" in table.notes[0]
    add(path, task, [3.5, 7])
    assert path.read_text().endswith("1,,spilt\n2,5,\n3.5,7,due\n")
    undo(path, task)
    assert path.read_text().endswith("1,,spilt\n2,5,\n,,due\n")
    with pytest.raises(jidad.JidadError, match=r"row 2, column level: .*not trained with lost"):
        read(None, path, dataclasses.replace(task, marks_lost=False))
    undo(path, task)  # a lost row that becomes the last must not turn into an awaited one
    assert "\n1,NA,spilt\n" in path.read_text()


def test_censored_readings_count_as_the_limit_and_are_kept_as_text(task, path):
    task = with_outcome(task, limits=(0.5, 100.0))
    content = "time;level;CENS\n1;< 0,5;\n2;BLQ;0\n3;-1;\n4;7;-1\n"
    assert read(content, path, task) == [[1, 0.5], [2, 0.5], [3, 0.5], [4, 100]]
    with pytest.raises(jidad.JidadError, match=r"row 2, column level: '<1' disagrees .* 0\.5"):
        read("time,level\n1,<1\n", path, task)
    path.unlink()
    add(path, task, [1, 0.5], [2, 100])
    assert path.read_text() == "time (h),level\n1,<0.5\n2,>100\n"


def test_answers_and_labels_are_read_and_other_codes_refused(task, path):
    binary = with_outcome(task, values=(0.0, 1.0))
    assert read("time,level\n1,Yes\n2,n\n3,1\n", path, binary) == [[1, 1], [2, 0], [3, 1]]
    game = with_outcome(task, labels=("won", "lost"), values=(0.0, 1.0))
    assert read("time,level\n1,LOST\n2,won\n", path, game) == [[1, 1], [2, 0]]
    for other, cell, cause in [
        (binary, 2, "neither 0 nor 1"),
        (game, "drew", "none of won, lost"),
        (with_outcome(task, least=0.0), -1, "below 0"),
    ]:
        with pytest.raises(jidad.JidadError, match=f"row 2, column level: .*{cause}"):
            read(f"time,level\n1,{cell}\n", path, other)


def test_a_percentage_is_read_in_the_unit_of_the_model(task, path):
    content = written(
        lambda b, s: s.write_column(1, 1, [0.45, None], b.add_format({"num_format": "0%"}))
    )
    assert read(content, path, with_outcome(task)) == [[1, 0.45]]
    add(path, percent := with_outcome(task, unit="%"), [2, 50])
    assert read(None, path, percent) == [[1, 45], [2, 50]]


def test_a_row_of_units_is_checked_and_skipped(task, path):
    assert read("time,level\n(hours),mg/L\n1,2\n", path, task) == [[1, 2]]


def test_a_new_row_goes_below_merged_cells(task, path):
    path.write_bytes(written(lambda b, s: s.merge_range("A3:B4", "")))
    add(path, task, [3, 4])
    assert list(table_of(None, path, task).rows) == [2, 5]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,level\n1,2\n\n,2\n", "row 4, column time: it is empty"),
        ("time,level\nmin,mg/L\n1,2\n", "row 2, column time: its unit is min"),
        ("time,level\n1 h,2 mg/L\n", "row 2, column time: '1 h' is not a number"),
        ("time,level\n#DIV/0!,2\n", "row 2, column time: .*not a number"),
        (written(lambda b, s: s.write("B2", "=1+1")), "row 2, column level: .*no stored value"),
        ("time,level\n1,NaN\n", "row 2, column level: 'NaN' is not a number"),
        ("time,level\n1,1e999\n", "row 2, column level: inf"),
        ("time,level\n1,<0.5\n", "declares no lower limit"),
        ("time,level\n1,1_0\n", "not a number"),
        ("time,level\n-1,2\n", "row 2, column time: -1 is outside"),
        ("time,level\n2,2\n1,2\n", "row 3, column time: times must increase"),
        ("time (min),level\n1,2\n", "row 1, column time: its unit is min, but the model's is h"),
        ("time,level (Mg/L)\n1,2\n", "its unit is Mg/L"),
        ("time,level\n" + "".join(f"{t},1\n" for t in range(1, 6)), "row 6: .*horizon of 4"),
        ("time,level\n1,2,5\n", "row 2: it has 3 cells.*decimal comma"),
        ('time,level\n1,"1,234"\n', "row 2, column level: '1,234' is ambiguous"),
        ("time;level\n1,5;1.234\n", "'1.234' is ambiguous"),
        ('time,level,note\n1,2,"late\n2,3,\n', "row 2: a quote"),
        ("time,level,Level\n1,2,3\n", "column level: it appears more than once"),
        ("time,height\n1,2\n", "row 1: the header has no column level"),
        ("1,2\n", "no header row"),
        (b"\xd0\xcf\x11\xe0\x00\x01\x81", "neither text nor an xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        (
            workbook([["time", "level"], [datetime.time(1, 30), 2]]),
            "row 2, column time: .*date or time",
        ),
        (workbook([["time", "level"], ["=1", "=2"]]), "row 2, column time: .*no stored value"),
        (workbook(*[[["time", "level"], [1, 2]]] * 2), "Keep just one"),
        (b" " * 5_000_001, "over 5 MB"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_wrong_is_named_by_row_column_and_cause(task, path, content, words):
    with pytest.raises(jidad.JidadError, match=words):
        read(content, path, task)


def test_formulas_are_read_by_their_stored_values_even_if_blank(task, path):
    made = zipfile.ZipFile(io.BytesIO(workbook([["time", "level"], [1, "=1+1"], ['=""', None]])))
    with zipfile.ZipFile(path, "w") as saved:
        for name in made.namelist():
            xml = re.sub(rb"1\+1</f><v.*?</c>", b"1+1</f><v>2</v></c>", made.read(name))
            saved.writestr(name, xml.replace(b'r="A3"', b'r="A3" t="str"'))
    assert read(None, path, task) == [[1, 2]]


def test_a_workbook_that_unpacks_to_too_much_is_refused(task, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(50_000_001))
    with pytest.raises(jidad.JidadError, match="over 50 MB"):
        read(None, path, task)


def test_a_missing_file_is_step_one_with_a_warning(task, tmp_path):
    with pytest.warns(jidad.JidadWarning, match="does not exist"):
        assert table_of(None, tmp_path / "typo.csv", task) is None


def test_recording_keeps_notes_and_refuses_other_writers(task, path):
    path.write_bytes(b"note;level;time\r\n;2,5;1\r\n")
    with recording(path, task, View()) as journal:
        with pytest.raises(jidad.JidadError, match="Another process"):
            add(path, task)
        path.write_bytes(b"note;level;time\r\nlate;2,5;1\r\n")
        journal.put([[1, 2.5]], 1, np.array([1.125, 3.0]), {})
        assert path.read_bytes() == b"note;level;time\r\nlate;2,5;1\r\n;3;1,1250\r\n"
        path.write_bytes(b"note;level;time\r\n")
        with pytest.raises(jidad.JidadError, match="The row 2, 7 was not saved"):
            journal.put([[1, 2.5], [1.125, 3]], 2, np.array([2.0, 7.0]), {})


def test_a_workbook_that_would_lose_something_is_not_written_to(task, path):
    for content in [
        workbook([["time", "level", "twice"], [1, 2, "=2*B2"]]),
        written(lambda b, s: s.add_sparkline("D1", {"range": "B2:B5"})),
    ]:
        path.write_bytes(content)
        with pytest.raises(jidad.JidadError, match="formulas, charts, sparklines"):
            add(path, task)


@pytest.mark.parametrize("name", ["new.csv", "new.xlsx"])
def test_a_name_or_label_that_looks_like_a_formula_stays_text(task, tmp_path, name):
    task, path = with_outcome(task, "=1+1", labels=("a", "=2"), values=(0, 1)), tmp_path / name
    add(path, task, [1, 1])
    assert read(None, path, task) == [[1, 1]]
    if name.endswith("csv"):
        assert path.read_text() == "time (h),'=1+1\n1,'=2\n"
    else:
        assert [cell.data_type for cell in openpyxl.load_workbook(path).active["B"]] == ["s", "s"]


@pytest.mark.parametrize(
    "content",
    [
        "ID time level\n 1  0.5  6.2\n 1  4.0\t13.0\n",
        "time (h)   level (mg/L)\n0.5 6.2\n4 13\n",
        '"time" "level"\n"1" 0.5 6.2\n"2" 4 13\n',
        '"time"\t"level"\n"a"\t0.5\t6.2\n"b"\t4\t13\n',
        "  time level\n1  0.5   6.2\n2  4.0  13.0\n",
        "time,AMT,level\n0.1,25,0\n0.5,0,6.2\n2,3.5,.\n4,.,13\n",
    ],
)
def test_tables_are_read_as_r_and_nonmem_save_them(task, path, content):
    assert read(content, path, task) == [[0.5, 6.2], [4, 13]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("ID time level\n0.5 6.2\n1 4 13\n", "row 2: it has 2 cells between its spaces"),
        ("time,level,DVID\n1,2,1\n2,3,2\n", "DVID is 1 or 2.*--where DVID=1"),
        ("hours,DV\n1,2\n", "row 1: the header has no column time, level"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(task, path, content, words):
    with pytest.raises(jidad.JidadError, match=words):
        read(content, path, task)


def test_rows_are_picked_by_a_value_which_new_rows_get_too(task, path):
    assert read("time,level,DVID\n1,2,1\n1,30,2.0\n", path, task, where={"dvid": 2}) == [[1, 30]]
    add(path, task, [2, 40], where={"DVID": 2})
    assert path.read_text().splitlines()[-1] == "2,40,2"


def test_a_table_of_spaces_is_not_written_to(task, path):
    path.write_text("time level\n1 2\n")
    with pytest.raises(jidad.JidadError, match="spaces between its cells"):
        add(path, task, [2, 3])
    assert path.read_text() == "time level\n1 2\n"


def test_a_total_under_a_column_of_labels_is_no_step(task, path):
    labelled = with_outcome(task, labels=("no", "yes"), values=(0.0, 1.0))
    table = table_of("level,time\nyes,1\nno,2\nTotal,3\n", path, labelled)
    assert len(table.rows) == 2 and "a summary" in table.notes[0]
