"""Adaptive Bayesian experimental design from a simulator.

Names are imported when first used, so that the command line can answer without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jidad import bounds, models, networks, plots
    from jidad.calibration import Calibration
    from jidad.checking import check
    from jidad.comparison import Comparison, compare
    from jidad.errors import Interrupted, JidadError, JidadWarning, ModelError, TrainingError
    from jidad.evaluation import Estimate, evaluate
    from jidad.experiments import Experiment
    from jidad.history import History
    from jidad.learning import init, step
    from jidad.model import Model, StatefulModel
    from jidad.posteriors import Posterior
    from jidad.recipes import EncoderRecipe, Recipe
    from jidad.runs import Run, load
    from jidad.spaces import Box, IncreasingTimes, Unbounded
    from jidad.supports import Interval, Simplex
    from jidad.training import train
    from jidad.trajectories import rollout

__version__ = "0.1.0"

_HOMES = {
    "calibration": ["Calibration"],
    "checking": ["check"],
    "comparison": ["Comparison", "compare"],
    "errors": ["Interrupted", "JidadError", "JidadWarning", "ModelError", "TrainingError"],
    "evaluation": ["Estimate", "evaluate"],
    "experiments": ["Experiment"],
    "history": ["History"],
    "learning": ["init", "step"],
    "model": ["Model", "StatefulModel"],
    "posteriors": ["Posterior"],
    "recipes": ["EncoderRecipe", "Recipe"],
    "runs": ["Run", "load"],
    "spaces": ["Box", "IncreasingTimes", "Unbounded"],
    "supports": ["Interval", "Simplex"],
    "training": ["train"],
    "trajectories": ["rollout"],
}
_MODULES = ["bounds", "models", "networks", "plots"]

__all__ = [
    "Box", "Calibration", "Comparison", "EncoderRecipe", "Estimate", "Experiment", "History",
    "IncreasingTimes", "Interrupted", "Interval", "JidadError", "JidadWarning", "Model",
    "ModelError", "Posterior", "Recipe", "Run", "Simplex", "StatefulModel", "TrainingError",
    "Unbounded", "bounds", "check", "compare", "evaluate", "init", "load", "models", "networks",
    "plots", "rollout", "step", "train",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jidad.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jidad.{module}"), name)
    raise AttributeError(f"module 'jidad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
