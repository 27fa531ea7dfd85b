"""The calls that have been made, in memory and on disk. The files hold arrays and nothing else."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import msgspec
import numpy as np

from jidad.durable import replace_file
from jidad.errors import JidadError, warn
from jidad.optimisation.budgets import Budget
from jidad.problem.history import Theta

FOLDER, _PLAN = "calls", "plan.json"


class Experiments(NamedTuple):
    """Some experiments on the real simulator. Every array has one row for each.

    Attributes:
        outcomes: as the simulator gave them, by name ("" if they are no dicts).
        made: how many of each one's steps have an outcome; fewer than all after a failure.
        lost: which outcomes were kept from the policy, as if they had been lost.
        spent: the calls that each took, those that failed included.
        seconds: the simulator's own time for each.
    """

    theta: Theta
    designs: np.ndarray
    outcomes: dict[str, np.ndarray]
    made: np.ndarray
    lost: np.ndarray
    spent: np.ndarray
    seconds: np.ndarray

    def rows(self, index: Any) -> "Experiments":
        names = list(self.outcomes)  # JAX sorts a dict, but its order is that of the columns
        taken = jax.tree.map(lambda leaf: leaf[index], self)
        return taken._replace(outcomes={name: taken.outcomes[name] for name in names})


class Ledger:
    """Experiments in the order of their numbers. With a folder, each batch is written as it ends.

    Args:
        run_folder: where to keep them, and to find any that were made before.
        signature: what they depend on. Stored ones with another signature are refused.

    Attributes:
        count: how many experiments are whole.
        unfinished: the batch after those, if a failure cut it short. It is taken up again first.
    """

    def __init__(self, run_folder: Path | None = None, signature: str = "") -> None:
        self._folder, self._signature = run_folder and run_folder / FOLDER, signature
        self._batches: list[Experiments] = []
        self.count = self._spent = 0
        self.unfinished: Experiments | None = None
        if self._folder and self._folder.is_symlink():
            raise JidadError(f"{self._folder} is a link. Put the folder itself there.")
        while self._folder and self._path().exists() and (batch := self._read(self._path())):
            self._note(batch)
            if self.unfinished:
                break

    @property
    def spent(self) -> int:
        """Every call that has been made."""
        return self._spent + (int(self.unfinished.spent.sum()) if self.unfinished else 0)

    def add(self, batch: Experiments) -> None:
        path = self._folder and self._path()
        self._note(batch)
        if path:
            content = io.BytesIO()
            np.savez(content, **_arrays(batch), signature=np.array(self._signature))  # type: ignore[arg-type]
            try:
                path.parent.mkdir(exist_ok=True)
                replace_file(path, content.getvalue())
            except OSError as error:
                raise JidadError(
                    f"Cannot write to {path}: {error.strerror}. The earlier calls are kept; free "
                    "some space, and resume."
                ) from error

    def first(self, count: int) -> Experiments:
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *self._batches)
        outcomes = {name: joined.outcomes[name] for name in self._batches[0].outcomes}
        return joined._replace(outcomes=outcomes).rows(slice(count))

    @property
    def sample(self) -> Experiments | None:
        """A batch that shows what the simulator's outcomes look like."""
        return self._batches[0] if self._batches else None

    @property
    def pace(self) -> float:
        """The simulator's own seconds for a call."""
        made = sum(int(batch.made.sum()) for batch in self._batches)
        return sum(float(batch.seconds.sum()) for batch in self._batches) / max(made, 1)

    def _note(self, batch: Experiments) -> None:
        self.unfinished = batch if batch.made.min() < batch.designs.shape[1] else None
        if self.unfinished is None:
            self._batches.append(batch)
            self.count += len(batch.made)
            self._spent += int(batch.spent.sum())

    def _path(self) -> Path:
        assert self._folder is not None
        return self._folder / f"{self.count:09d}.npz"

    def _read(self, path: Path) -> Experiments | None:
        try:
            if path.is_symlink() or not path.is_file():
                raise ValueError("it is not a plain file")
            with np.load(path, allow_pickle=False) as file:
                if sum(entry.file_size for entry in file.zip.infolist()) > path.stat().st_size:
                    raise ValueError("it is compressed, as jidad's own are not")
                arrays = {name: file[name] for name in file.files}
            batch, signature = _batch(arrays), str(arrays["signature"])
        except (OSError, ValueError, KeyError, EOFError, MemoryError, zipfile.BadZipFile) as error:
            warn(f"{path} is damaged ({error}), so its calls and later ones will be made again.")
            return None
        if signature != self._signature:
            raise JidadError(
                f"The calls in {path.parent} were made with another seed, horizon, prior or design "
                "space, or other stages or spend. Resume with the run's own, or train into another "
                "folder."
            )
        return batch if len(batch.made) else None


def write_plan(run_folder: Path, cap: int | None, budget: Budget) -> None:
    """Keeps what resuming needs to know before there is any checkpoint."""
    (run_folder / FOLDER).mkdir(exist_ok=True)
    replace_file(run_folder / FOLDER / _PLAN, msgspec.json.encode((cap, budget)))


def read_plan(run_folder: Path) -> tuple[int | None, Budget] | None:
    try:
        content = (run_folder / FOLDER / _PLAN).read_bytes()
        return msgspec.json.decode(content, type=tuple[int | None, Budget])
    except (OSError, msgspec.DecodeError):
        return None


def holds_calls(run_folder: Path) -> bool:
    return any((run_folder / FOLDER).glob("*.npz"))


def _arrays(batch: Experiments) -> dict[str, np.ndarray]:
    arrays = batch._asdict()
    theta = arrays.pop("theta")
    arrays |= {f"outcome:{name}": array for name, array in arrays.pop("outcomes").items()}
    if isinstance(theta, Mapping):
        return arrays | {f"theta:{name}": array for name, array in theta.items()}
    return arrays | {"theta": theta}


def _batch(arrays: dict[str, np.ndarray]) -> Experiments:
    def named(prefix: str) -> dict[str, np.ndarray]:
        return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}

    theta = arrays["theta"] if "theta" in arrays else named("theta:")
    rest = (arrays[name] for name in ("made", "lost", "spent", "seconds"))
    return Experiments(theta, arrays["designs"], named("outcome:"), *rest)
