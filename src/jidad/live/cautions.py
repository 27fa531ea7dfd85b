"""What is unusual about a step of a live experiment, in words for the scientist."""

from collections.abc import Iterator, Sequence

import numpy as np

from jidad.bench import cells
from jidad.live.novelty import Flags
from jidad.problem.task import Task


def cautions(
    task: Task, row: np.ndarray, flags: Flags, earlier: Sequence[Flags], place: str
) -> Iterator[str]:
    """A warning for each of a row's flags, given those of the steps that were told before it."""
    if flags.designs and not any(step.designs for step in earlier):
        yield (
            f"{place}: the designs so far are unlike those in training, so the learnt "
            "posterior may be off. With a JAX model at hand, its likelihood or a refit for "
            "them mends that; a saved run gets its model back by --model, or model= in load."
        )
    for index, column in enumerate(task.outcome_columns):
        if flags.outcomes[index]:
            source = "the earlier outcomes predict" if earlier else "the model predicts"
            cell = cells.write(row[len(task.design_columns) + index], column)
            value = cell if isinstance(cell, str) else f"{cell:.7g}"
            yield (
                f"{place}, column {column.name}: {value} is an outlier, far from what {source}."
                " Check it for a slip or a wrong unit; if it is right, the model may not fit."
                + _earlier_outlier(earlier)
            )
        if flags.misfits[index]:
            yield (
                f"{place}, column {column.name}: the model cannot explain the readings so far. "
                "They stray from its predictions too steadily, or too widely, for chance, so "
                "the posterior may be wrong. Check their coding and units, and look for a "
                "drift or another effect that the model lacks."
            )


def _earlier_outlier(earlier: Sequence[Flags]) -> str:
    """One slip spoils the predictions after it, so that sound readings look like slips."""
    for step, flags in enumerate(earlier, 1):
        if any(flags.outcomes):
            return f" The outlier at step {step} may be the cause, so check that one first."
    return ""
