"""How often `unusual` is set: for sound histories, and for those with a drift that the model lacks.

    python benchmarks misfits [MODEL ...]

Each outcome comes from a hidden normal number. A drift adds to that steadily, from 0 at the first
step to so many of its sds at the last. No model gives its likelihood.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats as st

import jidad
from harness.records import write_record

SOUND, DRIFTING = 500, 100  # experiments
DRIFTS = {5: (10, 20), 200: (2, 4)}  # by horizon
MINUTES = 2


def cooling(theta: Any, time: Any, noise: Any, xp: Any) -> Any:
    return theta["start"] * xp.exp(-theta["rate"] * time) + 2 * noise


def hearing(theta: Any, level: Any, noise: Any, xp: Any) -> Any:
    return (level - theta["threshold"]) / theta["spread"] + noise > 0


MODELS: dict[str, tuple[Callable[..., Any], dict[str, Any], jidad.Box]] = {
    "cooling": (
        cooling,
        {"start": st.uniform(40, 40), "rate": st.gamma(2, scale=0.05)},
        jidad.Box(0.0, 60.0),
    ),
    "hearing": (
        hearing,
        {"threshold": st.norm(40, 10), "spread": st.lognorm(0.3, scale=4)},
        jidad.Box(0.0, 80.0),
    ),
}


def share_flagged(run: jidad.Run, name: str, drift: float, count: int) -> float:
    read, prior, _ = MODELS[name]
    random, flagged = np.random.default_rng([1, drift]), 0
    for seed in range(count):
        theta = {entry: law.rvs(random_state=random) for entry, law in prior.items()}
        live = run.start(seed=seed)
        for noise in random.normal(np.linspace(0, drift, run.horizon)):
            live.tell(read(theta, float(live.ask()), noise, np))
        flagged += live.unusual
    return flagged / count


def measure(name: str, horizon: int, method: str) -> None:
    read, prior, space = MODELS[name]

    def simulate(key: jax.Array, theta: Any, design: jax.Array) -> jax.Array:
        return read(theta, design, jax.random.normal(key), jnp)

    model = jidad.Model(prior=prior, simulate=simulate, design_space=space)
    run = jidad.train(model, horizon, method=method, minutes=MINUTES, progress=False)
    with warnings.catch_warnings(action="ignore", category=jidad.JidadWarning):
        sound = share_flagged(run, name, 0, SOUND)
        drifting = {drift: share_flagged(run, name, drift, DRIFTING) for drift in DRIFTS[horizon]}
    watcher = "belief" if run.policy.searches else "network"
    about = {"model": name, "horizon": horizon, "method": method, "watcher": watcher}
    record = about | {"sound": sound, "drifting": drifting}
    write_record(f"misfits_{name}_T{horizon}_{method}", record)


def main(*models: str) -> None:
    for case in itertools.product(models or MODELS, DRIFTS, ("idad", "random")):
        measure(*case)
