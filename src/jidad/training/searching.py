"""Preparing the policies that search for each design, and so have no network to train."""

import contextlib
import dataclasses

import jax

from jidad.beliefs.listings import TooManyOutcomes
from jidad.beliefs.policy import belief_policy
from jidad.beliefs.search import search_for
from jidad.emulation.prior import learn_prior
from jidad.emulation.stated import StatedLikelihood
from jidad.methods.catalogue import build_networks
from jidad.methods.greedy import table_for
from jidad.methods.progress import Progress
from jidad.methods.standings import Standings
from jidad.networks import Networks
from jidad.runs.contents import Contents
from jidad.runs.run import Run
from jidad.training.contest import Contest
from jidad.training.job import Job
from jidad.training.signals import deferred_signals

_FINISHED = Progress(finished=True)


def variational(job: Job) -> Run:
    """All its work is done during the experiment."""
    networks = build_networks(jax.random.key(0), job.record.task, job.record.settings, job.problem)
    return job.saver.finish(job.contents(networks, {}, progress=_FINISHED))


def greedy(job: Job) -> Run:
    """By the model's likelihood if it has one, and otherwise by one that is learnt."""
    if "likelihood" in job.problem.offers:
        return job.saver.finish(_by_stated_likelihood(job))
    return _by_learnt_likelihood(job)


def _by_stated_likelihood(job: Job) -> Contents:
    """A table if that is exact enough, and otherwise a belief that moves."""
    problem = job.problem
    with contextlib.suppress(TooManyOutcomes):
        plain = {"single steps", "fixed length"} <= problem.offers
        if plain and (table := table_for(problem, job.record.settings.recipe)) is not None:
            return job.contents(Networks(table), {}, progress=_FINISHED)
    likelihood = StatedLikelihood(problem, learn_prior(problem))
    networks = Networks(belief_policy(likelihood, search_for(problem.task)))
    standings = Standings(("belief",), kept="belief", corrects="always", stated=True)
    return job.contents(networks, {}, progress=_FINISHED, standings=standings)


def _by_learnt_likelihood(job: Job) -> Run:
    """Spends the budget on the turns of a contest that the belief policy has to itself."""
    contest = Contest.of(job, job.record.standings or Standings(("belief",)))

    def snapshot(networks: Networks, finished: bool = False) -> Contents:
        standings = dataclasses.replace(contest.standings, kept="belief", corrects="always")
        progress = Progress(seconds=job.elapsed, finished=finished)
        stored = {} if finished else contest.arrays()
        return job.contents(networks, stored, progress=progress, standings=standings)

    with deferred_signals(terminate=job.saver.folder is not None) as received:
        while contest.is_due(Progress(), job.left, ended=True):
            job.show(job.spent, contest.status)
            contest.turn(Progress(), None, received)
            so_far = snapshot(Networks(contest.belief))
            if signal := received():
                job.stop(signal, so_far)
            job.saver.begin(so_far)
        job.show(1.0, contest.status)
        return job.saver.finish(snapshot(contest.finish(None), finished=True))
