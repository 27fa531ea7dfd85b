"""Method "greedy": a table if that is exact enough, and otherwise a belief that moves."""

import contextlib
import dataclasses
import math
import time

from jidad.beliefs.listings import TooManyOutcomes
from jidad.beliefs.policy import BeliefPolicy
from jidad.beliefs.search import search_for
from jidad.display import Show
from jidad.emulation.prior import learn_prior
from jidad.emulation.stated import StatedLikelihood
from jidad.errors import Interrupted
from jidad.methods.greedy import table_for
from jidad.methods.progress import Progress
from jidad.methods.standings import Standings
from jidad.networks import Networks
from jidad.problem.model import BaseModel
from jidad.problem.problem import Problem
from jidad.runs.contents import Contents
from jidad.runs.record import Record
from jidad.runs.run import Run
from jidad.training.checkpoints import Saver
from jidad.training.contest import Contest
from jidad.training.signals import deferred_signals


def by_stated_likelihood(record: Record, problem: Problem, model: BaseModel) -> Contents:
    """The run for a model that has a likelihood, which needs no training."""
    record = dataclasses.replace(record, progress=Progress(finished=True))
    with contextlib.suppress(TooManyOutcomes):
        if (table := table_for(problem, record.settings.recipe)) is not None:
            return Contents(record, Networks(table), problem, model, {})
    likelihood = StatedLikelihood(problem, learn_prior(problem))
    networks = Networks(BeliefPolicy(likelihood, search_for(problem.task)))
    standings = Standings(("belief",), kept="belief", corrects="always", stated=True)
    return Contents(dataclasses.replace(record, standings=standings), networks, problem, model, {})


def by_learnt_likelihood(
    contest: Contest, record: Record, model: BaseModel, saver: Saver, began: float, show: Show
) -> Run:
    """Spends the budget on the turns of a contest that the belief policy has to itself."""
    source, seconds = contest.source, 60 * (record.budget.minutes or math.inf)

    def elapsed() -> float:
        return time.monotonic() - began - source.aside

    def snapshot(networks: Networks | None = None) -> Contents:
        progress = Progress(seconds=elapsed(), finished=networks is not None)
        now = dataclasses.replace(record, progress=progress, calls=source.calls)
        standings, stored = contest.standings, {} if networks else contest.arrays()
        standings = dataclasses.replace(standings, kept="belief", corrects="always")
        networks = networks or Networks(contest.belief)
        now = dataclasses.replace(now, standings=standings)
        return Contents(now, networks, contest.problem, model, stored)

    with deferred_signals(terminate=saver.folder is not None) as received:
        while contest.is_due(Progress(), seconds - elapsed() - 1, ended=True):
            show(elapsed() / seconds, contest.status)
            contest.turn(Progress(), None, received)
            if signal := received():
                raise Interrupted(signal, saver.finish(snapshot()), saver.folder)
            saver.begin(snapshot())
        show(1.0, contest.status)
        return saver.finish(snapshot(contest.finish(None)))
