"""Three models from other fields, trained with default settings beside a static design.

python benchmarks/own_models.py [NAME] [--minutes M]
"""

import dataclasses

import cyclopts
import distrax
import jax
import jax.numpy as jnp

import jidad
from harness import write_record


def enzyme() -> jidad.Model:
    """Michaelis-Menten kinetics in molar units, with a dict of parameters and no likelihood."""

    def log_normal(median: float, scale: float) -> distrax.Distribution:
        return distrax.Transformed(distrax.Normal(jnp.log(median), scale), jnp.exp)

    def simulate(key: jax.Array, theta: dict[str, jax.Array], substrate: jax.Array) -> jax.Array:
        rate = theta["v_max"] * substrate / (theta["k_m"] + substrate)
        relative, absolute = jax.random.normal(key, (2,))
        return rate * (1 + 0.05 * relative) + 2e-11 * absolute

    return jidad.Model(
        prior=distrax.Joint({"v_max": log_normal(1e-9, 0.5), "k_m": log_normal(2e-5, 1.2)}),
        simulate=simulate,
        design_space=jidad.Box(0.0, 1e-3),
    )


def qubit() -> jidad.Model:
    """Ramsey interferometry: a frequency in hertz, from counts after a wait in seconds."""

    def shots(theta: jax.Array, wait: jax.Array) -> distrax.Distribution:
        chance = 0.5 + 0.45 * jnp.cos(2 * jnp.pi * theta * wait) * jnp.exp(-wait / 2e-5)
        return distrax.Bernoulli(probs=chance * jnp.ones(20))

    def log_likelihood(count: jax.Array, theta: jax.Array, wait: jax.Array) -> jax.Array:
        chance = shots(theta, wait).probs[0]
        return count * jnp.log(chance) + (20 - count) * jnp.log1p(-chance)

    return jidad.Model(
        prior=distrax.Uniform(0.0, 1e6),
        simulate=lambda key, theta, wait: shots(theta, wait).sample(seed=key).sum(),
        design_space=jidad.Box(0.0, 1e-5),
        log_likelihood=log_likelihood,
    )


def fishery() -> jidad.StatefulModel:
    """A fish stock of about 1e9 kg, with a prior that is a sampler and heavy-tailed surveys."""

    def prior(key: jax.Array) -> dict[str, jax.Array]:
        growth, capacity = jnp.exp(0.4 * jax.random.normal(key, (2,)))
        return {"growth": 0.4 * growth, "capacity": 1e9 * capacity}

    def simulate(
        key: jax.Array, theta: dict[str, jax.Array], harvest: jax.Array, stock: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        year_key, survey_key = jax.random.split(key)
        stock *= 1 - harvest
        stock *= jnp.exp(
            theta["growth"] * (1 - stock / theta["capacity"]) + 0.03 * jax.random.normal(year_key)
        )
        return stock + 2e7 * jax.random.cauchy(survey_key), stock

    return jidad.StatefulModel(
        prior=prior,
        initial_state=lambda key, theta: theta["capacity"],
        simulate=simulate,
        design_space=jidad.Box(0.0, 0.8),
    )


MODELS = {"enzyme": enzyme, "qubit": qubit, "fishery": fishery}


def main(name: str | None = None, *, minutes: float = 1) -> None:
    for chosen in [name] if name else MODELS:
        comparison = jidad.compare(
            MODELS[chosen](), 6, methods=["idad", "sg-boed"], minutes=minutes
        )
        print(comparison)
        estimates = {k: dataclasses.asdict(v) for k, v in comparison.estimates.items()}
        steps = {method: run.steps for method, run in comparison.runs.items()}
        write_record(f"own_{chosen}", {"minutes": minutes, "steps": steps, "estimates": estimates})


if __name__ == "__main__":
    cyclopts.run(main)
