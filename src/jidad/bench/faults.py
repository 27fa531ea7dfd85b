"""Why a number cannot be a design or an outcome. Each function gives the cause, or `None`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jidad.problem.columns import Column

_LARGEST = float(np.finfo(np.float32).max)


def value_fault(column: Column, value: float) -> str | None:
    """Why a column cannot hold a value, if it cannot."""
    if not abs(value) <= _LARGEST:
        return f"{value} is not a usable number; give the measured value"
    if column.values and not any(math.isclose(value, v, rel_tol=1e-6) for v in column.values):
        allowed = column.labels or [f"{v:g}" for v in column.values]
        if len(allowed) == 2:
            return f"{value:g} is neither {allowed[0]} nor {allowed[1]}"
        return f"{value:g} is none of {', '.join(allowed)}"
    if column.least is not None and value < column.least:
        return f"{value:g} is below {column.least:g}, the least that this model can give"
    return None


def censor(column: Column, value: float) -> float:
    """A reading beyond a limit counts as the limit, as does one that 32 bits cannot tell apart."""
    low, high = column.limits
    if abs(value) <= _LARGEST:
        if low is not None and value <= low + 1e-7 * abs(low):
            return low
        if high is not None and value >= high - 1e-7 * abs(high):
            return high
    return value


def outcome_fault(column: Column, value: float, whole: bool, takes_lost: bool) -> str | None:
    """For a reading, which is NaN if it was lost and its limit if it was censored."""
    if math.isnan(value) and not takes_lost:
        return (
            "the reading is lost, but this run was not trained with lost readings. Repeat the "
            "measurement and leave this one out, or train again with the default recipe"
        )
    if math.isnan(value) or value in column.limits:
        return None
    return value_fault(column, value) or (whole_fault(value, "outcomes") if whole else None)


def whole_fault(value: float, kind: str) -> str | None:
    broken = value != round(value)
    return f"{value:g} is not a whole number, as this model's {kind} are" if broken else None


def range_fault(value: float, low: float, high: float) -> str | None:
    """A design at an end may come back rounded to the digits that it was shown with."""
    if low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
        return None
    return f"{value:g} is outside the design space [{low:g}, {high:g}]"


def time_fault(time: float, last: float, end: float, gap: float, slack: float) -> str | None:
    """For times that must increase, and of which only the `end` may repeat."""
    if time >= end - slack / 2:
        return None
    if time <= last:
        return f"times must increase, but {time:g} is not after the previous {last:g}"
    if time < last + gap - slack:
        return f"times must be {gap:g} apart, but {time:g} follows {last:g}"
    return None


def move_fault(value: float, last: float, most: float) -> str | None:
    """For a design that may move only so far. Both ends may have been rounded to six digits."""
    if abs(value - last) <= most + 1e-5 * max(abs(value), abs(last)):
        return None
    return f"{value:g} is more than max_move, {most:g}, from the previous {last:g}"


def shares_fault(shares: Any) -> str | None:
    """For a mixture, whose shares may have been rounded to whole percentages."""
    if abs(sum(shares) - 1) <= 0.005 * len(shares) + 1e-9:
        return None
    return f"the shares of the mixture sum to {sum(shares):g}, and not to 1"


def repeat_fault(design: Any, items: Any, earlier: Any) -> str | None:
    """For a list whose items may each be used once."""

    def copies(designs: Any) -> int:
        rows = np.reshape(designs, (-1, np.size(design)))
        return int(np.isclose(rows, np.ravel(design), rtol=1e-6, atol=0).all(axis=1).sum())

    used_up = 0 < copies(items) <= copies(earlier)
    return "this item was used before, and items may not repeat" if used_up else None
