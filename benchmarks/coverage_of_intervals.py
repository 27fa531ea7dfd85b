"""How often 90% intervals hold the truth, for the runs of the `defaults` table with seed 0.

python benchmarks/coverage_of_intervals.py
"""

import jax

import jidad
from harness import RUNS, write_record
from tables import TABLES


def by_a_quarter(key: jax.Array, design: jax.Array) -> jax.Array:
    return design * jax.random.uniform(key, minval=0.75, maxval=1.25)


def by_noise(key: jax.Array, design: jax.Array) -> jax.Array:
    return design + 0.1 * jax.random.normal(key, design.shape)


MOVES = {"location-finding": by_noise, "pharmacokinetic": by_a_quarter, "sir": by_a_quarter}


def main() -> None:
    for cell in TABLES["defaults"]:
        if cell.seed or cell.model not in MOVES:
            continue
        run = jidad.load(RUNS / cell.name)
        cases = {
            "last": {},
            "halfway": {"steps": (run.horizon + 1) // 2},
            "moved": {"move": MOVES[cell.model]},
        }
        coverage = {
            source: {
                case: run.calibrate(correct=correct, **options).coverage()
                for case, options in cases.items()
            }
            for source, correct in {"network": False, "corrected": True}.items()
            if not correct or run.model.log_likelihood
        }
        write_record(
            f"coverage_{cell.model}", {"run": cell.name, "experiments": 2000, "coverage": coverage}
        )


if __name__ == "__main__":
    main()
