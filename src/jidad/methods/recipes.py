"""Recipes: the networks' sizes and the optimiser's settings, as data."""

import dataclasses
import math
from typing import Any, Literal

import msgspec
import optax

from jidad.errors import JidadError, require_count
from jidad.optimisation.optimisers import TILE_ROWS, make_optimiser

Sizes = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class EncoderRecipe:
    """A history encoder: its kind, the hidden layers that read a pair, and its width.

    With `anchors`, it also tracks that many points of the design space, and order always matters.

    Example:
        >>> recipe = jidad.Recipe(encoder=jidad.EncoderRecipe("attention", hidden=(64,), width=32))
    """

    kind: Literal["recurrent", "attention", "pooling", "lstm", "concatenation"] = "recurrent"
    hidden: Sizes = (64,)
    width: int = 32
    anchors: int = 0

    def __post_init__(self) -> None:
        require_count("width", self.width)
        require_count("anchors", self.anchors, least=0)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to train. `fast_recipe` gives the default one, and `docs/recipes.md` its reasons.

    Attributes:
        name: a label, for reports.
        encoder: the policy's encoder.
        critic_encoder: that of the critic and posterior, or `None` to share the policy's.
        policy_hidden: the hidden layers from a summary to a design.
        head_hidden: those from a summary to the critic's embedding or to the posterior.
        theta_hidden: those from a parameter to its embedding.
        embedding: the size of the critic's embeddings.
        components: the Gaussians in the posterior.
        as_published: whether networks are the paper's: ReLUs, unscaled histories, a dot-product
            critic, and a policy that is not told the step.
        batch: the histories in a step.
        contrastive: the parameters that each history is contrasted with, in InfoNCE, NWJ and DAD.
            For the greedy rule, about how many draws of the prior it keeps.
        proposals: likewise in sLACE, where they come from the posterior.
        slipped: the share of histories whose designs stray from those asked for.
        partial: the share of histories that are also judged after a random number of steps.
            With discrete outcomes, any share but 0 means all of them.
        foresight: the discount on later steps in a score function or a policy gradient.
        optimiser: "soap" or "muon", with gradients clipped to a norm of 1; or "adam".
        learning_rate: the largest step size.
        weight_decay: that of SOAP and Muon.
        schedule: "anneal" falls to zero with the budget. "plateau" multiplies by `decay` when the
            bound stalls, and "exponential" does so every 1,000 steps.
        decay: see `schedule`.
        head_start: the share of the budget in which the critic trains alone, on random designs.
        starts: the most initialisations that are tried briefly, before the best goes on.
        remat: whether to recompute each step of a rollout in the gradient, to save memory.
        steps: the budget if none is given; `None` is two minutes.
        inner_steps: the steps in each of the variational method's optimisations.
        detours: the share of histories that follow a fixed schedule, for some steps or all. Unless
            it is 0, these and the slipped ones also lose some readings.
        free_first: whether the first design is a parameter of its own, which no layer moves.
        patient: whether the policy waits for the posterior at first, whatever the model. If not,
            it does so only where there is a hidden state or a target.
        replicas: the copies that train side by side, each on its own batches and its own core, and
            often average their weights.
        hasty: whether a CPU compiles the step in half the time, and runs it a seventh slower.
        blur: noise that is added to the posterior's target early in training, as a share of its
            typical error. Nothing can then be refined far until all is known roughly.
        clip: the most that one experiment's gradient for a design may be, in multiples of the
            batch's typical one; or 0 for no limit.
        recall: the latest outcomes that the network which watches for slips is shown as they are.

    Example:
        >>> jidad.Recipe().replace(batch=256, learning_rate=2e-3).batch
        256
    """

    name: str = "fast"
    encoder: EncoderRecipe = EncoderRecipe(anchors=4)
    critic_encoder: EncoderRecipe | None = None
    policy_hidden: Sizes = (64,)
    head_hidden: Sizes = (64, 64)
    theta_hidden: Sizes = (64, 64)
    embedding: int = 16
    components: int = 8
    as_published: bool = False
    batch: int = 128
    contrastive: int = 2047
    proposals: int = 15
    slipped: float = 0.125
    partial: float = 0.25
    foresight: float = 0.6
    optimiser: Literal["soap", "muon", "adam"] = "muon"
    learning_rate: float = 5e-3
    weight_decay: float = 0.02
    schedule: Literal["anneal", "plateau", "exponential"] = "anneal"
    decay: float = 1.0
    head_start: float = 0.0
    starts: int = 8
    remat: bool = False
    steps: int | None = None
    inner_steps: int = 100
    detours: float = 0.125
    free_first: bool = False
    patient: bool = False
    replicas: int = 1
    hasty: bool = False
    blur: float = 0.0
    clip: float = 0.0
    recall: int = 0

    def __post_init__(self) -> None:
        for name in ("embedding", "components", "proposals", "starts", "inner_steps", "replicas"):
            require_count(name, getattr(self, name))
        require_count("recall", self.recall, least=0)
        require_count("batch", self.batch, least=2)
        require_count("contrastive", self.contrastive, least=self.batch - 1)
        shares = "slipped", "detours", "partial", "foresight", "head_start", "weight_decay", "decay"
        for name in (*shares, "blur"):
            if not 0 <= getattr(self, name) <= 1:
                raise JidadError(f"{name} must be between 0 and 1; got {getattr(self, name)}.")
        if not (self.clip == 0 or 1 <= self.clip < math.inf):
            raise JidadError(f"clip must be 0, or a finite number from 1 up; got {self.clip}.")
        if not self.learning_rate > 0:
            raise JidadError(f"learning_rate must be positive; got {self.learning_rate}.")

    def replace(self, **changes: Any) -> "Recipe":
        """This recipe with some settings changed, and their types checked."""
        if unknown := set(changes) - {field.name for field in dataclasses.fields(self)}:
            raise JidadError(f"A recipe has no setting {sorted(unknown)}; see help(jidad.Recipe).")
        try:
            return msgspec.convert(msgspec.to_builtins(self) | msgspec.to_builtins(changes), Recipe)
        except (msgspec.ValidationError, TypeError) as error:
            raise JidadError(f"This recipe cannot be used: {error}.") from error


def optimiser_for(recipe: Recipe) -> optax.GradientTransformation:
    columns = max(recipe.head_hidden, default=TILE_ROWS)
    settings = recipe.learning_rate, recipe.weight_decay, columns, recipe.schedule, recipe.decay
    return make_optimiser(recipe.optimiser, *settings)
