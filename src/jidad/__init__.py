"""Adaptive Bayesian experimental design from a simulator.

Names are imported when first used, so that the command line can answer without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jidad import bounds, gradients, models, networks, plots
    from jidad.analysis.calibration import Calibration
    from jidad.analysis.estimates import Estimate
    from jidad.analysis.evaluation import evaluate
    from jidad.analysis.posteriors import Posterior
    from jidad.blackbox.model import BlackBox
    from jidad.checks.verdicts import check
    from jidad.errors import Interrupted, JidadError, JidadWarning, ModelError, TrainingError
    from jidad.live.experiment import Experiment
    from jidad.methods.bounds import Batch, Bound
    from jidad.methods.fast import fast_recipe
    from jidad.methods.recipes import EncoderRecipe, Recipe
    from jidad.optimisation.ascent import init, step
    from jidad.planning.forecasts import Forecast
    from jidad.problem.costs import Cost
    from jidad.problem.history import History
    from jidad.problem.model import Model, StatefulModel
    from jidad.problem.rivals import rivals
    from jidad.problem.spaces import Box, Choice, IncreasingTimes, Integers, Shares, Unbounded
    from jidad.problem.supports import Angle, Interval, Simplex
    from jidad.rollouts.rules import rollout
    from jidad.runs.run import Run, load
    from jidad.training.comparison import Comparison, compare
    from jidad.training.composing import objective
    from jidad.training.entry import train

__version__ = "0.1.0"

_HOMES = {
    "analysis.calibration": ["Calibration"],
    "blackbox.model": ["BlackBox"],
    "checks.verdicts": ["check"],
    "training.comparison": ["Comparison", "compare"],
    "errors": ["Interrupted", "JidadError", "JidadWarning", "ModelError", "TrainingError"],
    "analysis.estimates": ["Estimate"],
    "analysis.evaluation": ["evaluate"],
    "live.experiment": ["Experiment"],
    "planning.forecasts": ["Forecast"],
    "problem.costs": ["Cost"],
    "problem.history": ["History"],
    "methods.bounds": ["Batch", "Bound"],
    "optimisation.ascent": ["init", "step"],
    "problem.model": ["Model", "StatefulModel"],
    "analysis.posteriors": ["Posterior"],
    "methods.fast": ["fast_recipe"],
    "methods.recipes": ["EncoderRecipe", "Recipe"],
    "problem.rivals": ["rivals"],
    "runs.run": ["Run", "load"],
    "problem.spaces": ["Box", "Choice", "IncreasingTimes", "Integers", "Shares", "Unbounded"],
    "problem.supports": ["Angle", "Interval", "Simplex"],
    "training.entry": ["train"],
    "rollouts.rules": ["rollout"],
    "training.composing": ["objective"],
}
_MODULES = ["bounds", "gradients", "models", "networks", "plots"]

__all__ = sorted([*_MODULES, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jidad.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jidad.{module}"), name)
    raise AttributeError(f"module 'jidad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
