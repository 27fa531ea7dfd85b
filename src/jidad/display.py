"""Progress on standard error, or in a notebook; and users' text made safe for a terminal."""

import contextlib
import html
import math
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

Show = Callable[[float, str], None]  # the fraction done, and a few words


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def clock(seconds: float) -> str:
    minutes, seconds = divmod(max(0, round(seconds)), 60)
    return f"{minutes}:{seconds:02d}"


def nats_in_words(nats: float, quantities: int) -> str:
    """What a gain is worth, if so many continuous quantities share it; with 0, a discrete one.

    A normal posterior that is k times narrower has gained log k nats.
    """
    factor = math.exp(min(nats / max(quantities, 1), 100))
    amount = f"{factor:,.{int(factor < 10)}f} times" if factor >= 2 else f"{1 - 1 / factor:.0%}"
    if not quantities:
        return f"having {amount} fewer possibilities to choose among"
    if quantities == 1:
        return f"an interval {amount} narrower"
    return f"intervals {amount} narrower for each of {quantities} quantities"


@contextlib.contextmanager
def progress_bar(title: str, enabled: bool = True) -> Iterator[Show]:
    """A bar in a terminal or a notebook; in a log, a line for each tenth."""
    console = Console(stderr=True, markup=False, highlight=False)
    if not enabled:
        yield lambda fraction, words: None
    elif console.is_jupyter:
        yield _notebook_bar(title)
    elif console.is_terminal:
        columns = TextColumn(title, markup=False), BarColumn(), TextColumn("{task.description}")
        with Progress(
            *columns, console=console, refresh_per_second=2, redirect_stdout=False
        ) as bar:
            task = bar.add_task("", total=1.0)
            yield lambda fraction, words: bar.update(task, completed=fraction, description=words)
    else:
        shown = set()

        def log(fraction: float, words: str) -> None:
            if (tenth := int(10 * fraction)) not in shown:
                shown.add(tenth)
                console.print(f"{title} {fraction:4.0%}  {words}", soft_wrap=True)

        yield log


def _notebook_bar(title: str) -> Show:
    """Rich's own bar needs ipywidgets, which many notebooks lack."""
    from IPython.display import display

    handle, last = display({"text/plain": title}, raw=True, display_id=True), 0.0

    def show(fraction: float, words: str) -> None:
        nonlocal last
        if time.monotonic() - last > 0.5 or fraction >= 1:
            last = time.monotonic()
            bar = f'{html.escape(title)} <progress value="{fraction:.3f}"></progress> {words}'
            handle.update(
                {"text/plain": f"{title} {fraction:.0%} {words}", "text/html": bar}, raw=True
            )

    return show
