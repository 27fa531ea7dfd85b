"""Power cuts and damaged checkpoints."""

import dataclasses
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jidad
from jidad.runs import folder as storage
from jidad.runs import weights
from jidad.training.checkpoints import Saver
from toys import TINY, bump


def save(folder, run, rounds, finished=False, **changes):
    """A checkpoint after so many rounds, whose only array says how many."""
    progress = run._record.progress
    progress = dataclasses.replace(progress, curve=progress.curve[:rounds], finished=finished)
    record = dataclasses.replace(run._record, progress=progress, **changes)
    with storage.claim(folder, True, ""):
        storage.write(folder, record, {"rounds": np.array(rounds)})


def rounds_in(folder):
    record, arrays = storage.read(folder)
    assert len(record.progress.curve) == arrays["rounds"]
    return arrays["rounds"]


def names(folder):
    return {path.name for path in folder.glob("[!.]*")} - {"run.json", "curve.csv"}


@pytest.fixture(scope="module")
def three(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    for rounds in (1, 2, 3):
        save(folder, run, rounds)
    return folder


@pytest.fixture
def folder(three, tmp_path):
    return shutil.copytree(three, tmp_path / "run")


@pytest.mark.parametrize(("timed", "times"), [(True, [20]), (False, list(range(3, 30, 3)))])
def test_a_short_timed_run_is_spared_a_checkpoint_at_each_tenth(tmp_path, timed, times):
    saver = Saver(tmp_path)
    assert [second for second in range(31) if saver.due(second, second / 30, timed)] == times


def test_everything_is_on_the_disk_before_the_record_names_it(run, folder, monkeypatch):
    synced, swaps, fsync, replace = set(), [], os.fsync, Path.replace

    def note(descriptor):
        fsync(descriptor)
        synced.add(os.fstat(descriptor).st_ino)

    def swap(draft, path):
        if Path(path).name == "run.json":
            needed = [draft, folder, folder / "weights-4", *folder.glob("weights-4/**/*")]
            swaps.append([p for p in needed if p.stat().st_ino not in synced])
            assert len(needed) > 8 and (folder / "weights-3").exists()
        return replace(draft, path)

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(Path, "replace", swap)
    storage.write(folder, run._record, {"x": np.ones(2000)})
    assert swaps == [[]]


def test_the_checkpoint_before_is_kept_until_training_ends(run, folder):
    assert names(folder) == {"previous.json", "weights-2", "weights-3"} and rounds_in(folder) == 3
    save(folder, run, 4, finished=True)
    assert names(folder) == {"weights-4"}


def test_no_checkpoint_of_an_overwritten_run_is_kept(run, folder):
    save(folder, run, 4, settings=dataclasses.replace(run._record.settings, seed=1))
    assert names(folder) == {"weights-4"}


DAMAGE = {
    "empty metadata": lambda f: (f / "weights-3/_METADATA").write_bytes(b""),
    "empty manifest": lambda f: (f / "weights-3/manifest.ocdbt").write_bytes(b""),
    "zeros": lambda f: [p.write_bytes(bytes(p.stat().st_size)) for p in f.glob("weights-3/d/*")],
    "no weights": lambda f: shutil.rmtree(f / "weights-3"),
    "empty record": lambda f: (f / "run.json").write_bytes(b""),
    "no record": lambda f: (f / "run.json").unlink(),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(run, folder, kind, capfd, caplog):
    DAMAGE[kind](folder)
    with pytest.warns(jidad.JidadWarning, match="damaged, so the one before it is used.*step 4"):
        assert rounds_in(folder) == 2
    assert storage.read_record(folder).budget.steps == 600
    assert not capfd.readouterr().err and not caplog.records
    save(folder, run, 3)
    assert "weights-2" in names(folder) and len(names(folder)) == 3 and rounds_in(folder) == 3


def test_two_damaged_checkpoints_are_an_error(folder):
    for path in folder.glob("*/_METADATA"):
        path.write_bytes(b"")
    with pytest.raises(jidad.JidadError, match="missing, damaged or cut short"):
        storage.read(folder)


@pytest.mark.slow
def test_resuming_past_damage_ends_bit_for_bit_whatever_the_default_generator(
    tmp_path, monkeypatch
):
    def cut(*_):
        raise SystemExit

    options = {"steps": 40, "recipe": TINY, "progress": False}
    with jax.default_prng_impl("rbg"):
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Saver, "finish", cut)
            jidad.train(bump, 2, out=tmp_path, **options)
        max(tmp_path.glob("*/_METADATA")).write_bytes(b"")
        with pytest.warns(jidad.JidadWarning, match="the one before it"):
            resumed = jidad.train(bump, 2, out=tmp_path, resume=True, **options)
        unbroken = jidad.train(bump, 2, **options)
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed.networks, unbroken.networks))


@pytest.mark.parametrize(("own", "default"), [("threefry2x32", "rbg"), ("rbg", "threefry2x32")])
def test_a_key_comes_back_with_its_own_generator(own, default):
    key = jax.random.key(3, impl=own)
    arrays, like = weights.flatten("state", [key]), jax.eval_shape(lambda: [key])
    with jax.default_prng_impl(default):
        (restored,) = weights.unflatten("state", arrays, like)
    assert restored.dtype == key.dtype and restored == key
    with pytest.raises(ValueError, match="has shape"):
        weights.unflatten("state", arrays, [jax.random.key(3, impl=default)])


def test_simulator_calls_outlive_a_failure_and_a_save(run, tmp_path):
    folder = tmp_path / "new" / "run"
    with pytest.raises(SystemExit), storage.claim(folder, False, ""):
        (folder / "calls").mkdir()
        (folder / "calls" / "0").write_text("dear")
        raise SystemExit
    run.save(folder)
    assert (folder / "calls" / "0").read_text() == "dear"
    with storage.claim(tmp_path / "unused", False, ""):
        pass
    assert not (tmp_path / "unused").exists()
