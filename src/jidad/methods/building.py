"""Untrained networks of the sizes that a recipe gives."""

from typing import Any

from flax import nnx

from jidad import networks as parts
from jidad.methods.recipes import EncoderRecipe, Recipe
from jidad.networks import Reader
from jidad.networks.layers import Style
from jidad.networks.stagewise import Stagewise
from jidad.problem.coordinates import Coordinates
from jidad.problem.task import Task


def build_adaptive_policy(task: Task, recipe: Recipe, rngs: nnx.Rngs) -> parts.AdaptivePolicy:
    published = recipe.as_published
    reader = build_reader(task, recipe.encoder, published, rngs)
    # Where something is known at the start, the first design must be free to depend on it.
    form = {"knows_step": not published, "free_first": recipe.free_first and not task.known}
    return parts.AdaptivePolicy(
        reader, recipe.policy_hidden, rngs=rngs, style=_style(published), **form
    )


def build_reader(task: Task, recipe: EncoderRecipe, published: bool, rngs: nnx.Rngs) -> Reader:
    def encoder_for(features: int, steps: int) -> parts.Encoder:
        kind, sizes = _ENCODERS[recipe.kind], (features, recipe.hidden, recipe.width)
        horizon = {"horizon": steps} if issubclass(kind, parts.Concatenation) else {}
        return kind(*sizes, **horizon, rngs=rngs, style=_style(published))

    if task.pools_stages:  # with no anchors, since their moves depend on the order
        inner = encoder_for(Stagewise.features(recipe.width), len(task.stages))
        sizes = Reader.features(task), 2 * recipe.hidden, recipe.width
        return Reader(task, Stagewise(inner, task.stages, *sizes, rngs=rngs))
    encoder = encoder_for(Reader.features(task, not published, recipe.anchors), task.horizon)
    anchors = None
    if recipe.anchors:
        anchors = parts.Anchors(task.design_space, recipe.anchors, encoder.width, rngs=rngs)
    return Reader(task, encoder, scaled=not published, anchors=anchors)


def build_posterior(
    reader: Reader, recipe: Recipe, rngs: nnx.Rngs, coordinates: Coordinates
) -> parts.MixtureHead:
    sizes = reader.width, recipe.head_hidden, recipe.components
    style = _style(recipe.as_published)
    return parts.MixtureHead(coordinates, *sizes, rngs=rngs, style=style, anchored=reader.anchored)


def build_baseline(reader: Reader, recipe: Recipe, rngs: nnx.Rngs) -> parts.MLP:
    """From a summary, the true z, what is revealed so far and the step, to what is to come."""
    inputs = reader.width + reader.task.coordinates.size + 2
    return parts.MLP([inputs, *recipe.policy_hidden, 1], gain=0.1, rngs=rngs)


def build_critic(
    reader: Reader, recipe: Recipe, rngs: nnx.Rngs, coordinates: Coordinates
) -> parts.Critic:
    history = reader.width, *recipe.head_hidden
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
