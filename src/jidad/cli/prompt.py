"""The dialogue of `jidad experiment`: what is asked for, and what a person types back."""

import io
import re
import select
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jidad
from jidad.cli.output import say, show
from jidad.errors import JidadError

if TYPE_CHECKING:
    from jidad.problem.columns import Column
    from jidad.problem.task import Task


def converse(task: "Task", live: "jidad.Experiment") -> bool:
    """Records what is typed, and says whether the experiment was carried to its end."""
    labels = {label.casefold() for column in task.outcome_columns for label in column.labels}
    line: str | None = None
    listed = 0  # the last stage that was shown whole
    while True:
        if not live.done:
            if task.stage_sizes and not live.waiting and listed != (listed := live.stage):
                show(stage_list(task, live))
            show(instruction(task, live))
            say(f"{', '.join(column.label for column in task.outcome_columns)}: ", end="")
        elif line is None and not _answer_is_coming():
            return True
        elif sys.stdin.isatty():
            say("The experiment is complete. Press Enter to finish, or type undo: ", end="")
        text, line = sys.stdin.readline() if line is None else line, None
        command = text.strip().casefold()
        command = "" if command in labels and not live.done else command
        if command != "undo" and (live.done or not text or command in ("q", "quit")):
            return live.done
        try:
            if command == "undo":
                step = live.step
                live.undo()
                say(
                    f"Step {live.step} is undone."
                    if live.step < step
                    else "Its result is awaited again."
                )
            else:
                line = _record(task, live, text)
        except JidadError as error:
            # If the file cannot be written, only a person can put that right and try again.
            if not sys.stdin.isatty() and error.__cause__ is not None:
                raise
            say(error if command == "undo" else f"Not recorded. {error}")


def instruction(task: "Task", live: "jidad.Experiment") -> str:
    """The design whose outcome `tell` would take next."""
    if live.waiting:
        return f"Awaited in {_stage(task, live)}: {_settings(task, live.awaited[0])}"
    place = f"Step {live.step} of {'at most ' * bool(task.spend)}{live.horizon}"
    notes = [_stage(task, live)] * bool(task.stage_sizes) + _spending(task, live)
    place += f" ({', '.join(notes)})" if notes else ""
    return f"{place}: {_settings(task, live.ask())}"


def stage_list(task: "Task", live: "jidad.Experiment") -> str:
    """All the designs that are left of the stage."""
    designs = live.ask_stage()
    order = "in this order" if task.in_order else "in any order"
    notes = [f"{len(designs)} to measure {order}", *_spending(task, live)]
    lines = [f"  {_settings(task, design)}" for design in designs]
    return "\n".join([f"{_stage(task, live).capitalize()} ({', '.join(notes)}):", *lines])


def reminder(task: "Task", live: "jidad.Experiment") -> str:
    """Of the results that are awaited."""
    awaited = [_settings(task, design) for design in live.awaited]
    if awaited[-1] == _settings(task, live.ask()) and not task.stage_sizes:
        return (
            "The result of this step is awaited. To go on without it, write 'awaited' as its "
            "outcome."
        )
    listed = "; ".join(awaited[:8] + ["..."] * bool(awaited[8:]))
    return f"{len(awaited)} result(s) are awaited: {listed}."


def _stage(task: "Task", live: "jidad.Experiment") -> str:
    kind = "stage" if task.stage_sizes else "step"
    return f"{kind} {live.stage} of {len(task.stages)}"


def _spending(task: "Task", live: "jidad.Experiment") -> list[str]:
    return [f"{live.spent:.6g} of {task.spend:g} spent"] if task.spend else []


def _settings(task: "Task", design: Any) -> str:
    import numpy as np

    from jidad.bench import numerals
    from jidad.problem.spaces.levels import Levels

    texts = []
    for name, space in task.design_space.entries.items():
        for value in np.ravel(design if name is None else design[name]).tolist():
            if isinstance(value, str):
                texts.append(value)
            else:  # a listed number is shown in full, so that it can be told from its neighbours
                exact = isinstance(space, Levels)
                texts.append(numerals.shortest(value) if exact else f"{value:.6g}")
    pairs = zip(task.design_columns, texts, strict=True)
    return ", ".join(f"{c.name} = {text} {c.unit or ''}".strip() for c, text in pairs)


def parse_line(task: "Task", line: str) -> tuple[Any, Any]:
    """The outcome on a line, and the design after `at` if there is one, as `tell` takes them."""
    # A label that holds a separator is set aside while the line is split.
    every = (c.labels for c in task.design_columns + task.outcome_columns)
    awkward = {label for labels in every for label in labels if re.search(r"[\s,;@]|\bat\b", label)}
    aside: list[str] = []

    def set_aside(found: re.Match[str]) -> str:
        aside.append(found[0])
        return f"\0{len(aside) - 1}\0"

    if awkward:
        either = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
        line = re.sub(
            rf"(?<![^\s,;@])(?:{either})(?![^\s,;@])", set_aside, line, flags=re.IGNORECASE
        )
    restore = {f"\0{index}\0": label for index, label in enumerate(aside)}
    line = re.sub(r"([<>≤≥]=?)\s+", r"\1", line)
    outcome, *used = re.split(r"\bat\b|@", line, maxsplit=1)
    design = (
        _words(used[0], task.design_columns, task.design_space.shape, restore) if used else None
    )
    return _words(outcome, task.outcome_columns, task.outcome_shape, restore), design


def _record(task: "Task", live: "jidad.Experiment", line: str) -> str | None:
    """Tells a line, asking first if it looks like a slip. Returns any line that was read ahead."""
    outcome, design = parse_line(task, line)
    ahead = None
    if names := live.outliers(outcome, design):
        say(
            f"That {' and '.join(names)} looks like a slip: it is far from what was expected. "
            "Record it anyway? [y/N] ",
            end="",
        )
        answer = sys.stdin.readline()
        word = answer.strip().casefold()
        if word not in ("y", "yes"):
            if sys.stdin.isatty() or word in ("n", "no") or (answer and not word):
                say("Not recorded.")
                return None
            ahead = answer  # a script that foresaw no question: its readings stand, with a warning
    live.tell(outcome, design)
    return ahead


def _words(
    text: str, columns: Sequence["Column"], shape: tuple[int, ...], restore: dict[str, str]
) -> Any:
    import numpy as np

    from jidad.bench import cells
    from jidad.live.awaiting import says_awaited

    words = re.split(r"\s*;\s*|,?\s+", text.strip())
    if len(words) == 1 < len(columns):
        whole = cells.is_lost(words[0]) or says_awaited(words[0], columns)
        words = words * len(columns) if whole else words[0].split(",")
    if len(words) != len(columns) or not words[0]:
        raise JidadError(f"Type {len(columns)} value(s), for {', '.join(c.name for c in columns)}.")
    return np.array([restore.get(word, word) for word in words], object).reshape(shape)


def _answer_is_coming() -> bool:
    """A finished experiment waits for an `undo` from a person, but not from an idle pipe."""
    try:
        return sys.stdin.isatty() or bool(select.select([sys.stdin], [], [], 0)[0])
    except io.UnsupportedOperation:  # text in memory, which cannot keep anyone waiting
        return sys.stdin.readable()
    except OSError:  # Windows cannot ask this of a pipe
        return False
