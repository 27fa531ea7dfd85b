"""Fitting a posterior to a policy that stays as it is, or to designs that someone else chose."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jidad.methods.building import build_posterior, build_reader
from jidad.methods.recipes import Recipe, optimiser_for
from jidad.networks import Networks, Policy
from jidad.networks.bundle import Head, head_for, with_head
from jidad.networks.reader import memory_after
from jidad.optimisation import ascent
from jidad.optimisation.budgets import annealed
from jidad.optimisation.fitting import Chunk, advancing, fit
from jidad.problem.history import History, Theta
from jidad.problem.needs import Use
from jidad.problem.problem import Problem
from jidad.problem.targets import Derived, Whole
from jidad.problem.task import Task
from jidad.rollouts.scan import replay, trajectory
from jidad.runtime.compiling import jit
from jidad.runtime.sharding import replicate, split_over

FITTING = Use(
    "Fitting a new network",
    ("model", "jax"),
    "Or evaluate what the run was trained for, with estimator 'auto'.",
)
FIT_STEPS = 3000
REFIT_STEPS = 1500
_RECIPE = Recipe()
_CUT = 16  # histories of a batch that are also read in part; half of them, before any outcome
_CHUNKS = 50

Designs = Callable[[PRNGKeyArray], Array]


class _Setting(NamedTuple):
    """What differs between fits that share one compiled program."""

    policy: Policy
    length: Array
    designs: Array | None
    lost: Array | None
    known: dict[str, Array] | None


def fit_posterior(
    key: PRNGKeyArray,
    problem: Problem,
    networks: Networks,
    steps: int,
    *,
    mesh: Mesh | None = None,
    length: int | None = None,
    designs: ArrayLike | Designs | None = None,
    lost: ArrayLike | None = None,
    known: Theta = None,
) -> Networks:
    """The networks with a new posterior of the problem's target, which starts from any they have.

    Args:
        key: the source of the simulations, and of any new weights.
        problem: has the simulator and the target.
        networks: the policy, and what head it. They are not changed.
        steps: how many gradient steps to take.
        mesh: devices to spread each batch over.
        length: after how many steps of a history the posterior matters; by default all.
        designs: those to use in place of the policy's, for any number of steps up to the horizon:
            an array with time leading, or a function `key -> designs`.
        lost: with `designs`, which elements of their outcomes are not seen.
        known: the values of the model's known parameters, if only those matter.
    """
    FITTING.require(problem.offers)
    source = designs if callable(designs) else None
    fixed = None if designs is None or callable(designs) else np.asarray(designs, float)
    length = length or (problem.task.horizon if fixed is None else len(fixed))
    # Where the prior ties known parameters to the rest, fixing them would cut that tie.
    known = known if "separable" in problem.offers else None
    setting = _Setting(networks.policy, *jax.tree.map(jnp.asarray, (length, fixed, lost, known)))
    start = begun(replicate(mesh, key), head_for(networks, problem.target), networks.policy.task)
    counts = np.diff(np.linspace(0, steps, _CHUNKS + 1).astype(int))
    chunks = (Chunk(n, annealed(index / _CHUNKS), setting) for index, n in enumerate(counts))
    advance = advancing(_Objective(problem, source, mesh), optimiser_for(_RECIPE))
    *_, state = fit(advance, start, chunks)
    return with_head(networks, state.networks)


def refit_for(
    key: PRNGKeyArray,
    problem: Problem,
    networks: Networks,
    history: History,
    known: Theta = None,
    steps: int = REFIT_STEPS,
) -> Networks:
    """The networks, with their posterior refitted for one history's designs and lost readings.

    The values of its other outcomes are not used, and histories of one length share a compiled
    program. A derived target's posterior is refitted too, if its function is at hand.
    """
    lost = np.isnan(np.asarray(history.outcomes, float))
    refit = functools.partial(fit_posterior, designs=history.designs, lost=lost, known=known)
    networks = refit(key, problem.replace(target=Whole(problem.task.coordinates)), networks, steps)
    return refit(key, problem, networks, steps) if isinstance(problem.target, Derived) else networks


@functools.partial(jit, static_argnames=("task", "recipe"))
def begun(key: PRNGKeyArray, head: Head, task: Task, recipe: Recipe = _RECIPE) -> ascent.State:
    """The start of a fit, from the head's own posterior if it has one."""
    rngs, reader, posterior = nnx.Rngs(key), head.reader, head.posterior
    if posterior is None:
        reader = build_reader(task, recipe.encoder, False, rngs)
        posterior = build_posterior(reader, recipe, rngs, head.target.coordinates)
    new = Head(head.target, reader, None, posterior)
    return ascent.init(rngs.params(), new, optimiser_for(recipe))


@dataclasses.dataclass(frozen=True)
class _Objective:
    """The mean log density that a posterior gives to the truth, on fresh simulations."""

    problem: Problem
    source: Designs | None
    mesh: Mesh | None

    def __call__(self, head: Any, key: PRNGKeyArray, setting: _Setting) -> Array:
        batch_key, cut_key = jax.random.split(key)
        keys = split_over(self.mesh, batch_key, _RECIPE.batch)
        theta, history, finite = jax.vmap(self._simulate, (0, None))(keys, setting)
        z = jax.vmap(self.problem.target.encode)(theta)
        memories = jax.vmap(head.reader.read)(history, theta)
        # The posterior before any outcome is the prior that a critic is measured against.
        cuts = jax.random.randint(cut_key, (_CUT,), 0, setting.length) * (np.arange(_CUT) % 2)
        whole = jax.vmap(memory_after, (None, 0, 0))(setting.length, *memories)
        cut = jax.vmap(memory_after)(cuts, *jax.tree.map(lambda leaf: leaf[:_CUT], memories))
        read, z = jax.tree.map(lambda *both: jnp.concatenate(both), (whole, z), (cut, z[:_CUT]))
        each = jax.vmap(lambda m, z: head.posterior(head.reader.summarise(m)).log_prob(z))
        # A reader would take a simulator's NaN for a lost reading, so it must stop the fit here.
        return jnp.where(finite.all(), each(read, z).mean(), jnp.nan)

    def _simulate(self, key: PRNGKeyArray, setting: _Setting) -> tuple[Theta, History, Array]:
        theta_key, design_key, noise_key = jax.random.split(key, 3)
        model, policy = self.problem.environment, setting.policy
        theta = model.sample_theta(theta_key)
        if setting.known:
            theta |= {name: v.astype(theta[name].dtype) for name, v in setting.known.items()}
        designs = self.source(design_key) if self.source else setting.designs
        if designs is None:
            path = trajectory(noise_key, model, policy, policy.task.horizon, theta=theta)
            designs, outcomes = path.history
        else:
            outcomes = replay(noise_key, model, theta, designs, policy.task.stages)
        seen = outcomes if setting.lost is None else jnp.where(setting.lost, jnp.nan, outcomes)
        return theta, History(designs, seen), jnp.isfinite(outcomes).all()
