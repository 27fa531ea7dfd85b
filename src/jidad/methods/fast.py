"""The default recipe, sized for a model. `docs/recipes.md` gives the reasons."""

import math

import jax

from jidad.errors import require_count
from jidad.methods.recipes import EncoderRecipe, Recipe
from jidad.problem.model import BaseModel

_NARROW = 32  # numbers in the encoder's state, which must have room for the parameters
_MOST_STEPS = 32_000  # in a batch, whose memory grows with them
_MEANS = 80  # in the posterior, over all its components
_SMALL_DESIGN = 3  # numbers; anchors in a larger one crowd out the encoder's other inputs


def fast_recipe(model: BaseModel, horizon: int, *, wide: bool = False) -> Recipe:
    """The recipe that `train` uses by default, as a starting point for your own.

    Args:
        model: its numbers of parameters and of design variables set some sizes.
        horizon: the number of steps in an experiment.
        wide: whether to double the networks' widths, which pays on a long budget.

    Example:
        >>> recipe = jidad.fast_recipe(jidad.models.pharmacokinetic(), 5).replace(batch=256)
        >>> recipe.optimiser, recipe.batch
        ('soap', 256)
    """
    require_count("horizon", horizon)
    parameters = _parameter_count(model)
    wide = wide or parameters > _NARROW
    width = 2 * _NARROW if wide else _NARROW
    anchors = 8 if math.prod(model.design_space.free_shape) <= _SMALL_DESIGN else 4
    return Recipe(
        encoder=EncoderRecipe(hidden=(2 * width,), width=width, anchors=anchors),
        head_hidden=(2 * width, 2 * width),
        components=next((count for count in (16, 8) if count * parameters <= _MEANS), 4),
        batch=next((size for size in (128, 64) if size * horizon <= _MOST_STEPS), 32),
        optimiser="soap",
        # A change to the weights acts at every step of a rollout, so long ones need a lower rate.
        learning_rate=min(3e-3 if wide else 5e-3, 0.18 / horizon),
        free_first=True,
        patient=True,
        blur=min(0.005 * horizon, 0.15),  # the longer the experiment, the more refining can pay
        clip=max(120 / horizon, 4.0),  # and the more chaotic its gradient is
        recall=2 if model.stateful else 0,  # where the state has got to, and which way it is going
    )


def _parameter_count(model: BaseModel) -> int:
    try:
        theta = jax.eval_shape(lambda: model.sample_theta(jax.random.key(0)))
    except Exception:  # the trial run says what is wrong with the prior
        return 0
    return sum(leaf.size for leaf in jax.tree.leaves(theta))
