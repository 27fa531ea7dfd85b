"""Methods: each is a choice of policy, bound and recipe. Unsound choices are refused here."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from flax import nnx
from jaxtyping import PRNGKeyArray

from jidad.errors import JidadError, require_choice, require_count
from jidad.methods.bounds import BOUNDS, NEEDS, NETWORKS, Bound
from jidad.methods.building import (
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
from jidad.networks import EqualIntervalPolicy, Networks, Policy, RandomPolicy, Reader, StaticPolicy
from jidad.networks.bundle import Head
from jidad.networks.predictor import Predictor
from jidad.problem.costs import checked_spend
from jidad.problem.model import BaseModel
from jidad.problem.needs import Use, offered
from jidad.problem.origins import origin_of
from jidad.problem.problem import Problem
from jidad.problem.purses import require_enough
from jidad.problem.stages import Wanted, stage_sizes
from jidad.problem.targets import Whole
from jidad.problem.task import Task

_LIKELIHOOD_FREE = tuple(name for name, bound in BOUNDS.items() if "likelihood" not in bound.needs)


class Method(NamedTuple):
    """A way to choose designs.

    Attributes:
        policy: `(problem, recipe, rngs) -> policy`, untrained.
        bounds: the names of those that it can train with, the default first.
        adapts: whether its designs depend on the outcomes.
        trains_policy: whether training changes the policy, or only what judges it.
        needs: what it asks of a problem, beside what its bound does.
        online: for a method that does all its work during the experiment, its recipe.
    """

    policy: Callable[[Problem, Recipe, nnx.Rngs], Policy]
    bounds: tuple[str, ...] = _LIKELIHOOD_FREE
    adapts: bool = False
    trains_policy: bool = True
    needs: tuple[str, ...] = ()
    online: Recipe | None = None


def _adaptive(problem: Problem, recipe: Recipe, rngs: nnx.Rngs) -> Policy:
    return build_adaptive_policy(problem.task, recipe, rngs)


def _static(problem: Problem, recipe: Recipe, rngs: nnx.Rngs) -> Policy:
    return StaticPolicy(problem.task, rngs=rngs)


METHODS = {
    "idad": Method(_adaptive, adapts=True),
    "dad": Method(_adaptive, ("spce",), adapts=True),
    "sg-boed": Method(_static, ("infonce",)),
    "minebed": Method(_static, ("nwj",)),
    "random": Method(lambda problem, *_: RandomPolicy(problem.task), trains_policy=False),
    "equal-interval": Method(
        lambda problem, *_: EqualIntervalPolicy(problem.task), trains_policy=False, needs=("order",)
    ),
    "variational": Method(
        lambda problem, recipe, _: VariationalPolicy(problem, recipe),
        ("none",),
        adapts=True,
        trains_policy=False,
        needs=(
            *("likelihood", "density", "independent steps", "gradient", "all of theta"),
            *("single steps", "fixed length"),
        ),
        online=Recipe(batch=64, learning_rate=0.1, starts=3),
    ),
    "greedy": Method(
        lambda problem, recipe, _: GreedyPolicy(problem, recipe),
        ("none",),
        adapts=True,
        trains_policy=False,
        needs=("independent steps",),
        online=Recipe(contrastive=8191),
    ),
}


def use_of(method: str, bound: str, bound_needs: tuple[str, ...]) -> Use:
    """Training by a method with a bound. A bound that reads the model is about all of theta."""
    asks = tuple(need for need in bound_needs if need not in NETWORKS)
    needs = METHODS[method].needs + asks + ("all of theta",) * bool(asks)
    needs += ("fixed length",) * ("likelihood" in asks)
    who = f"Bound {bound!r}" if asks and len(METHODS[method].bounds) > 1 else f"Method {method!r}"
    return Use(who, needs, "Method 'idad' with its default bound works on any model.")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that was chosen for a run, apart from its model and budget.

    Attributes:
        own_needs: what a user's own bound needs; empty for a built-in one.
        stages: the size of each; empty for one step at a time.
    """

    horizon: int
    method: str
    bound: str
    recipe: Recipe
    seed: int
    own_needs: tuple[str, ...] = ()
    stages: tuple[int, ...] = ()
    spend: float | None = None

    @property
    def needs(self) -> tuple[str, ...]:
        """What the bound needs."""
        return self.own_needs or (BOUNDS[self.bound].needs if self.bound in BOUNDS else ())

    @property
    def use(self) -> Use:
        return use_of(self.method, self.bound, self.needs)


def choose(
    model: BaseModel,
    horizon: int,
    method: str,
    bound: str | Bound | None,
    recipe: str | Recipe,
    seed: int,
    ample: bool = False,
    stages: Wanted = None,
    spend: float | None = None,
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
    sizes, spend = stage_sizes(horizon, stages), _checked_spend(model, spend)
    settings = Settings(int(horizon), method, name, Recipe(), int(seed), own_needs, sizes, spend)
    if published and (sizes or spend):
        raise JidadError("The paper's recipe has no stages and no spend. Use recipe 'fast'.")
    if settings.use.needs:  # asking may trace the model, whose faults the trial run explains better
        plain = offered({"single steps": not sizes, "fixed length": spend is None})
        settings.use.require(model.offers & plain)
    model.design_space.require_room(horizon)
    if recipe == "paper" and method == "greedy":
        raise JidadError("The paper has no recipe for method 'greedy'. Use recipe 'fast'.")
    if recipe == "paper":
        origin = origin_of(model)
        recipe = paper_recipe(origin.name if origin else None, method, name)
    elif not isinstance(recipe, Recipe):
        recipe = _fast_recipe(model, settings, ample)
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


def _checked_spend(model: BaseModel, spend: Any) -> float | None:
    if spend is not None and model.cost is None:
        raise JidadError(
            "spend needs to know what a step costs. Give the model a cost, such as "
            "cost=jidad.Cost(each=30.0, per_unit={'wait': 1.0})."
        )
    return None if spend is None else checked_spend(spend)


def _fast_recipe(model: BaseModel, settings: Settings, wide: bool) -> Recipe:
    if online := METHODS[method := settings.method].online:
        return online
    recipe = fast_recipe(model, horizon := settings.horizon, wide=wide)
    if settings.stages:  # the discount is for each stage
        recipe = recipe.replace(foresight=recipe.foresight ** (len(settings.stages) / horizon))
    # A policy that is fixed leaves only a posterior to learn.
    return recipe if METHODS[method].trains_policy else recipe.replace(starts=1, steps=3000)


def build_networks(
    key: PRNGKeyArray, task: Task, settings: Settings, problem: Problem | None = None
) -> Networks:
    """Untrained networks. Only a method that works during the experiment needs the problem."""
    rngs, recipe, needs = nnx.Rngs(key), settings.recipe, settings.needs
    method, published = METHODS[settings.method], recipe.as_published
    policy = method.policy(problem or Problem.without_code(task), recipe, rngs)
    judged = "critic" in needs or "posterior" in needs
    if method.online or (published and not judged):
        return Networks(policy)

    def new_reader() -> Reader:
        return build_reader(task, recipe.critic_encoder or recipe.encoder, published, rngs)

    # A bound that needs no network still gets a posterior, whose reader must not steer the policy.
    shared = policy.reader if judged and not recipe.critic_encoder else None
    reader, about = shared or new_reader(), task.target.coordinates
    critic = build_critic(reader, recipe, rngs, about) if "critic" in needs else None
    learns = "posterior" in needs or not judged
    posterior = build_posterior(reader, recipe, rngs, about) if learns else None
    explores = task.explored and method.trains_policy
    baseline = build_baseline(reader, recipe, rngs) if explores else None
    own, aim = None if shared else reader, None
    if not isinstance(task.target, Whole):  # its head steers, and another learns all of theta
        aim, critic, reader = Head(task.target, own, critic, posterior), None, new_reader()
        own, posterior = reader, build_posterior(reader, recipe, rngs, task.coordinates)
    predictor = None
    if task.marks_lost and recipe.partial:  # the networks are to be used on real histories
        side = nnx.Rngs(jax.random.fold_in(key, 2**30))
        predictor = Predictor(task, reader.width, recipe.head_hidden, recipe.recall, rngs=side)
    heads: dict[str, Any] = {"reader": own, "critic": critic, "posterior": posterior, "aim": aim}
    return Networks(policy, baseline=baseline, predictor=predictor, **heads)


def ready_for(problem: Problem, settings: Settings) -> Problem:
    """The problem as these settings train on it. They are refused if it lacks what they need."""
    recipe, stateful = settings.recipe, "independent steps" not in problem.offers
    task = problem.task.arranged(settings.stages, settings.spend, stateful)
    settings.use.require(problem.replace(task=task).offers)
    require_enough(task)
    loses = recipe.detours > 0 and not (recipe.as_published or METHODS[settings.method].online)
    return problem.replace(task=dataclasses.replace(task, marks_lost=loses))
