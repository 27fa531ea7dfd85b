"""`run.json`: everything about a run that is not an array, as plain, versioned data."""

import contextlib
import dataclasses
import importlib.metadata
import json
import math
from typing import Any

import jax.numpy as jnp
import msgspec

from jidad.errors import JidadError
from jidad.methods.catalogue import METHODS, Settings
from jidad.methods.gradients import gradient_for
from jidad.methods.progress import Progress, Spending
from jidad.methods.standings import Standings
from jidad.models.catalogue import make_built_in
from jidad.optimisation.budgets import Budget, Round, with_interludes
from jidad.planning.pilots import Pilot
from jidad.problem.model import BaseModel
from jidad.problem.origins import Origin
from jidad.problem.supports import Described
from jidad.problem.task import Task
from jidad.runs import limits

FORMAT, VERSION = "jidad-run", 3

# What constructors raise when a document gives them the wrong thing.
_NONSENSE = (
    msgspec.ValidationError,
    ArithmeticError,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
)


@dataclasses.dataclass(frozen=True)
class Record:
    """What a run is.

    Attributes:
        origin: the built-in model that it was trained on, if any.
        precision: the simulator's floating-point type in training.
        libraries: the versions that trained it.
        calls: how a black box's calls were spent.
        prefix: the history that its experiments start from, as rows of designs and outcomes with
            `None` for what was lost. It is empty unless the run was replanned.
        prefix_known: the known values of that history; `None` if the run serves any subject.
        standings: those of its contest between policies, if it has a belief policy to consider.
        pilot: earlier measurements, whose posterior stands in for the model's prior.
    """

    task: Task
    settings: Settings
    budget: Budget
    progress: Progress
    origin: Origin | None
    precision: str
    libraries: dict[str, str]
    calls: Spending | None = None
    prefix: tuple[tuple[float | None, ...], ...] = ()
    prefix_known: dict[str, float] | None = None
    standings: Standings | None = None
    pilot: Pilot | None = None

    def model_from(self, stated: BaseModel | None, piloted: bool = True) -> BaseModel | None:
        """The model that the run is for, given the user's own or a built-in one."""
        origin = self.origin
        model = stated or (make_built_in(origin.name, origin.arguments) if origin else None)
        return self.pilot.applied_to(model) if piloted and self.pilot and model else model

    @property
    def simulations(self) -> int:
        """The simulator's calls in training."""
        recipe = self.settings.recipe
        each_step = recipe.replicas * recipe.batch * self.task.horizon
        contest = self.standings.calls if self.standings else 0
        return self.calls.spent if self.calls else self.progress.steps * each_step + contest

    @property
    def approach(self) -> str:
        text = f"The policy trained on the simulator itself, by {gradient_for(self.task)}."
        if self.calls:
            text = self.calls.approach
        elif not METHODS[self.settings.method].trains_policy:
            text = "The policy needs no training."
        text = (
            self.standings.describe(text, self.task.target.continuous) if self.standings else text
        )
        if self.pilot:
            text += f" Its prior is the posterior of a pilot of {len(self.pilot.rows)} step(s)."
        return f"{self.calls.account} {text}" if self.calls else text

    @property
    def schedule(self) -> tuple[Round, ...]:
        return with_interludes(
            self.progress.schedule, self.standings.turns if self.standings else ()
        )


def library_versions() -> dict[str, str]:
    """The installed versions of the libraries that a run's numbers depend on."""
    names = ("jidad", "jax", "jaxlib", "flax", "optax", "distrax", "orbax-checkpoint", "numpy")
    versions = {}
    # The last two share a folder, so a run records whichever of them are installed.
    for name in (*names, "tfp-nightly", "tensorflow-probability"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def to_json(record: Record, weights: dict[str, str]) -> str:
    content = msgspec.to_builtins(record, enc_hook=lambda value: _finite(value.describe()))
    document = {"format": FORMAT, "version": VERSION, "weights": weights, **content}
    return msgspec.json.format(json.dumps(document, allow_nan=False), indent=1) + "\n"


def from_json(text: bytes, place: str) -> tuple[Record, dict[str, str]]:
    """The record, and the description of its weights."""
    damaged = f"{place} is damaged or cut short ({{}}). Restore it from a copy, or train again."
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JidadError(damaged.format(error)) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise JidadError(f"{place} is not a jidad run. Give a folder that jidad saved.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise limits.RefusedError(
            f"{place} has format version {version}, newer than this jidad's {VERSION}. "
            "Upgrade jidad."
        )
    try:
        limits.require_modest_document(document)
        if version == 1:
            _migrate_from_1(document)
        elif version not in (2, VERSION):  # format 3 only added to format 2
            raise ValueError(f"unknown version {version!r}")
        record = msgspec.convert(document, Record, dec_hook=lambda _, v: Described.rebuild(v))
        _require_sound(record)
        return _with_defaults(record), msgspec.convert(document["weights"], dict[str, str])
    except limits.RefusedError:
        raise
    except _NONSENSE as error:
        raise JidadError(damaged.format(str(error)[:200])) from error


def _with_defaults(value: Any) -> Any:
    """msgspec leaves an absent field's default on the class, where `vars` and saving miss it."""
    if type(value) is tuple:
        return tuple(map(_with_defaults, value))
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            object.__setattr__(value, field.name, _with_defaults(getattr(value, field.name)))
    return value


def _require_sound(record: Record) -> None:
    task, settings = record.task, record.settings
    if settings.bound not in METHODS[settings.method].bounds and not settings.own_needs:
        raise ValueError(f"unknown bound {settings.bound!r}")
    if not 0 < task.horizon == settings.horizon:
        raise ValueError("its horizons differ, or are not positive")
    if (task.stage_sizes, task.spend) != (settings.stages, settings.spend):
        raise ValueError("its stages or spends differ")
    if sum(task.stage_sizes or [task.horizon]) != task.horizon or min(task.stage_sizes or [1]) < 1:
        raise ValueError("its stages do not make up its horizon")
    if not (task.prices.columns <= set(range(len(task.design_columns))) and (task.spend or 1) > 0):
        raise ValueError("its cost or spend makes no sense")
    if math.prod(task.outcome_shape) != len(task.outcome_columns):
        raise ValueError("the outcome's shape does not fit its columns")
    if not any(jnp.issubdtype(task.outcome_dtype, kind) for kind in (jnp.number, bool)):
        raise ValueError("outcomes are not numbers")
    if record.pilot is not None:
        shapes = [
            [(b.name, b.shape) for b in c.blocks]
            for c in (task.coordinates, record.pilot.density.coordinates)
        ]
        width = len(task.design_columns + task.outcome_columns)
        if shapes[0] != shapes[1] or {len(row) for row in record.pilot.rows} != {width}:
            raise ValueError("its pilot does not fit its task")
    size = sum(abs(math.prod(block.shape)) for block in task.coordinates.blocks)
    limits.require_at_most("the size of theta", max(size, task.coordinates.size), limits.PARAMETERS)
    if METHODS[settings.method].online:
        limits.require_modest_search(settings.recipe)


def _migrate_from_1(document: dict[str, Any]) -> None:
    document["task"]["lacks_gradient"] = document["task"].pop("discrete")
    document["settings"]["recipe"]["detours"] = 0.0


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it is written as text, which NumPy reads back."""
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value
