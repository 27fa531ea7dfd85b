"""Methods: each is a choice of policy, bound and recipe. Unsound choices are refused here."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from flax import nnx
from jaxtyping import PRNGKeyArray

from jidad.errors import JidadError, require_choice, require_count
from jidad.methods.bounds import BOUNDS, NEEDS, Bound
from jidad.methods.building import (
    add_predictor,
    build_adaptive_policy,
    build_baseline,
    build_critic,
    build_posterior,
    build_reader,
)
from jidad.methods.fast import fast_recipe
from jidad.methods.greedy import GreedyPolicy
from jidad.methods.paper import paper_recipe
from jidad.methods.recipes import Recipe
from jidad.methods.variational import VariationalPolicy
from jidad.networks import EqualIntervalPolicy, Networks, Policy, RandomPolicy, StaticPolicy
from jidad.networks.bundle import Judges
from jidad.problem.model import BaseModel, Model
from jidad.problem.task import Task

_LIKELIHOOD_FREE = tuple(name for name, bound in BOUNDS.items() if "likelihood" not in bound.needs)


class Method(NamedTuple):
    """A way to choose designs.

    Attributes:
        policy: `(task, model, recipe, rngs) -> policy`, untrained.
        bounds: the names of those that it can train with, the default first.
        adapts: whether its designs depend on the outcomes.
        trains_policy: whether training changes the policy, or only what judges it.
        needs: what it asks of a model: "likelihood", "density", "independence" of the steps, a
            "gradient" through the simulator, an "order" of the designs, or that "all" of theta
            is the target.
        online: for a method that does all its work during the experiment, its recipe.
    """

    policy: Callable[[Task, BaseModel | None, Recipe, nnx.Rngs], Policy]
    bounds: tuple[str, ...] = _LIKELIHOOD_FREE
    adapts: bool = False
    trains_policy: bool = True
    needs: tuple[str, ...] = ()
    online: Recipe | None = None


def _adaptive(task: Task, model: BaseModel | None, recipe: Recipe, rngs: nnx.Rngs) -> Policy:
    return build_adaptive_policy(task, recipe, rngs)


def _static(task: Task, model: BaseModel | None, recipe: Recipe, rngs: nnx.Rngs) -> Policy:
    return StaticPolicy(task, rngs=rngs)


METHODS = {
    "idad": Method(_adaptive, adapts=True),
    "dad": Method(_adaptive, ("spce",), adapts=True),
    "sg-boed": Method(_static, ("infonce",)),
    "minebed": Method(_static, ("nwj",)),
    "random": Method(lambda task, *_: RandomPolicy(task), trains_policy=False),
    "equal-interval": Method(
        lambda task, *_: EqualIntervalPolicy(task), trains_policy=False, needs=("order",)
    ),
    "variational": Method(
        lambda task, model, recipe, _: VariationalPolicy(task, model, recipe),
        ("none",),
        adapts=True,
        trains_policy=False,
        needs=("likelihood", "density", "independence", "gradient", "all"),
        online=Recipe(batch=64, learning_rate=0.1, starts=3),
    ),
    "greedy": Method(
        lambda task, model, recipe, _: GreedyPolicy(task, model, recipe),
        ("none",),
        adapts=True,
        trains_policy=False,
        needs=("likelihood", "independence"),
        online=Recipe(contrastive=8191),
    ),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that was chosen for a run, apart from its model and budget.

    Attributes:
        own_needs: what a user's own bound needs; empty for a built-in one.
    """

    horizon: int
    method: str
    bound: str
    recipe: Recipe
    seed: int
    own_needs: tuple[str, ...] = ()

    @property
    def needs(self) -> tuple[str, ...]:
        """What the bound needs."""
        return self.own_needs or (BOUNDS[self.bound].needs if self.bound in BOUNDS else ())


def choose(
    model: BaseModel,
    horizon: int,
    method: str,
    bound: str | Bound | None,
    recipe: str | Recipe,
    seed: int,
    ample: bool = False,
) -> Settings:
    """Fills in the defaults, for a budget that is `ample` or not, and refuses what cannot work."""
    require_count("horizon", horizon)
    require_count("seed", seed, least=0)
    if seed >= 2**31:
        raise JidadError(f"seed must be below 2**31; got {seed}.")
    require_choice("method", method, METHODS)
    if not isinstance(recipe, Recipe):
        require_choice("recipe", recipe, ("fast", "paper"))
    published = recipe.as_published if isinstance(recipe, Recipe) else recipe == "paper"
    name, own_needs = _choose_bound(method, bound, published)
    settings = Settings(int(horizon), method, name, Recipe(), int(seed), own_needs)
    require_sound(model, settings)
    if recipe == "paper" and method == "greedy":
        raise JidadError("The paper has no recipe for method 'greedy'. Use recipe 'fast'.")
    if recipe == "paper":
        recipe = paper_recipe(model.origin.name if model.origin else None, method, name)
    elif not isinstance(recipe, Recipe):
        recipe = _fast_recipe(model, method, horizon, ample)
    if recipe.head_start and METHODS[method].policy is _adaptive and not recipe.critic_encoder:
        raise JidadError("A head start needs a critic with its own encoder; set critic_encoder.")
    return dataclasses.replace(settings, recipe=recipe)


def _choose_bound(
    method: str, bound: str | Bound | None, published: bool
) -> tuple[str, tuple[str, ...]]:
    """The bound's name, and its needs if it is a user's own."""
    allowed = METHODS[method].bounds
    if bound is None:
        return "infonce" if published and "infonce" in allowed else allowed[0], ()
    if isinstance(bound, Bound) and len(allowed) > 1:
        name, needs = getattr(bound, "name", None), tuple(getattr(bound, "needs", ()))
        if not isinstance(name, str) or name in BOUNDS or not needs or set(needs) - set(NEEDS):
            raise JidadError(
                f"Give {type(bound).__name__} a name that no built-in bound has, and a tuple of "
                f"needs from {NEEDS}; it has {name!r} and {needs}."
            )
        return name, needs
    if isinstance(bound, str) and bound in allowed:
        return bound, ()
    if not isinstance(bound, Bound):
        require_choice("bound", bound, _LIKELIHOOD_FREE)
    raise JidadError(f"Method {method!r} has its own bound. Leave bound out, or use 'idad'.")


def _fast_recipe(model: BaseModel, method: str, horizon: int, wide: bool) -> Recipe:
    if online := METHODS[method].online:
        return online
    recipe = fast_recipe(model, horizon, wide=wide)
    # A policy that is fixed leaves only a posterior to learn.
    return recipe if METHODS[method].trains_policy else recipe.replace(starts=1, steps=3000)


def require_sound(model: BaseModel, settings: Settings) -> None:
    """Refuses a method or a bound that needs what the model lacks."""
    method = settings.method
    needs = METHODS[method].needs + settings.needs
    who = f"Bound {settings.bound!r}" if len(METHODS[method].bounds) > 1 else f"Method {method!r}"
    if "likelihood" in needs and not model.has_likelihood:
        raise JidadError(
            f"{who} needs a likelihood, and this model has none. Give the model a "
            "log_likelihood, or use 'idad', which needs only the simulator."
        )
    if "density" in needs and not model.has_density:
        raise JidadError(
            f"{who} needs the prior's density, and this prior is only a sampler. Give a "
            "distribution as the prior, or use 'idad' with its default bound."
        )
    if "independence" in needs and not isinstance(model, Model):
        raise JidadError(
            f"{who} needs experiments that are independent given theta, and this model is "
            "stateful. Use 'sg-boed' or 'random' as the baseline."
        )
    if model.target is not None and (
        set(settings.needs) - {"critic", "posterior"} or "all" in needs
    ):
        raise JidadError(
            f"{who} learns about all of theta, and cannot take a target. Use 'idad' with its "
            "default bound."
        )
    model.design_space.require_room(settings.horizon)
    if "order" in needs:
        model.design_space.equal_intervals(settings.horizon)


def build_networks(
    key: PRNGKeyArray, task: Task, settings: Settings, model: BaseModel | None = None
) -> Networks:
    """Untrained networks. Only a method that works during the experiment needs the model."""
    rngs, recipe, needs = nnx.Rngs(key), settings.recipe, settings.needs
    method, published = METHODS[settings.method], recipe.as_published
    policy = method.policy(task, model, recipe, rngs)
    judged = "critic" in needs or "posterior" in needs
    if method.online or (published and not judged):
        return Networks(policy)

    # A bound that needs no network still gets a posterior, whose reader must not steer the policy.
    shared = getattr(policy, "reader", None) if judged and not recipe.critic_encoder else None
    reader = shared or build_reader(task, recipe.critic_encoder or recipe.encoder, published, rngs)
    about = (task.aim or task).coordinates
    critic = build_critic(reader, recipe, rngs, about) if "critic" in needs else None
    posterior = None
    if "posterior" in needs or not judged:
        posterior = build_posterior(reader, recipe, rngs, about)
    explores = task.explored and method.trains_policy
    baseline = build_baseline(reader, recipe, rngs) if explores else None
    own = None if shared else reader
    if task.aim is None:
        networks = Networks(
            policy, reader=own, critic=critic, posterior=posterior, baseline=baseline
        )
        return add_predictor(networks, recipe, key)
    aim = Judges(own, critic, posterior)
    reader = build_reader(task, recipe.critic_encoder or recipe.encoder, published, rngs)
    posterior = build_posterior(reader, recipe, rngs)
    networks = Networks(policy, reader=reader, posterior=posterior, aim=aim, baseline=baseline)
    return add_predictor(networks, recipe, key)
