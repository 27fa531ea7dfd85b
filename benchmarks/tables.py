"""The benchmark tables, as data.

Published figures are from Ivanova et al. (2021), apart from the pendulum's, discounting's and
those for T = 30, which are from Kerrigan et al. (2026).
"""

from dataclasses import replace

from harness import Cell

LOCATION = Cell("location-finding", 10)
DOSING = Cell("pharmacokinetic", 5, histories=16_384, contrastive=50_000)
SIR = Cell("sir", 5, estimator="infonce", contrastive=10_000, subset="outbreaks")
PENDULUM = Cell("pendulum", 50, contrastive=10_000)
DISCOUNTING = Cell("temporal-discounting", 20, contrastive=20_000)


def seeds(cell: Cell, count: int = 3) -> list[Cell]:
    return [replace(cell, seed=seed) for seed in range(count)]


def fixed(cell: Cell, method: str, published: tuple[float, float]) -> Cell:
    """A policy with nothing to learn, judged by the likelihood, needs no training."""
    return replace(cell, method=method, steps=1, published=published)


TABLES = {
    "defaults": [
        *seeds(replace(LOCATION, minutes=2, target=8.1, published=(7.750, 0.039))),
        *seeds(replace(DOSING, minutes=1, target=3.20, published=(3.200, 0.024))),
        *seeds(replace(SIR, minutes=1, target=3.95, published=(3.915, 0.020))),
        replace(PENDULUM, minutes=5, target=3.93, published=(3.982, 0.018)),
        replace(DISCOUNTING, minutes=5, target=4.6, published=(4.811, 0.031)),
    ],
    "fixed": [
        fixed(replace(LOCATION, contrastive=100_000), "random", (4.791, 0.040)),
        fixed(DOSING, "random", (2.523, 0.033)),
        fixed(DOSING, "equal-interval", (2.651, 0.022)),
        fixed(PENDULUM, "random", (2.340, 0.016)),
        fixed(DISCOUNTING, "random", (2.061, 0.018)),
    ],
    "methods": [
        replace(LOCATION, minutes=2, method="sg-boed", published=(5.547, 0.028)),
        replace(LOCATION, minutes=2, method="minebed", published=(5.518, 0.028)),
        replace(LOCATION, minutes=15, method="dad", published=(7.967, 0.034)),
        replace(LOCATION, minutes=15, bound="infonce", published=(7.750, 0.039)),
        *seeds(replace(LOCATION, minutes=15, bound="nwj", published=(7.694, 0.045))),
        replace(LOCATION, steps=1, method="variational", histories=128, published=(4.639, 0.144)),
        replace(LOCATION, steps=1000, bound="infonce", recipe="paper", target=6.09 - 0.3),
    ],
    "long": [
        *seeds(
            replace(
                LOCATION, horizon=30, minutes=5, estimator="auto", contrastive=None, target=19.0
            )
        ),
        replace(LOCATION, horizon=30, minutes=60, estimator="auto", contrastive=None, target=20.03),
        replace(LOCATION, minutes=15, estimator="auto", contrastive=None, target=8.8),
    ],
}
