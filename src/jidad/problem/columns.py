"""Names and units for the elements of parameters, designs and outcomes."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jidad.bench.headers import normalise
from jidad.errors import ModelError


@dataclasses.dataclass(frozen=True)
class Column:
    """One number in a table.

    Attributes:
        name: what heads it.
        unit: its unit, if the model gives one.
        labels: the words that the numbers 0, 1, ... stand for, if they stand for any.
        values: all the values that it can take, if they are few.
        least: the least that it can take, if it is a count.
        limits: the ends beyond which a reading is censored. Such a reading counts as the limit.
        given: for a parameter of one rival model only, the column and value that say it is true.
    """

    name: str
    unit: str | None = None
    labels: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    least: float | None = None
    limits: tuple[float | None, float | None] = (None, None)
    given: tuple[str, float] | None = None

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def name_columns(
    role: str,
    shapes: Mapping[str, tuple[int, ...]],
    names: Sequence[str] | None,
    units: Mapping[str, str],
) -> tuple[Column, ...]:
    """A column for each element of some arrays, called `x`, `x1` or `x1_2` unless `names` say.

    A table cannot tell `x1_11` from `x11_1`. Where two would clash so, all are like `x.1.11`.
    """
    stems = [stem for stem, shape in shapes.items() for _ in np.ndindex(shape)]
    if names is None:
        places = [[str(i + 1) for i in at] for shape in shapes.values() for at in np.ndindex(shape)]
        names = [stem + "_".join(place) for stem, place in zip(stems, places, strict=True)]
        if _clashing(names):
            names = [".".join([stem, *place]) for stem, place in zip(stems, places, strict=True)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != len(stems) or not all(isinstance(n, str) and n.strip() for n in names):
        raise ModelError(
            f"{role}_names is {names}, but the {role} has {len(stems)} element(s). "
            "Give one name for each."
        )
    return tuple(
        Column(name, units.get(name, units.get(stem)))
        for name, stem in zip(names, stems, strict=True)
    )


def require_labels(owner: str, labels: Sequence[str]) -> None:
    """Refuses labels that a table could not tell apart."""
    words = not isinstance(labels, str) and all(isinstance(x, str) and x.strip() for x in labels)
    if not words or len({label.strip() for label in labels}) != len(labels) or len(labels) < 2:
        raise ModelError(f"{owner} needs two or more labels, all different; got {labels!r}.")


def require_distinct(columns: Sequence[Column]) -> None:
    if repeated := _clashing([column.name for column in columns]):
        raise ModelError(
            f"The names {repeated[:10]} cannot be told apart in a table, where case and spaces do "
            "not count. Give each its own name."
        )


def _clashing(names: Sequence[str]) -> list[str]:
    counts = collections.Counter(map(normalise, names))
    return [name for name in names if counts[normalise(name)] > 1]
