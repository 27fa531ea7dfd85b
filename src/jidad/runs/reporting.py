"""Gathering what a report says of a run and of one of its experiments, and writing it."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jidad.analysis import inference
from jidad.analysis.calibration import Calibration
from jidad.analysis.marginals import JointDraws, Marginal
from jidad.analysis.posteriors import Posterior
from jidad.display import clock
from jidad.durable import replace_file
from jidad.errors import JidadError, JidadWarning, require_count, warn
from jidad.live.engine import Account
from jidad.planning.protocols import drawn_thetas
from jidad.problem.history import History
from jidad.runs import actions, assessment
from jidad.runs.contents import Contents
from jidad.runs.exporting import PathLike
from jidad.runs.inferring import Inferrer

if TYPE_CHECKING:
    from jidad.reports.findings import Findings

_DRAWS, _PREDICTIONS, _FEW_PREDICTIONS = 16_000, 1000, 100
_EXPERIMENTS = 400


def report(
    run: Contents, account: Account, path: PathLike, title: str | None, experiments: int | None
) -> Path:
    from jidad.reports.page import page  # late, since a live experiment does without Matplotlib

    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm") or not file.parent.is_dir():
        raise JidadError(f"Cannot write a report as {file}. Give an .html in a folder that exists.")
    require_count("experiments", experiments or 20, least=20)
    cautions: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JidadWarning)
        findings = _findings(run, account, experiments, cautions)
    cautions += dict.fromkeys(str(w.message) for w in caught if w.category is JidadWarning)
    if not run.record.progress.finished:
        cautions.append("The run's training was not finished.")
    if any(flags.designs for flags in account.flags):
        cautions.append("The designs are unlike those in training, where posteriors were learnt.")
    replace_file(file, page(findings, title or "Report of an experiment").encode())
    for caution in cautions:
        warn(caution)
    return file


def _findings(
    run: Contents, account: Account, experiments: int | None, cautions: list[str]
) -> "Findings":
    from jidad.figures.fits import predictions
    from jidad.reports.findings import Findings
    from jidad.reports.words import described

    record, posterior = run.record, account.posterior()
    if np.isnan(np.asarray(posterior.history.outcomes, float)).all():
        raise JidadError("The history has no outcome yet, so there is nothing to report.")
    posterior.mean()  # which warns if a mean misleads
    prior_key, draw_key, key = jax.random.split(run.key("report"), 3)
    predicted, model = None, record.model_from(run.stated, piloted=False)
    if run.model is not None:
        simulator = run.problem_for(actions.PREDICT).simulator
        count = _FEW_PREDICTIONS if record.calls else _PREDICTIONS
        predicted = predictions(key, simulator, record.task, posterior, count)
    progress, networks = record.progress, run.networks
    predicts = networks.policy.belief_likelihood or networks.predictor
    return Findings(
        task=record.task,
        account=account,
        posterior=posterior,
        prior=_prior(prior_key, run, posterior),
        draws=posterior._joint_draws(draw_key, _DRAWS),
        predicted=predicted,
        tests_fit=bool(predicts) and not any(flags.designs for flags in account.flags),
        calibration=_calibration(run, len(posterior.history.designs), experiments),
        cautions=cautions,
        pilot=np.array(record.pilot.rows if record.pilot else [], float),
        stated=described(model.prior) if model else {},
        training=f"The policy was trained by the method {record.settings.method!r} with seed "
        f"{record.settings.seed}, for {progress.steps:,} steps in {clock(progress.seconds)} "
        f"minutes. {record.approach}",
        versions=record.libraries,
    )


def _prior(key: jax.Array, run: Contents, posterior: Posterior) -> dict[str, Marginal]:
    """From the model; or else, as the run has learnt it."""
    if run.model is not None and run.record.task.separable:
        problem = run.problem_for(actions.INFER)
        problem = problem.replace(target=problem.target.exact)
        thetas = drawn_thetas(key, problem.model, count := problem.target.most_draws or _DRAWS)
        parts = inference.quantities(problem, thetas, posterior.known or None)
        return JointDraws.of(parts, np.zeros(count), False).marginals()
    if run.record.prefix:  # its networks have forgotten what came before
        return {}
    empty = History(*(rows[:0] for rows in posterior.history))
    doubts = {"departed": False, "unfamiliar": False}
    before = Inferrer(run)(empty, posterior.known, **doubts, correct=True, draws=None)
    return {column.name: before.marginal(column.name) for column in before.columns}


def _calibration(run: Contents, steps: int, experiments: int | None) -> Calibration | str:
    if experiments == 0:
        return "It was not asked for."
    try:
        simulator = run.problem_for(actions.CALIBRATE).simulator
    except JidadError as error:
        return str(error)
    sizes = _EXPERIMENTS, experiments, 20, run.record.task.horizon, run.record.simulations // 10
    return assessment.calibrate(
        run, simulator.affordable(*sizes), steps, None, True, 2000, None, None, None
    )
