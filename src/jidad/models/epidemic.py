"""When to count the infected, in a stochastic SIR epidemic that has no likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jidad.errors import require_count
from jidad.models.catalogue import built_in
from jidad.models.normal import LogNormal
from jidad.problem.model import StatefulModel
from jidad.problem.spaces import IncreasingTimes

POPULATION = 500.0
FIRST_CASES = 2.0
END = 100.0
FINE_STEP = 0.01


class Epidemic(NamedTuple):
    time: Array
    susceptible: Array
    infected: Array
    burden: Array  # the integral of `infected` so far


@built_in("sir", horizon=5)
def sir(substeps: int = 32) -> StatefulModel:
    """Infection and recovery rates; a design is a time, and the outcome the number infected.

    Evaluation uses plain Euler-Maruyama on the paper's grid of 0.01, and reports apart the
    paper's "outbreaks": epidemics whose number infected averages 1 or more over all 100 days.

    Args:
        substeps: the steps that training takes between two measurements. A fixed number makes the
            step size, and the noise with it, a smooth function of the design.

    Example:
        >>> jidad.models.sir().theta_names
        ['beta', 'gamma']
    """
    require_count("substeps", substeps)
    # Steps lengthen along an interval: chance matters most at the start, with few cases.
    shares = np.diff(np.linspace(0, 1, substeps + 1) ** 1.5)

    def simulate(
        key: PRNGKeyArray, theta: Array, design: Array, state: Epidemic
    ) -> tuple[Array, Epidemic]:
        def substep(state: Epidemic, inputs: tuple[Array, Array]) -> tuple[Epidemic, None]:
            step, noise = inputs
            # Rates at the midpoint keep long steps from lagging behind exponential growth.
            midpoint = _move(state, _rates(theta, state), step / 2, None)
            return _move(state, _rates(theta, midpoint), step, noise), None

        steps = jnp.maximum(design - state.time, 0) * shares
        state, _ = jax.lax.scan(substep, state, (steps, jax.random.normal(key, (substeps, 2))))
        return state.infected, state._replace(time=design)

    return StatefulModel(
        prior=LogNormal([0.5, 0.1], 0.5),
        initial_state=_initial_state,
        simulate=simulate,
        fine_simulate=_fine_simulate,
        subsets={"outbreaks": _is_outbreak},
        design_space=IncreasingTimes(0.0, END, random="sigmoid", span=(1.0, 99.0)),
        theta_names=["beta", "gamma"],
        design_names=["time"],
        outcome_names=["infected"],
        units={"beta": "1/day", "gamma": "1/day", "time": "day", "infected": "people"},
    )


def _initial_state(key: PRNGKeyArray, theta: Array) -> Epidemic:
    return Epidemic(*jnp.array([0.0, POPULATION - FIRST_CASES, FIRST_CASES, 0.0]))


def _rates(theta: Array, state: Epidemic) -> tuple[Array, Array]:
    beta, gamma = theta
    return beta * state.susceptible * state.infected / POPULATION, gamma * state.infected


def _move(
    state: Epidemic, rates: tuple[Array, Array], step: Array, noise: Float[Array, " 2"] | None
) -> Epidemic:
    """One Euler-Maruyama step: each kind of event has noise whose variance is its mean."""
    infections, recoveries = (rate * step for rate in rates)
    if noise is not None:
        infections += _guarded_sqrt(infections) * noise[0]
        recoveries += _guarded_sqrt(recoveries) * noise[1]
    # Extinction must stop the gradient outright. `clip` would pass half of it at exactly zero, to
    # grow exponentially through the epidemic that might have been, until it overflows.
    infected = state.infected + infections - recoveries
    return Epidemic(
        time=state.time + step,
        susceptible=jnp.clip(state.susceptible - infections, 0, POPULATION),
        infected=jnp.where(infected > 0, jnp.minimum(infected, POPULATION), 0.0),
        burden=state.burden + step * state.infected,
    )


def _guarded_sqrt(x: Array) -> Array:
    """A square root with a finite gradient at extinction: both sides of the `where` need care."""
    alive = x > 1e-12
    return jnp.where(alive, jnp.sqrt(jnp.where(alive, x, 1.0)), 0.0)


def _fine_simulate(
    key: PRNGKeyArray, theta: Array, design: Array, state: Epidemic
) -> tuple[Array, Epidemic]:
    block = 100  # steps whose noise is drawn at once
    wait = jnp.maximum(design - state.time, 0)
    count = jnp.ceil(wait / FINE_STEP).astype(int)

    def run_block(index: Array, state: Epidemic) -> Epidemic:
        due = index * block + jnp.arange(block) < count
        steps = jnp.where(due, wait / jnp.maximum(count, 1), 0.0)
        noise = jax.random.normal(jax.random.fold_in(key, index), (block, 2))
        return jax.lax.scan(
            lambda state, inputs: (_move(state, _rates(theta, state), *inputs), None),
            state,
            (steps, noise),
        )[0]

    state = jax.lax.fori_loop(0, -(-count // block), run_block, state)
    return state.infected, state._replace(time=design)


def _is_outbreak(key: PRNGKeyArray, theta: Array, state: Epidemic) -> Array:
    _, finished = _fine_simulate(key, theta, jnp.asarray(END), state)
    return finished.burden / END >= 1
