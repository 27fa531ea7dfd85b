"""What each thing that a run can do needs, of the run and of its problem."""

from jidad.problem.needs import Use


def action(name: str, *needs: str, instead: str = "", continues: bool = False) -> Use:
    """One that does not say that it `continues` a run's own history is kept from replanned runs."""
    return Use(name, needs if continues else (*needs, "fresh start"), instead)


EVALUATE = action("Evaluating", "model")
CALIBRATE = action("Calibrating", "model")
FORECAST = action("Forecasting", "model")
DRAW = action("Drawing simulated experiments", "model")
PREDICT = action("Predicting outcomes", "model", continues=True)
EXPORT = action("Exporting", "weights alone")
REFIT = action("Refitting a posterior", "model", "jax")
REPLAN = action(
    "Replanning",
    *("model", "simulation", "independent steps", "target function", "joint training"),
    *("single steps", "fixed length"),
    instead="Or train with a longer horizon, and start from this history.",
    continues=True,
)
LENGTHEN = action("Replanning", "single steps", "fixed length", continues=True)
INFER = action("A posterior", continues=True)
SAVE = action("Saving or starting this run", "model", continues=True)
