import dataclasses
import errno
import json
import shutil
import sys
from pathlib import Path

import pytest

import jidad
from jidad import durable
from jidad.runs import folder as storage
from jidad.runs import weights
from toys import TINY, bump, simulate


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "moved to é")


def edit(folder, change):
    document = json.loads((folder / "run.json").read_text())
    change(document)
    (folder / "run.json").write_text(json.dumps(document))


def test_a_moved_run_works_without_its_model(run, copy, monkeypatch):
    monkeypatch.chdir(copy.parent)
    loaded, history = jidad.load(copy.name), jidad.History([2.5], [1.0])
    assert loaded.model is None and loaded.recipe == TINY and loaded.schedule == run.schedule
    assert loaded.start(history).ask() == run.start(history).ask()
    assert (
        loaded.start(history).posterior().mean()
        == run.start(history).posterior(correct=False).mean()
    )
    with pytest.raises(jidad.JidadError, match="needs its model back"):
        loaded.evaluate()
    loaded.save("again")
    assert jidad.load("again").task == run.task


def test_another_model_is_noticed(saved):
    with pytest.raises(jidad.ModelError, match="design space"):
        jidad.load(saved, dataclasses.replace(bump, design_space=jidad.Box(0.0, 6.0)))
    louder = dataclasses.replace(bump, simulate=lambda *a: 1.1 * simulate(*a), log_likelihood=None)
    with pytest.warns(jidad.JidadWarning, match="different outcomes"):
        jidad.load(saved, louder)
    with pytest.raises(jidad.JidadError, match="the model has changed"):
        jidad.train(louder, 2, steps=600, recipe=TINY, out=saved, resume=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed was 0, not 1"),
        ({"steps": 700}, "600 steps, not 700"),
        ({"recipe": TINY.replace(batch=32)}, "batch was 64"),
    ],
)
def test_resuming_with_other_settings_names_the_difference(saved, change, words):
    with pytest.raises(jidad.JidadError, match=words):
        jidad.train(bump, 2, **{"steps": 600, "recipe": TINY, **change}, out=saved, resume=True)


def test_resuming_a_finished_run_with_no_budget_returns_it(saved, run):
    assert jidad.train(bump, 2, recipe=TINY, out=saved, resume=True).schedule == run.schedule


def test_saving_replaces_a_run_only_when_asked_and_other_files_never(run, copy, tmp_path):
    with pytest.raises(jidad.JidadError, match="already holds a run"):
        run.save(copy)
    run.save(copy, overwrite=True)
    assert len(list(copy.glob("weights-*"))) == 1
    with pytest.raises(jidad.JidadError, match="holds other files"):
        run.save(tmp_path, overwrite=True)
    with storage.claim(copy, True, ""), pytest.raises(jidad.JidadError, match="Another process"):
        run.save(copy, overwrite=True)


def test_an_unwritable_folder_fails_before_training(tmp_path, compilations):
    (tmp_path / "file").touch()
    with pytest.raises(jidad.JidadError, match="Cannot write"):
        jidad.train(bump, 7, out=tmp_path / "file" / "run")
    assert not compilations


@pytest.mark.parametrize("stage", ["weights", "record"])
def test_a_full_disk_leaves_the_last_copy_good(run, copy, monkeypatch, stage):
    write, replace = weights.write, storage.replace_file

    def fill(path, content):
        if path.name != "run.json":
            (write if path.name.startswith("weights") else replace)(path, content)
        if path.name.startswith("weights" if stage == "weights" else "run.json"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(weights, "write", fill)
    monkeypatch.setattr(storage, "replace_file", fill)
    with pytest.raises(jidad.JidadError, match=r"No space left.*intact"):
        run.save(copy, overwrite=True)
    assert jidad.load(copy).steps == 600


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_a_real_lack_of_room_gives_one_error_and_no_other_noise(run, copy, capfd, caplog):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    run.save(copy, overwrite=True)  # so that nothing is left to compile
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))  # enough for Orbax to begin
    try:
        with pytest.raises(jidad.JidadError, match=r"too large.*intact"):
            run.save(copy, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not capfd.readouterr().err and not caplog.records


@pytest.mark.parametrize(("name", "times"), [("run.json", 2), ("curve.csv", 99)])
def test_a_file_that_another_program_holds_does_not_stop_a_save(
    run, copy, monkeypatch, recwarn, name, times
):
    refusals, replace = iter(range(times)), Path.replace

    def held(source, target):
        if target.name == name and next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(durable, "_PAUSES", (0, 0, 0))
    run.save(copy, overwrite=True)
    assert any("curve.csv is out of date" in str(w.message) for w in recwarn) == (times > 3)


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


DAMAGE = {
    "missing": (shutil.rmtree, "does not exist"),
    "no record": (lambda f: (f / "run.json").unlink(), "not a jidad run"),
    "foreign": (lambda f: (f / "run.json").write_text("[1]"), "not a jidad run"),
    "cut record": (lambda f: truncate(f / "run.json"), "cut short"),
    "newer": (lambda f: edit(f, lambda d: d.update(version=99)), "Upgrade jidad"),
    "field": (lambda f: edit(f, lambda d: d.pop("task")), "damaged"),
    "class": (
        lambda f: edit(f, lambda d: d["task"]["design_space"].update(kind="os.system")),
        "damaged",
    ),
    "outside": (lambda f: edit(f, lambda d: d["weights"].update(folder="../x")), "not inside"),
    "checksum": (lambda f: edit(f, lambda d: d["weights"].update(sha256="0")), "checksum"),
    "sizes": (
        lambda f: edit(f, lambda d: d["settings"]["recipe"].update(components=3)),
        "do not fit",
    ),
    "cut weights": (lambda f: [truncate(p) for p in f.glob("weights-*/**/d/*")], "cut short"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_run_gets_a_clear_message(copy, kind):
    damage, words = DAMAGE[kind]
    damage(copy)
    with pytest.raises(jidad.JidadError, match=words):
        jidad.load(copy)


def test_weights_that_were_changed_but_still_read_fail_the_checksum(copy):
    (stored,) = copy.glob("weights-*")
    arrays = storage.read(copy)[1]
    arrays["networks-policy-plan"] = arrays["networks-policy-plan"] + 1
    shutil.rmtree(stored)
    weights.write(stored, arrays)
    with pytest.raises(jidad.JidadError, match="checksum differs"):
        jidad.load(copy)
