"""Figures. Each function draws on the axes that it is given, or new ones, and returns them."""

from jidad.figures.canvas import panels
from jidad.figures.posteriors import calibration, posterior
from jidad.plots.experiments import designs, predictive, search
from jidad.plots.gains import comparison, steps, training
from jidad.plots.plans import forecast

__all__ = [
    "calibration",
    "comparison",
    "designs",
    "forecast",
    "panels",
    "posterior",
    "predictive",
    "search",
    "steps",
    "training",
]
