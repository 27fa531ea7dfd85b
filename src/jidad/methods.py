"""Methods: each is a choice of policy, bound and recipe. Unsound choices are refused here."""

import dataclasses
from typing import Any, NamedTuple

import jax
from flax import nnx
from jaxtyping import PRNGKeyArray

from jidad import networks as parts
from jidad.errors import JidadError, require_choice, require_count
from jidad.model import BaseModel, Model
from jidad.myopic import VariationalPolicy
from jidad.networks import Networks, Reader
from jidad.networks.layers import Style
from jidad.paper import paper_recipe
from jidad.recipes import EncoderRecipe, Recipe
from jidad.task import Task

BOUNDS = ("barber-agakov", "infonce", "nwj", "slace")


class Method(NamedTuple):
    policy: str
    bounds: tuple[str, ...]  # those that it can train with
    trains_policy: bool = True


METHODS = {
    "idad": Method("adaptive", BOUNDS),
    "dad": Method("adaptive", ("spce",)),
    "sg-boed": Method("static", ("infonce",)),
    "minebed": Method("static", ("nwj",)),
    "random": Method("random", BOUNDS, trains_policy=False),
    "equal-interval": Method("equal-interval", BOUNDS, trains_policy=False),
    "variational": Method("variational", ("none",), trains_policy=False),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything that was chosen for a run, apart from its model and budget."""

    horizon: int
    method: str
    bound: str
    recipe: Recipe
    seed: int


def choose(
    model: BaseModel,
    horizon: int,
    method: str,
    bound: str | None,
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
    allowed = METHODS[method].bounds
    if bound is None:
        published = recipe.as_published if isinstance(recipe, Recipe) else recipe == "paper"
        bound = "infonce" if published and "infonce" in allowed else allowed[0]
    if bound not in allowed:
        require_choice("bound", bound, BOUNDS)
        raise JidadError(f"Method {method!r} has its own bound. Leave bound out, or use 'idad'.")
    _require_sound(model, horizon, method, bound)
    if recipe == "paper":
        recipe = paper_recipe(model.origin.name if model.origin else None, method, bound)
    elif not isinstance(recipe, Recipe):
        recipe = _fast_recipe(method, horizon, ample or _parameter_count(model) > 8)
    if recipe.head_start and METHODS[method].policy == "adaptive" and not recipe.critic_encoder:
        raise JidadError("A head start needs a critic with its own encoder; set critic_encoder.")
    return Settings(int(horizon), method, bound, recipe, int(seed))


def _fast_recipe(method: str, horizon: int, wide: bool) -> Recipe:
    """Narrow networks learn more in a short time; wide ones, in a long time or of many things."""
    if method == "variational":
        return Recipe(batch=64, learning_rate=0.1, starts=3)
    recipe = Recipe()
    if wide:
        encoder = dataclasses.replace(recipe.encoder, hidden=(128,), width=64)
        recipe = Recipe(encoder=encoder, head_hidden=(128, 128), learning_rate=3e-3)
    # A change to the weights acts at every step of a rollout, so long ones need a lower rate.
    recipe = recipe.replace(learning_rate=min(recipe.learning_rate, 0.09 / horizon))
    # A policy that is fixed leaves only a posterior to learn.
    return recipe if METHODS[method].trains_policy else recipe.replace(starts=1, steps=3000)


def _parameter_count(model: BaseModel) -> int:
    try:
        theta = jax.eval_shape(lambda: model.sample_theta(jax.random.key(0)))
    except Exception:  # the trial run says what is wrong with the prior
        return 0
    return sum(leaf.size for leaf in jax.tree.leaves(theta))


def _require_sound(model: BaseModel, horizon: int, method: str, bound: str) -> None:
    if method in ("dad", "variational") and not model.has_likelihood:
        raise JidadError(
            f"Method {method!r} needs a likelihood, and this model has none. Give the model a "
            "log_likelihood, or use 'idad', which needs only the simulator."
        )
    if (bound == "slace" or method == "variational") and not model.has_density:
        raise JidadError(
            f"{'sLACE' if bound == 'slace' else 'The variational method'} needs the prior's "
            "density, and this prior is only a sampler. Give a distrax prior, or use 'idad' with "
            "its default bound."
        )
    if method == "variational" and not isinstance(model, Model):
        raise JidadError(
            "The variational method needs experiments that are independent given theta, and this "
            "model is stateful. Use 'sg-boed' or 'random' as the baseline."
        )
    if method == "equal-interval":
        model.design_space.equal_intervals(horizon)


def require_gradient(model: BaseModel, task: Task, method: str) -> None:
    """Refuses a method that needs a gradient which the model turns out not to have."""
    if not task.discrete or method in ("random", "equal-interval"):
        return
    if method == "variational":
        raise JidadError("The variational method cannot use discrete outcomes; use 'idad'.")
    if not model.has_likelihood:
        raise JidadError(NO_GRADIENT)


NO_GRADIENT = (
    "The outcome's gradient with respect to the design is always zero, as with rounding or "
    "discrete draws, and there is no likelihood to use instead. The choices: give the model a "
    "log_likelihood; make the simulator smooth (drop the rounding, or use a Gaussian or "
    "Gumbel-softmax in place of the draw); or use method 'random' or 'equal-interval'."
)


def build_networks(
    key: PRNGKeyArray, task: Task, settings: Settings, model: BaseModel | None = None
) -> Networks:
    """Untrained networks. Only the variational method needs the model."""
    rngs, recipe, bound = nnx.Rngs(key), settings.recipe, settings.bound
    published = recipe.as_published

    policy: parts.Policy
    match METHODS[settings.method].policy:
        case "adaptive":
            hidden = recipe.policy_hidden
            reader = build_reader(task, recipe.encoder, published, rngs)
            policy = parts.AdaptivePolicy(
                reader, hidden, rngs=rngs, style=_style(published), knows_step=not published
            )
        case "static":
            policy = parts.StaticPolicy(task, rngs=rngs)
        case "random":
            policy = parts.RandomPolicy(task)
        case "equal-interval":
            policy = parts.EqualIntervalPolicy(task)
        case _:
            return Networks(VariationalPolicy(task, model, recipe))
    if bound == "spce" and published:
        return Networks(policy)

    shared = hasattr(policy, "reader") and recipe.critic_encoder is None and bound != "spce"
    if not shared:
        reader = build_reader(task, recipe.critic_encoder or recipe.encoder, published, rngs)
    critic = _build_critic(reader, recipe, rngs) if bound in ("infonce", "nwj", "slace") else None
    posterior = None if bound in ("infonce", "nwj") else build_posterior(reader, recipe, rngs)
    return Networks(policy, reader=None if shared else reader, critic=critic, posterior=posterior)


def build_reader(task: Task, recipe: EncoderRecipe, published: bool, rngs: nnx.Rngs) -> Reader:
    sizes = Reader.features(task, not published, recipe.anchors), recipe.hidden, recipe.width
    kind = _ENCODERS[recipe.kind]
    horizon = {"horizon": task.horizon} if issubclass(kind, parts.Concatenation) else {}
    encoder = kind(*sizes, **horizon, rngs=rngs, style=_style(published))
    anchors = None
    if recipe.anchors:
        anchors = parts.Anchors(task.design_space, recipe.anchors, encoder.width, rngs=rngs)
    return Reader(task, encoder, scaled=not published, anchors=anchors)


def build_posterior(reader: Reader, recipe: Recipe, rngs: nnx.Rngs) -> parts.MixtureHead:
    coordinates, style = reader.task.coordinates, _style(recipe.as_published)
    sizes = reader.width, recipe.head_hidden, recipe.components
    return parts.MixtureHead(coordinates, *sizes, rngs=rngs, style=style, anchored=reader.anchored)


def _build_critic(reader: Reader, recipe: Recipe, rngs: nnx.Rngs) -> parts.Critic:
    coordinates, history = reader.task.coordinates, (reader.width, *recipe.head_hidden)
    if recipe.as_published:
        theta = coordinates.size, *recipe.theta_hidden, recipe.embedding
        return parts.Critic((*history, recipe.embedding), theta, rngs=rngs, style="relu")
    sizes = history, recipe.theta_hidden, recipe.embedding
    return parts.DistanceCritic(coordinates, *sizes, rngs=rngs, anchored=reader.anchored)


def _style(published: bool) -> Style:
    return "relu" if published else "silu"


_ENCODERS: dict[str, Any] = {
    "recurrent": parts.Recurrent,
    "attention": parts.Attention,
    "pooling": parts.Pooling,
    "lstm": parts.LSTM,
    "concatenation": parts.Concatenation,
}
