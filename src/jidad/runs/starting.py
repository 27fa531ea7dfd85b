"""Starting a live experiment: a new one, or one that carries on from a history or its file."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxtyping import PRNGKeyArray

from jidad.bench.values import is_frame
from jidad.errors import JidadError, warn
from jidad.live import files
from jidad.live.engine import Engine
from jidad.live.experiment import Experiment
from jidad.live.kernel import Kernel
from jidad.runs.contents import Contents
from jidad.runs.inferring import Inferrer
from jidad.runs.replanning import replanned
from jidad.runs.reporting import report

Known = Mapping[str, Any] | None
Until = Mapping[str, float] | None


def engine_for(run: Contents) -> Engine:
    """All that a run's experiments need from it."""
    task, origin = run.record.task, run.record.origin
    columns = task.outcome_columns
    if origin is not None and origin.name == "temporal-discounting":
        # A run of format 1 does not list an outcome's values.
        columns = tuple(dataclasses.replace(column, values=(0.0, 1.0)) for column in columns)
    lost = task.marks_lost or run.networks.policy.searches
    return Engine(
        task=dataclasses.replace(task, outcome_columns=columns, marks_lost=lost),
        make_kernel=lambda: Kernel(run.networks, run.reference, run.key("experiment")),
        infer=Inferrer(run),
        replan=lambda *given: engine_for(replanned(run, *given)),
        report=functools.partial(report, run),
        prefix=run.record.prefix,
        prefix_known=run.record.prefix_known or {},
    )


def start(
    engine: Engine, key: PRNGKeyArray, history: Any, view: files.View, known: Known, until: Until
) -> Experiment:
    table = None
    if isinstance(history, files.Table):
        table = history
    elif isinstance(history, str | os.PathLike):
        table = files.read_file(Path(history).expanduser(), engine.task, view)
    elif is_frame(history):
        table = files.read_frame(history, engine.task, view)
    elif view.columns or view.subject is not None or view.where:
        raise JidadError("columns, subject and where need a history that is a file or a DataFrame.")
    if table is None:
        rows = [] if isinstance(history, str | os.PathLike | None) else engine.forms.rows(history)
        return Experiment(engine, key, rows, engine.forms.known(known, {}), until=until)
    if table.others:
        raise JidadError(
            f"{table.layout.source} has no subject {table.subject}. {_listing(table.others)} "
            "To begin a new one, add a row that names it."
        )
    return _resume(engine, key, table, known, until, None)


@contextlib.contextmanager
def record(
    engine: Engine, key: PRNGKeyArray, path: Path, view: files.View, known: Known, until: Until
) -> Iterator[Experiment]:
    engine.checked_until(until)  # before a file is made
    with files.recording(path, engine.task, view) as journal:
        if (table := journal.table).others:
            warn(
                f"{table.layout.source} has no subject {table.subject}, so this is its step 1. "
                f"{_listing(table.others)}"
            )
        yield _resume(engine, key, table, known, until, journal)


def _resume(
    engine: Engine,
    key: PRNGKeyArray,
    table: files.Table,
    known: Known,
    until: Until,
    journal: files.Journal | None,
) -> Experiment:
    for note in table.notes:
        warn(note)
    given = engine, key, list(table.rows.values()), engine.forms.known(known, table.known)
    places = list(map(table.layout.place, table.rows))
    return Experiment(*given, journal=journal, until=until, places=places, in_hand=table.in_hand)


def _listing(subjects: list[str]) -> str:
    more = f" and {len(subjects) - 10} more" if subjects[10:] else ""
    return f"Its subjects are {', '.join(subjects[:10])}{more}."
