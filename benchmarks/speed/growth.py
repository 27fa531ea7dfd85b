"""How the default step's time and memory grow, on location finding. It draws docs/growth.png."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jidad
from harness.records import ROOT, write_record
from harness.stepping import step_timer
from harness.timing import summary
from jidad.methods.catalogue import choose

FACTORS = (1, 3, 10)
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")


@dataclasses.dataclass(frozen=True)
class Size:
    horizon: int = 10
    batch: int = 128
    dimensions: int = 2
    remat: bool = False

    def measure(self) -> dict[str, float]:
        model = jidad.models.location_finding(dimensions=self.dimensions)
        recipe = jidad.fast_recipe(model, self.horizon).replace(batch=self.batch, remat=self.remat)
        settings = choose(model, self.horizon, "idad", None, recipe, seed=0)
        stepper, pace = step_timer(model, settings)
        paces = [pace(10) for _ in range(9)][1:]
        memory = stepper.compiled(False).memory_analysis().temp_size_in_bytes
        return {**summary(paces), "megabytes": memory / 1e6}


SERIES = {
    "horizon": [Size(horizon=10 * factor) for factor in FACTORS],
    "horizon, with remat": [Size(horizon=10 * factor, remat=True) for factor in FACTORS],
    "batch": [Size(batch=128 * factor) for factor in FACTORS],
    "parameters": [Size(dimensions=2 * factor) for factor in FACTORS],
}


def draw(series: dict[str, Any]) -> Figure:
    figure = Figure((8, 3.4), dpi=120, layout="constrained")
    panels = {"seconds": (1e3, "Time of a step (ms)"), "megabytes": (1, "Working memory (MB)")}
    for ax, (key, (scale, label)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for (name, points), colour, marker in zip(series.items(), COLOURS, "os^D", strict=True):
            values = [scale * point[key] for point in points]
            ax.plot(FACTORS, values, marker=marker, color=colour, label=name)
        line = scale * series["horizon"][0][key] * np.array(FACTORS)
        ax.plot(FACTORS, line, ":", color="0.4", label="proportional")
        ax.set(xlabel="Multiple of T=10, 128 histories or 4 parameters", ylabel=label)
        ax.set(xticks=FACTORS, ylim=(0, None))
    ax.legend(frameon=False)
    return figure


def main() -> None:
    measured = {size: size.measure() for size in dict.fromkeys(sum(SERIES.values(), []))}  # noqa: RUF017
    series = {name: [measured[size] for size in sizes] for name, sizes in SERIES.items()}
    write_record("growth", {"factors": FACTORS, "series": series})
    draw(series).savefig(ROOT / "docs" / "growth.png")
