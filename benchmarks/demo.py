"""Trains location finding, sets it beside a random policy and the paper, and draws a search."""

from pathlib import Path

import cyclopts
import jax
from matplotlib.figure import Figure

import jidad

PAPER = "7.750 ± 0.039"  # Ivanova et al. (2021): iDAD with InfoNCE, by sPCE with L = 500,000


def main(
    *, minutes: float = 2, contrastive: int = 500_000, figure: Path = Path("search.png")
) -> None:
    model = jidad.models.location_finding()
    run = jidad.train(model, horizon=10, minutes=minutes)
    print("Evaluating on fresh experiments...", flush=True)
    random = jidad.networks.Networks(jidad.networks.RandomPolicy(run.task))
    estimates = {
        f"jidad, after {minutes:g} min": run.evaluate(estimator="spce", contrastive=contrastive),
        "Random designs": jidad.evaluate(jax.random.key(1), model, random),
    }
    print("\nInformation gain in 10 measurements (lower bounds, in nats)")
    for name, estimate in estimates.items():
        print(f"  {name:<24}{estimate.lower:.3f} ± {estimate.lower_se:.3f}")
    print(f"  {'The paper, on a GPU':<24}{PAPER}")

    theta, history = jidad.rollout(jax.random.key(2), model, run.policy, run.horizon)
    canvas = Figure((5.5, 4.6), dpi=130, layout="constrained")
    jidad.plots.search(theta, history, canvas.subplots())
    canvas.savefig(figure)
    print(f"\nOne search is drawn in {figure}")


if __name__ == "__main__":
    cyclopts.run(main)
