"""Fresh experiments, simulated once each, and their scores under any one estimator."""

import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jidad.analysis import estimators
from jidad.analysis.estimates import Estimate
from jidad.analysis.estimators import BLOCK, CHUNK, Contrast, Terms
from jidad.analysis.fitting import fit_posterior
from jidad.analysis.questions import Question, independent, prior_draws, way_to_hold
from jidad.errors import JidadError, ModelError
from jidad.networks import Networks
from jidad.problem.model import BaseModel, StatefulModel, Theta
from jidad.problem.validity import require_finite
from jidad.rollouts import Sample, simulate
from jidad.runtime.compiling import WIDE_VECTORS, jit, runs_on_threads
from jidad.runtime.sharding import replicate

ESTIMATORS = {
    "spce": "sPCE/sNMC",
    "sace": "sACE",
    "infonce": "InfoNCE",
    "nwj": "NWJ",
    "slace": "sLACE",
}
ROUGH = "posterior over prior"  # the one estimator that is no bound
_TIED = "The known parameters are not independent of the rest, so the first figure is no bound."

_Block = tuple[PRNGKeyArray, tuple[Any, ...]]  # `contrast`'s key, and its arguments from theta on

_contrast = jit(estimators.contrast, static_argnames="how", options=WIDE_VECTORS)
_contrast_on_one_core = jit(
    estimators.contrast,
    static_argnames="how",
    options=WIDE_VECTORS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
)


@dataclasses.dataclass
class Scoring:
    """One evaluation. `experiments` is its only source of histories, and `fit` of new networks.

    Attributes:
        question: the target; `None` for all the parameters.
        steps: how many steps of each history count.
        fit_steps: the gradient steps that `fit` takes.
    """

    key: PRNGKeyArray
    fit_key: PRNGKeyArray
    model: BaseModel
    networks: Networks
    mesh: Mesh | None
    question: Question | None
    steps: int
    fit_steps: int
    _blocks: list[Sample] = dataclasses.field(default_factory=list)

    def experiments(self, key: PRNGKeyArray, wanted: int) -> Sample:
        """Some new experiments. Any number will do; one size of block compiles only once."""
        model, policy = self.model.refined, self.networks.policy
        if model.plain:
            return model.experiments(key, policy, wanted)  # type: ignore[attr-defined]
        block = simulate(replicate(self.mesh, key), model, policy, self._size, None, self.mesh)
        return jax.device_get(block)

    def fit(self, question: Question | None = None) -> None:
        """Fits a posterior of a target, or else of all the parameters."""
        if self.model.plain:
            raise JidadError(
                "This needs a new network, and fitting one would take too many calls of a "
                "BlackBox. Evaluate what the run was trained for, with estimator 'auto'."
            )
        designs = None
        if self.networks.policy.searches:
            # Searching is too slow to learn from, but its designs can be tried on other thetas.
            chosen = self.experiments(jax.random.fold_in(self.fit_key, 1), BLOCK).history.designs
            designs = functools.partial(_any_of, chosen)
        given = self.fit_key, self.model, self.networks, self.fit_steps, self.mesh
        self.networks = fit_posterior(*given, question=question, length=self.steps, designs=designs)

    @functools.cached_property
    def hold(self) -> str | None:
        """How draws from the prior can be made to share a history's target."""
        assert self.question is not None
        task, picks = self.networks.policy.task, self.question.aim.picks
        parts = self.model.distribution.parts
        if parts and picks and all(pick.element is None for pick in picks):
            return "swap"
        return way_to_hold(self.question, task, prior_draws(self.model))

    def allows(self, estimator: str) -> bool:
        """Whether an estimator's bounds would hold for this model and question."""
        model, question, task = self.model, self.question, self.networks.policy.task
        lacks = (estimator in ("spce", "sace") and not model.has_likelihood) or (
            estimator in ("sace", "slace") and not model.has_density
        )
        if lacks or not task.separable:
            return False
        if question is None or estimator in ("infonce", "nwj"):
            return True
        if estimator == "sace":
            return bool(question.places(task.coordinates)) or question.discrete
        return estimator == "spce" and self.hold is not None

    def sample(self, count: int) -> Sample:
        """At least `count` experiments, and the same ones each time."""
        while (had := sum(len(block.history.designs) for block in self._blocks)) < count:
            block = self.experiments(jax.random.fold_in(self.key, len(self._blocks)), count - had)
            require_finite(block.theta, block.history.designs, block.history.outcomes, "an outcome")
            self._blocks.append(block)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._blocks)

    def measure(self, key: PRNGKeyArray, estimator: str, histories: int, count: int) -> Estimate:
        """One estimator's bounds, from `count` draws. It fits any network that it lacks."""
        hold = None
        if self.question is not None and estimator == "spce":
            hold = self.hold
        elif self.question is not None and estimator == "sace":
            places = self.question.places(self.networks.policy.task.coordinates)
            hold = "condition" if places else "match"
        return self._score(key, estimator, self.sample(histories), histories, count, hold)

    def measure_subset(self, name: str, estimator: str, histories: int, count: int) -> Estimate:
        """Histories and contrastive draws are all of the subset, as in the paper."""
        needed = max(histories, _whole_chunks(count)) + self._size
        while (inside := (sample := self.sample(1)).subsets[name]).sum() < needed:
            if len(inside) > 100 * needed:
                raise ModelError(f"Under 1% of experiments are in subset {name!r}; leave it out.")
            self.sample(len(inside) + needed - int(inside.sum()))
        kept, task = jax.tree.map(lambda leaf: leaf[inside], sample), self.networks.policy.task
        # Selecting by the state changes the likelihood. The model's own is then just a critic.
        stateful, hold = isinstance(self.model, StatefulModel), None
        if self.question is not None and estimator == "spce":
            # Selecting can also tie together what the prior leaves independent.
            hold = None if stateful else way_to_hold(self.question, task, kept.theta)
            estimator = estimator if hold else "infonce"
        estimate = self._score(self.key, estimator, kept, histories, count, hold, pooled=True)
        if estimator == "spce" and not math.isfinite(estimate.lower):
            estimate = self._score(self.key, "infonce", kept, histories, count, pooled=True)
        tied = task.known and not independent(
            task.known.table(kept.theta), task.coordinates.table(kept.theta)
        )
        if tied:
            estimate = dataclasses.replace(estimate, bounded=False, note=_TIED)
        if stateful or tied:
            return dataclasses.replace(estimate, upper=None, upper_se=None)
        return estimate

    @property
    def _size(self) -> int:
        return math.lcm(BLOCK, self.mesh.size if self.mesh else 1)

    def _judges(self, estimator: str) -> tuple[Networks, str]:
        """The networks that an estimator needs, and what it scores draws by."""
        if estimator == "spce":
            return Networks(self.networks.policy), "likelihood"
        question = None if estimator == "sace" else self.question

        def current() -> Any:
            return self.networks if question is None else self.networks.aim and self.networks.aimed

        found = current()
        if not found or not (found.posterior or (found.critic and estimator in ("infonce", "nwj"))):
            self.fit(question)
        found = current()
        learnt = "critic" if found.critic and estimator != ROUGH else "posterior"
        return found, "likelihood" if estimator == "sace" else learnt

    def _score(
        self,
        key: PRNGKeyArray,
        estimator: str,
        sample: Sample,
        histories: int,
        count: int,
        hold: str | None = None,
        pooled: bool = False,
    ) -> Estimate:
        networks, score = self._judges(estimator)
        exact, adaptive = score == "likelihood", estimator in ("sace", "slace")
        how = Contrast(self.model, score, adaptive, self.mesh, None if exact else self.question)

        def terms_of(how: Contrast, key: PRNGKeyArray) -> Terms:
            return self._terms(key, how, networks, sample, histories, count, pooled)

        terms = terms_of(how, key)
        lower: Any = {"nwj": terms.nwj, ROUGH: terms.own}.get(estimator, terms.lower)
        upper: Any = terms.upper
        if not np.isfinite(lower).all():
            raise ModelError(
                f"The {score} was NaN or infinite for {(~np.isfinite(lower)).sum()} of {histories} "
                "histories, so there is no estimate. Run `jidad check` on the model, and see that "
                "log_likelihood is defined for every theta that the prior can give."
            )
        name = ESTIMATORS.get(estimator, estimator)
        if hold is not None:
            # I(target) = I(theta) - I(nuisance | target), so each bound takes the other's opposite.
            how = dataclasses.replace(how, question=self.question, hold=hold)
            nuisance = terms_of(how, key)
            lower, upper, name = lower - nuisance.upper, upper - nuisance.lower, f"nested {name}"
            if hold != "swap":
                prior = dataclasses.replace(how, score="none", adaptive=False)
                surprise = terms_of(prior, key)
                lower, upper = lower + surprise.lower, upper + surprise.upper
        capped = estimator in ("spce", "infonce") and hold is None
        below = _mean_and_error(lower) or (-math.inf, math.inf)
        above = (_mean_and_error(upper) if exact else None) or (None, None)
        return Estimate(
            lower=below[0],
            lower_se=below[1],
            upper=above[0],
            upper_se=above[1],
            estimator=name,
            histories=histories,
            contrastive=count,
            ceiling=math.log(count + 1) if capped else None,
            target=None if self.question is None else str(self.question.aim),
            bounded=estimator != ROUGH,
            note=_TIED if estimator == ROUGH else None,
        )

    def _terms(
        self,
        key: PRNGKeyArray,
        how: Contrast,
        networks: Networks,
        sample: Sample,
        histories: int,
        count: int,
        pooled: bool,
    ) -> Terms:
        def block(start: int) -> _Block:
            # A last block that is short is filled with repeats, whose scores are dropped.
            rows = np.arange(start, start + self._size) % len(sample.history.designs)
            theta, history = jax.tree.map(lambda leaf, rows=rows: leaf[rows], sample[:2])
            if isinstance(self.model, StatefulModel) and how.score == "likelihood":
                history = jax.tree.map(lambda leaf: leaf[:, : self.steps], history)  # no padding
            pool = _others(sample.theta, rows, _whole_chunks(count)) if pooled else None
            block_key = replicate(self.mesh, jax.random.fold_in(key, start))
            return block_key, (theta, history, max(count, 1), pool, self.steps)

        blocks = map(block, range(0, histories, self._size))
        shared_draws = how.score == "likelihood" and not how.adaptive and how.hold != "condition"
        if shared_draws and self.mesh is None and jax.default_backend() == "cpu":
            parts = _across_cores(how, networks, list(blocks))
        else:
            parts = [_contrast(block_key, how, networks, *given) for block_key, given in blocks]
        return jax.tree.map(lambda *p: np.concatenate(p)[:histories], *jax.device_get(parts))


def _across_cores(how: Contrast, networks: Networks, blocks: list[_Block]) -> list[Terms]:
    """Gives each core whole blocks. If they shared every loop, they would wait for each other."""
    how = dataclasses.replace(how, one_core=True)
    # Settings such as 64-bit mode belong to this thread, so the others only run the program.
    networks, blocks = jax.device_put((networks, blocks))
    key, given = blocks[0]
    compiled = _contrast_on_one_core.lower(key, how, networks, *given).compile()

    def score(block: _Block) -> Terms:
        key, given = block
        return jax.block_until_ready(compiled(key, networks, *given))

    with ThreadPoolExecutor(None if runs_on_threads(compiled) else 1) as threads:
        return list(threads.map(score, blocks))


def _any_of(rows: np.ndarray, key: PRNGKeyArray) -> jax.Array:
    return jax.random.choice(key, jnp.asarray(rows))


def _others(thetas: Theta, rows: np.ndarray, count: int) -> Theta:
    return jax.tree.map(lambda leaf: np.delete(leaf, rows, axis=0)[:count], thetas)


def _whole_chunks(count: int) -> int:
    return -(-max(count, 1) // CHUNK) * CHUNK


def _mean_and_error(values: np.ndarray) -> tuple[float, float] | None:
    """`None` if some history's draws all missed, so that its bound is infinite."""
    if not np.isfinite(values).all():
        return None
    values = values.astype(float)
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))
