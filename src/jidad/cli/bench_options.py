"""The options that say how a history file is to be read, and what else is known."""

from collections.abc import Sequence
from typing import Annotated, Any

from cyclopts import Parameter

from jidad.errors import JidadError

Known = Annotated[
    list[str] | None,
    Parameter(help="A known parameter, as NAME=VALUE, unless the file has it. May be repeated."),
]
Until = Annotated[
    list[str] | None,
    Parameter(help="End once a posterior sd is this small, as NAME=SD. May be repeated."),
]
Columns = Annotated[
    list[str] | None,
    Parameter(
        help="The model's name for a column of the file, as in DV=concentration. THEIRS=subject "
        "and THEIRS=stage name the columns of those, and THEIRS= ignores one. May be repeated."
    ),
]
Subject = Annotated[str | None, Parameter(help="Whose rows count, in a file of several subjects.")]
Where = Annotated[
    list[str] | None,
    Parameter(help="Count only the rows that have this value, as in DVID=1. May be repeated."),
]


def bench_arguments(
    known: Sequence[str] | None,
    column: Sequence[str] | None,
    subject: str | None,
    where: Sequence[str] | None,
    until: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The options as `Run.start` takes them."""
    from jidad.bench import numerals

    sds = {}
    for name, text in pairs_in("--until", "NAME=SD", until).items():
        try:
            sds[name] = numerals.parse_number(text, frozenset("."))
        except ValueError:
            raise JidadError(f"--until takes NAME=SD, with a number; got {text!r}.") from None
    return {
        "known": pairs_in("--known", "NAME=VALUE", known),
        "columns": pairs_in("--column", "THEIRS=OURS", column),
        "subject": subject,
        "where": pairs_in("--where", "COLUMN=VALUE", where),
        "until": sds,
    }


def pairs_in(option: str, form: str, texts: Sequence[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = map(str.strip, text.partition("="))
        if not equals or not name:
            raise JidadError(f"{option} takes {form}; got {text!r}.")
        if pairs.setdefault(name, value) != value:
            raise JidadError(f"{option} gives {name} twice. Give it once.")
    return pairs
