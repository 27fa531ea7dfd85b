"""The contest between the network, the belief policy and random designs."""

import dataclasses
import os
import signal
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from flax import nnx
from scipy import stats

import jidad
from jidad.methods.progress import Progress
from jidad.methods.standings import Standings
from jidad.optimisation.budgets import Budget, Round, choose_budget, with_interludes
from jidad.training import contest, heats
from jidad.training.scoreboard import Scoreboard
from toys import bump, exact_posterior

RANDOM = np.random.default_rng(0)
blind = dataclasses.replace(bump, log_likelihood=None)


def marks(gain, claimed=None, by_network=-9.0, gap=0.0):
    halves = RANDOM.normal(0, 0.3, (3, 2, 128))
    noise = (halves - halves.mean(axis=2, keepdims=True)).reshape(3, 256)
    ours, theirs, expected = gain + noise[0], by_network + noise[1], (claimed or gain) + noise[2]
    return heats.Marked(ours, expected, ours, gap + noise[0], np.ones(256), theirs, theirs)


ENTRANTS = "network", "belief", "random"


def board_with(scores, smooth=False):
    return Scoreboard(smooth, dict(zip(ENTRANTS, map(marks, scores), strict=True)))


def test_a_judge_that_is_too_sure_is_not_believed_and_is_tempered():
    assert marks(2.0, claimed=3.0).gains.mean() == pytest.approx(2.0)
    assert heats.power_for(marks(2.0, gap=1.0)) == pytest.approx(0.5)
    assert heats.power_for(marks(2.0, gap=-0.5)) == 1
    assert [heats.is_too_sure(marks(2.0, gap=gap)) for gap in (0.02, 0.1)] == [False, True]


@pytest.mark.parametrize(
    ("earlier", "room", "power"),
    [((3.0, 1.0), 64, 0.8), ((3.0, 1.0), 0, 0.5), ((0.0, 0.0), 64, 1.0)],
    ids=["a closing heat", "no calls left", "never too sure"],
)
def test_a_likelihood_is_not_tempered_for_errors_that_it_has_outgrown(
    monkeypatch, earlier, room, power
):
    stored = jidad.load(Path(__file__).parents[1] / "released" / "run-3")
    source = SimpleNamespace(heat_size=lambda *_: room, play=lambda *_: None)
    monkeypatch.setattr(contest, "marked", lambda *_: marks(2.0, gap=0.25))
    problem = SimpleNamespace(task=stored.task, offers=())
    standings = Standings(("belief",), lessons=3)
    held = contest.Contest(problem, source, Budget(minutes=3), 0, standings)
    held.likelihood = nnx.clone(stored.networks.likelihood)
    held.likelihood.exponent[...] = np.float32(1)
    held.board.marks["belief"] = heats.Marked(*np.hstack([marks(2.0, gap=g) for g in earlier]))
    assert held.finish(None).likelihood.exponent[...] == pytest.approx(power)
    assert held.standings.calls == room * stored.horizon * (power < 1)


@pytest.mark.parametrize(("gap", "gain"), [(2.0, 5.0), (0.0, 4.0)])
def test_only_a_judge_that_is_too_sure_gives_way_to_a_lower_power(gap, gain):
    by_power = [marks(score, gap=gap) for score in (4.0, 5.0, 4.5)]
    assert heats.fairest(by_power).target.mean() == pytest.approx(gain)


def test_a_belief_that_has_clearly_improved_is_not_held_to_its_earlier_heats():
    board = board_with((3.0, 3.0, 2.0))
    assert [board.is_settled("belief", marks(gain)) for gain in (2.5, 3.02, 3.2)] == [1, 1, 0]
    assert not board.is_settled("network", marks(3.0))


def test_a_policy_gets_the_judge_that_does_it_most_justice():
    assert marks(2.0, by_network=8.0).gains.mean() == pytest.approx(8.0)


@pytest.mark.parametrize(
    ("own", "others", "expected"),
    [
        (0.5, 0.5, "always"),
        (-0.1, 1, "other designs"),
        (-3, 1, "unfamiliar designs"),
        (-1, -1, "never"),
    ],
)
def test_the_likelihood_corrects_only_where_it_does_better(own, others, expected):
    given = {"network": marks(5 + own, by_network=5), "random": marks(3 + others, by_network=3)}
    assert heats.corrections(given) == expected


@pytest.mark.parametrize(
    ("scores", "fraction", "out", "kept"),
    [
        ((2.7, 5.3, 4.5), 0.12, {"network", "random"}, "belief"),
        ((4.9, 5.3, 4.5), 0.12, {"random"}, "belief"),  # the network may yet catch up
        ((4.4, 5.3, 4.6), 0.12, {"network", "random"}, "belief"),  # but not from behind random
        ((4.9, 5.3, 4.5), 1.0, {"network", "random"}, "belief"),
        ((8.0, 7.0, 4.5), 0.12, {"belief", "random"}, "network"),
        ((2.0, 2.0, 4.5), 1.0, {"belief"}, "random"),
        ((2.0, 3.0, 4.5), 1.0, {"network"}, "random"),
    ],
)
def test_whichever_is_clearly_behind_is_stopped(scores, fraction, out, kept):
    board = board_with(scores)
    assert set(board.behind(ENTRANTS, fraction, steps=2000, lessons=2)) == out
    assert board.best([one for one in ENTRANTS if one not in out]) == kept
    assert board.is_futile(kept) == (kept == "random")


def test_a_network_that_has_hardly_begun_is_stopped_only_if_it_will_never_get_far():
    board = board_with((2.7, 5.3, 6.0))
    assert [board.behind(ENTRANTS, 0.12, steps, 1) for steps in (200, 900)] == [("network",), ()]


@pytest.mark.parametrize(("smooth", "kept"), [(True, "network"), (False, "belief")])
def test_a_tie_is_played_again_while_there_is_time(run, smooth, kept):
    standings = Standings(ENTRANTS, turns=(0, 0, 0), lessons=2, finals=1)
    held = contest.Contest(run._contents.problem, None, Budget(minutes=3), 0, standings)
    held.board, held._seconds = board_with((3.0, 3.0, 3.0), smooth), 5.0
    assert [held.is_due(Progress(), left, ended=True) for left in (9, 4)] == [True, False]
    assert held.board.best(ENTRANTS) == kept


def test_a_schedule_carries_the_turns():
    rounds, turns = (Round(1, 0.1), Round(5, 0.6), Round(0, 1.0)), (1, 1, 3)
    schedule = with_interludes(rounds, turns)
    assert sum(steps for steps, _ in schedule) == 6
    assert choose_budget(None, None, schedule, None) == Budget(schedule=rounds, turns=turns)


def same_weights(first, second):
    pairs = zip(*(jax.tree.leaves(run.networks) for run in (first, second)), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_contest_resumes_and_repeats_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(contest, "_LESSON", 600)
    monkeypatch.setattr(contest, "_HEAT", 32)
    run = jidad.train(blind, 2, steps=300, progress=False)
    assert {s.entrant for s in run._record.standings.scores} == {"network", "belief", "random"}
    assert run.approach.startswith("Kept the ")
    assert run.steps == 300

    live = run.start(jidad.History([4.0, 2.0], [1.0, 2.5]))
    mean, sd = exact_posterior([4.0, 2.0], [1.0, 2.5])
    assert live.posterior().mean()["slope"] == pytest.approx(mean, abs=0.3 * sd)

    assert same_weights(
        run, jidad.train(blind, 2, schedule=run.schedule, recipe=run.recipe, progress=False)
    )
    turn = contest.Contest.turn

    def interrupted(self, *given):
        turn(self, *given)
        if len(self.standings.turns) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(contest.Contest, "turn", interrupted)
    with pytest.raises(jidad.Interrupted):
        jidad.train(blind, 2, steps=300, out=tmp_path, progress=False)
    jidad.train(blind, 2, out=tmp_path, resume=True, progress=False)
    assert same_weights(run, jidad.load(tmp_path))


@pytest.mark.slow
@pytest.mark.thorough
def test_a_black_box_finds_a_narrow_region_and_goes_on_past_its_horizon():
    def simulate(rng, theta, design):
        strength = {"red": 0.1, "green": 1.0}[design["probe"]] * np.exp(
            -((design["channel"] - 9) ** 2) / 30
        )
        return theta * strength + 0.3 * rng.normal()

    space = {"probe": jidad.Choice(["red", "green"]), "channel": jidad.Integers(1, 40)}
    model = jidad.BlackBox(prior=stats.norm(), simulate=simulate, design_space=space)
    run = jidad.train(model, 2, steps=300, simulations=20_000, progress=False)
    assert run.simulations <= 20_000
    live = run.start()
    live.tell(0.4)
    design = live.replan(4, steps=100, progress=False).ask()
    assert design["probe"] == "green"
    assert abs(design["channel"] - 9) <= 2
