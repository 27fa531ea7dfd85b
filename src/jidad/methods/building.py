"""Untrained networks of the sizes that a recipe gives."""

from typing import Any

import jax
from flax import nnx
from jaxtyping import PRNGKeyArray

from jidad import networks as parts
from jidad.methods.recipes import EncoderRecipe, Recipe
from jidad.networks import Reader
from jidad.networks.layers import Style
from jidad.networks.predictor import Predictor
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
    sizes = Reader.features(task, not published, recipe.anchors), recipe.hidden, recipe.width
    kind = _ENCODERS[recipe.kind]
    horizon = {"horizon": task.horizon} if issubclass(kind, parts.Concatenation) else {}
    encoder = kind(*sizes, **horizon, rngs=rngs, style=_style(published))
    anchors = None
    if recipe.anchors:
        anchors = parts.Anchors(task.design_space, recipe.anchors, encoder.width, rngs=rngs)
    return Reader(task, encoder, scaled=not published, anchors=anchors)


def build_posterior(
    reader: Reader, recipe: Recipe, rngs: nnx.Rngs, coordinates: Coordinates | None = None
) -> parts.MixtureHead:
    coordinates, style = coordinates or reader.task.coordinates, _style(recipe.as_published)
    sizes = reader.width, recipe.head_hidden, recipe.components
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


def add_predictor(networks: parts.Networks, recipe: Recipe, key: PRNGKeyArray) -> parts.Networks:
    """The same networks, with a predictor of outcomes if they are to be used on real histories."""
    task = networks.policy.task
    if task.marks_lost and recipe.partial:
        width, rngs = networks.reader.width, nnx.Rngs(jax.random.fold_in(key, 2**30))
        networks.predictor = nnx.data(Predictor(task, width, recipe.head_hidden, rngs=rngs))
    return networks
