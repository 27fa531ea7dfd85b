"""`objective`: what `train` maximises, for a loop of one's own."""

from jidad.checks.simulators import simulator_of
from jidad.checks.verdicts import posed
from jidad.errors import warn
from jidad.methods.bounds import Bound
from jidad.methods.catalogue import choose, ready_for
from jidad.methods.objectives import Objective
from jidad.methods.recipes import Recipe
from jidad.problem.model import BaseModel
from jidad.problem.targets import Wanted
from jidad.rollouts.rules import traceable


def objective(
    model: BaseModel,
    horizon: int,
    *,
    bound: str | Bound | None = None,
    recipe: str | Recipe = "fast",
    target: Wanted = None,
) -> Objective:
    """What `train` maximises, as a pure `(networks, key) -> (surrogate, bound)` for `step`.

    The model gets a trial run, which chooses how the gradient reaches the policy, so it works for
    listed designs and discrete outcomes too. The result's method `networks(key)` makes untrained
    networks that suit it. Your own will do as well, unless there is a target.

    Args:
        model: the prior, a JAX simulator and the design space.
        horizon: the number of designs in an experiment.
        bound: as for `train`: the name of a built-in one, or a `Bound`.
        recipe: gives the sizes of the batch, and of those networks.
        target: as for `train`.

    Example:
        >>> import optax
        >>> objective, optimiser = jidad.objective(run.model, 2), optax.adam(1e-3)
        >>> state = jidad.init(jax.random.key(0), objective.networks(jax.random.key(1)), optimiser)
        >>> int(jidad.step(state, objective, optimiser, steps=10)[1].steps)
        10
    """
    simulator = simulator_of(traceable(model))
    settings = choose(simulator.model, horizon, "idad", bound, recipe, seed=0)
    report = simulator.trial(settings.horizon)
    for caution in report.cautions:
        warn(caution)
    return Objective.of(ready_for(posed(report, target), settings), settings, bound)
