"""Which built-in model a model is, so that a saved run can make it again."""

import dataclasses
import functools
from typing import TypeVar

from jidad.problem.model import BaseModel

Kind = TypeVar("Kind", bound=BaseModel)


@dataclasses.dataclass(frozen=True)
class Origin:
    """The name and arguments of a built-in model."""

    name: str
    arguments: dict[str, int]


class _Stamped(functools.partial):
    """A simulator that knows the model it was made for. The stamp travels with it when pickled."""

    origin: Origin
    model: BaseModel


def stamped(model: Kind, origin: Origin) -> Kind:
    simulate = _Stamped(model.simulate)
    marked = dataclasses.replace(model, simulate=simulate)
    simulate.origin, simulate.model = origin, marked
    return marked


def origin_of(model: BaseModel | None) -> Origin | None:
    """`None` for a user's own model, as a built-in one becomes once any part is replaced."""
    if model is None or not isinstance(stamp := model.simulate, _Stamped):
        return None
    ours, theirs = vars(model), vars(stamp.model)
    same = all(ours[field.name] is theirs[field.name] for field in dataclasses.fields(model))
    return stamp.origin if same else None
