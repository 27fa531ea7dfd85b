"""The posterior of a live experiment, by the best way that its run has."""

import jax
import numpy as np

from jidad.analysis import fitting
from jidad.analysis.inference import Inference
from jidad.analysis.posteriors import Posterior
from jidad.errors import require_count, warn
from jidad.networks import Networks
from jidad.planning.pilots import Pilot
from jidad.problem.history import History, Theta
from jidad.problem.problem import Problem
from jidad.runs import actions
from jidad.runs.contents import Contents

_DRAWS = {"network": 20_000, "prior": 200_000, "belief": 8192}
_REFITS = 16  # that are kept


class Inferrer:
    """Makes one run's posteriors, and keeps the networks that it has had to refit."""

    def __init__(self, run: Contents) -> None:
        self._run, self._refits = run, dict[bytes, Networks]()

    def __call__(
        self,
        history: History,
        known: Theta,
        *,
        departed: bool,
        unfamiliar: bool,
        correct: bool,
        draws: int | None,
    ) -> Posterior:
        if draws is not None:
            require_count("draws", draws, least=2)
        run, settings, networks = self._run, self._run.record.settings, self._run.networks
        weighted = correct and run.model is not None and run.model.log_likelihood is not None
        problem = Problem.without_code(run.record.task)
        standings = run.record.standings
        by_belief = bool(standings and standings.prefers_likelihood(departed, unfamiliar))
        by_network = networks.posterior is not None and not by_belief
        if weighted or unfamiliar or not by_network or run.problem.target.derived:
            problem = run.problem_for(actions.INFER)  # which takes time, so only if code will run
        how = Inference.best(problem, networks, settings.bound, correct, by_belief)
        if how.weight not in ("likelihood", "learnt"):
            if unfamiliar and not actions.REFIT.lacks(problem.offers & run.offers):
                networks = self._refit(problem, history, known)
                how = Inference.best(problem, networks, settings.bound, correct)
            elif len(history.designs) < settings.horizon and not settings.recipe.partial:
                warn(
                    f"Recipe {settings.recipe.name!r} trains on whole histories only, so this "
                    "posterior of an unfinished one may be wrong. Use recipe 'fast' for posteriors "
                    "along the way."
                )
        count = _DRAWS[how.proposal] if draws is None else draws
        pool = None if run.model else run.stored.get("pool")
        posterior = Posterior(run.key("posterior"), how, networks, history, count, pool, known)
        if networks is not run.networks:
            posterior.source += ", refitted for these designs"
        if pilot := run.record.pilot:
            posterior.source += f", after a pilot of {len(pilot.rows)} step(s)"
            _warn_if_repeated(pilot, history)
        return posterior

    def _refit(self, problem: Problem, history: History, known: Theta) -> Networks:
        """A refit serves every history with these designs, lost readings and known values."""
        leaves = jax.tree.leaves((history.designs, np.isnan(history.outcomes), known))
        name, kept = b"".join(leaf.tobytes() for leaf in leaves), self._refits
        if name not in kept:
            if len(kept) == _REFITS:
                del kept[next(iter(kept))]
            key = jax.random.fold_in(self._run.key("posterior"), 1)
            kept[name] = fitting.refit_for(key, problem, self._run.networks, history, known)
        return kept[name]


def _warn_if_repeated(pilot: Pilot, history: History) -> None:
    steps = len(history.designs)
    if steps and pilot.is_in(np.hstack([np.reshape(rows, (steps, -1)) for rows in history])):
        warn(
            "This history begins with the rows of the run's pilot. If they are the same "
            "measurements, they now count twice, so take them out of the history."
        )
