"""Models that between them have every feature, and their training steps on any devices.

Compiling is what takes the time, so each model joins as many features as it can. Run as a script,
this takes a step of each on one device and on all, and prints how the two compare.
"""

import dataclasses
import json
import re

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import optax
from scipy import stats

import jidad
from jidad.checks.simulators import JaxSimulator
from jidad.methods.catalogue import build_networks, choose
from jidad.methods.objectives import Conditions, Objective
from jidad.models.catalogue import BUILT_IN
from jidad.problem.history import History
from jidad.problem.problem import Problem
from jidad.problem.targets import fit_target
from jidad.problem.task import fit_task
from jidad.rollouts.scan import replay
from jidad.runtime.sharding import default_mesh, replicate
from toys import TINY, with_random_weights

KEY, HORIZON = jax.random.key(0), 2
PLAIN = TINY.replace(batch=16, head_hidden=(), policy_hidden=())
ANCHORED = PLAIN.replace(encoder=dataclasses.replace(TINY.encoder, anchors=2))
ASCENT = optax.sgd(1.0)  # so that a step's change to the weights is its gradient
DISCRETE = ["prey-population", "psychometric", "ramsey", "temporal-discounting"]


def side_by_side(names, with_likelihood=False):
    """One model whose every step is a step of each of some built-in models."""
    models = {name: BUILT_IN[name]() for name in names}

    def own(name, theta):
        parts = models[name].distribution.parts
        return {part: theta[f"{name}.{part}"] for part in parts} if parts else theta[name]

    def initial_state(key, theta):
        return {name: model.reset(key, own(name, theta)) for name, model in models.items()}

    def simulate(key, theta, design, state):
        keys, outcomes, later = jax.random.split(key, len(models)), {}, {}
        for key, (name, model) in zip(keys, models.items(), strict=True):
            given = own(name, theta), design[name], state[name]
            outcomes[f"{name} seen"], later[name] = model.advance(key, *given)
        return outcomes, later

    def log_likelihood(history, theta):
        return sum(
            model.log_likelihood_terms(
                History(history.designs[name], history.outcomes[f"{name} seen"]), own(name, theta)
            ).sum()
            for name, model in models.items()
        )

    prior = {}
    for name, model in models.items():
        parts = {f"{name}.{part}": law for part, law in (model.distribution.parts or {}).items()}
        prior |= parts or {name: model.distribution}
    return jidad.StatefulModel(
        prior=prior,
        initial_state=initial_state,
        simulate=simulate,
        log_likelihood=log_likelihood if with_likelihood else None,
        design_space={name: model.design_space for name, model in models.items()},
    )


def assay():
    """Every kind of prior and design space, a covariate, a limit and a function as the target."""

    def simulate(key, theta, design):
        signal = sum(jnp.sum(value) for value in theta.values()) / len(theta)
        setting = sum(jnp.tanh(jnp.sum(value) / 4) for value in design.values())
        level = signal * setting + jax.random.normal(key)
        return {"level": level, "trace": level * design["place"]}

    return jidad.Model(
        prior={
            "tabulated": stats.gamma(2.0),
            "count": stats.binom(3, 0.4),
            "phase": stats.vonmises(2.0),
            "pair": stats.multivariate_normal([0.0, 1.0], [[1.0, 0.5], [0.5, 1.0]]),
            "pooled": stats.uniform_direction(2),
            "numpyro": numpyro.distributions.LogNormal(0.0, 0.5),
            "function": jax.random.normal,
            "weight": distrax.Uniform(1.0, 2.0),
        },
        simulate=simulate,
        design_space={
            "dose": jidad.Box(0.1, 10.0, log=True),
            "place": jidad.Unbounded(2),
            "time": jidad.IncreasingTimes(0, 5, gap=0.1),
            "dye": jidad.Choice(["red", "green", "blue"], repeat=False),
            "wells": jidad.Integers(1, 6),
        },
        known=["weight"],
        limits={"level": (0.0, 4.0)},
    )


def theories():
    """Rivals with a yes or no for an outcome, to be told apart."""

    def theory(curve):
        def answer(theta, delay):
            return distrax.Bernoulli(probs=0.05 + 0.9 * curve(theta["k"] * delay))

        return jidad.Model(
            prior={"k": stats.lognorm(0.5)},
            simulate=lambda key, *given: answer(*given).sample(seed=key),
            log_likelihood=lambda outcome, *given: answer(*given).log_prob(outcome),
            design_space=jidad.Box(0.0, 5.0),
        )

    curves = {"exponential": lambda x: jnp.exp(-x), "hyperbolic": lambda x: 1 / (1 + x)}
    return jidad.rivals({name: theory(curve) for name, curve in curves.items()})


CASES = {
    "smooth built-in models": lambda: prepare(side_by_side(sorted(set(BUILT_IN) - set(DISCRETE)))),
    "discrete built-in models": lambda: prepare(side_by_side(DISCRETE, True), discrete=True),
    "assay": lambda: prepare(assay(), ANCHORED, target=lambda t: {"mean": t["pair"].mean()}),
    "theories": lambda: prepare(theories(), discrete=True, target=["model"]),
}


def problem_of(model, discrete, wanted):
    """What a trial run would find, in a fraction of its time."""

    def experiment(key):
        theta_key, design_key, key = jax.random.split(key, 3)
        theta = model.sample_theta(theta_key)
        return theta, replay(key, model, theta, model.design_space.sample(design_key, HORIZON))

    draws = jax.device_get(jax.jit(jax.vmap(experiment))(jax.random.split(KEY, 512)))
    task = fit_task(model, *draws, model.stated_form, model.outcome_columns, discrete)
    target = fit_target(model, task.coordinates, draws[0], wanted)
    task = dataclasses.replace(task.aimed_at(target), marks_lost=True)
    return Problem(task, target, model.offers, JaxSimulator(model))


def prepare(model, recipe=PLAIN, discrete=False, target=None):
    """A state with small random weights, and the objective that `train` would give it."""
    problem = problem_of(model, discrete, target)
    settings = choose(model, HORIZON, "idad", None, recipe, 0)
    networks = with_random_weights(lambda: build_networks(KEY, problem.task, settings))
    networks = jax.tree.map(lambda leaf: np.asarray(leaf) / 2, networks)
    return jidad.init(KEY, networks, ASCENT), Objective.of(problem, settings)


def midway(objective):
    """The steps, rate and conditions of a call of `step`."""
    return 1, 1.0, Conditions(objective.problem.environment, np.float32(0.5), np.False_, np.False_)


def calls_the_host(traced):
    """Lowers a program for CUDA and TPU, and says whether it needs the host."""
    try:
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    except NotImplementedError as error:  # JAX lowers a callback only for the platform at hand
        if "callback" not in str(error):
            raise
        return True
    return any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send"))


def compare(state, objective, mesh):
    bounds, gradients = [], []
    for devices in (None, mesh):
        placed, spread = replicate(devices, state), dataclasses.replace(objective, mesh=devices)
        traced = jidad.step.trace(placed, spread, ASCENT, *midway(objective))
        compiled = traced.lower().compile()
        after, info = jax.device_get(compiled(placed, *midway(objective)))
        bounds.append(float(info.bound))
        gradients.append(jax.tree.leaves(jax.tree.map(np.subtract, after.params, state.params)))
    # Each array is judged against its own size, so that the posterior's cannot hide the policy's.
    norm = np.linalg.norm
    errors = [norm(one - many) / (norm(one) + 1e-3) for one, many in zip(*gradients, strict=True)]
    return {
        "gradient": re.sub(r"elements=\(.*?\), ", "", repr(objective.gradient)),
        "calls the host": calls_the_host(traced),
        "communicates": "all-reduce" in compiled.as_text(),
        "bounds": bounds,
        "error": float(np.max(errors)),
    }


if __name__ == "__main__":
    print(json.dumps({name: compare(*case(), default_mesh()) for name, case in CASES.items()}))
