"""The estimators of information gain. Each says what it needs, and makes its own bounds."""

import abc
import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jidad import bounds
from jidad.analysis import contrasts
from jidad.analysis.contrasts import Contrast, FromPosterior, FromPrior, GivenTarget, Sums, Terms
from jidad.analysis.estimates import Estimate, mean_and_error
from jidad.analysis.scoring import Cases, Scoring
from jidad.errors import ModelError
from jidad.problem.needs import Use
from jidad.problem.problem import Problem
from jidad.problem.targets import Whole


def contrastive(sums: Sums) -> Terms:
    """sACE and its upper twin, of which the other contrastive bounds are special cases.

    All the draws are one column, whose proposal carries their number.
    """
    zero = jnp.zeros_like(sums.log_total)
    scores, log_prior = jnp.stack([zero, sums.log_total], 1), jnp.stack([sums.log_ratio, zero], 1)
    lower = bounds.sace(scores, log_prior, jnp.full_like(scores, jnp.log((sums.draws + 1) / 2)))
    upper = bounds.sace_upper(scores, log_prior, jnp.full_like(scores, jnp.log(sums.draws)))
    return Terms(lower, upper)


def nwj(sums: Sums) -> Terms:
    scores = jnp.stack([sums.score, sums.score + sums.log_total - jnp.log(sums.draws)], 1)
    values = jax.vmap(bounds.nwj)(scores[:, None])[:, 0]
    return Terms(values, values)


def own_score(sums: Sums) -> Terms:
    return Terms(sums.score, sums.score)


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """A way to measure information.

    Attributes:
        name: what users ask for.
        label: what estimates say.
        needs: what it asks of a problem, for its bounds to hold.
        count: its usual number of contrastive draws.
        adaptive: whether they come from the learnt posterior, and not from the prior.
        bound: makes each history's terms from its sums.
    """

    name: str
    label: str
    needs: tuple[str, ...]
    count: int
    adaptive: bool = False
    bound: Callable[[Sums], Terms] = contrastive

    @property
    def use(self) -> Use:
        return Use(f"Estimator {self.name!r}", self.needs, "Use 'auto' or 'infonce'.")

    def suits(self, problem: Problem) -> bool:
        return not self.use.lacks(problem.offers)

    @abc.abstractmethod
    def measure(self, key: PRNGKeyArray, scoring: Scoring, cases: Cases) -> Estimate:
        """Its bounds on some experiments. It fits any network that it lacks."""

    def _contrast(self, scoring: Scoring, score: contrasts.Score) -> Contrast:
        draws = FromPosterior() if self.adaptive else FromPrior()
        return Contrast(scoring.problem, score, self.bound, draws, mesh=scoring.mesh)

    def _estimate(
        self, scoring: Scoring, cases: Cases, lower: np.ndarray, capped: bool
    ) -> Estimate:
        below = _mean_and_error(lower) or (-math.inf, math.inf)
        ceiling = math.log(cases.draws + 1) if capped and not self.adaptive else None
        about, sizes = scoring.problem.target.name, (cases.histories, cases.draws)
        return Estimate(*below, None, None, self.label, *sizes, ceiling, target=about)


@dataclasses.dataclass(frozen=True)
class Exact(Estimator):
    """Scores by the likelihood, and so gives two bounds. For a target, they are nested."""

    def measure(self, key: PRNGKeyArray, scoring: Scoring, cases: Cases) -> Estimate:
        problem, how = scoring.problem, self._contrast(scoring, contrasts.by_likelihood)
        head = scoring.head(Whole(problem.task.coordinates)) if self.adaptive else None
        lower, upper = _finite(scoring.terms(key, how, head, cases), "likelihood")
        if nested := not isinstance(problem.target, Whole):
            # I(target) = I(theta) - I(nuisance | target), so each bound takes the other's opposite.
            held, weighted = self._holding(how, cases)
            nuisance = scoring.terms(key, held, head, cases)
            lower, upper = lower - nuisance.upper, upper - nuisance.lower
            if weighted:
                draws = held.draws if isinstance(held.draws, GivenTarget) else FromPrior()
                prior = dataclasses.replace(held, score=contrasts.by_nothing, draws=draws)
                surprise = scoring.terms(key, prior, None, cases)
                lower, upper = lower + surprise.lower, upper + surprise.upper
        above = _mean_and_error(upper) or (None, None)
        estimate = self._estimate(scoring, cases, lower, capped=not nested)
        label = "nested " * nested + self.label
        return dataclasses.replace(estimate, upper=above[0], upper_se=above[1], estimator=label)

    def _holding(self, how: Contrast, cases: Cases) -> tuple[Contrast, bool]:
        """Draws that share each history's target, and whether their weights hold its prior."""
        target, model = how.problem.target, how.problem.model
        if self.adaptive and (places := target.places(how.problem.task.coordinates)):
            return dataclasses.replace(how, draws=GivenTarget(places), held=target.picks), True
        # Selecting experiments can tie together what the prior leaves independent.
        if not self.adaptive and not cases.selected and target.is_independent(model):
            return dataclasses.replace(how, held=target.picks), False
        assert target.discrete
        return dataclasses.replace(how, matched=target), True


@dataclasses.dataclass(frozen=True)
class Learnt(Estimator):
    """Scores by a critic, or by a posterior over the prior, and so gives a lower bound alone."""

    def measure(self, key: PRNGKeyArray, scoring: Scoring, cases: Cases) -> Estimate:
        head = scoring.head(scoring.problem.target, critic_will_do=not self.adaptive)
        how = self._contrast(
            scoring, contrasts.by_critic if head.critic else contrasts.by_posterior
        )
        lower, _ = _finite(scoring.terms(key, how, head, cases), "critic")
        return self._estimate(scoring, cases, lower, capped=self.bound is contrastive)


@dataclasses.dataclass(frozen=True)
class Rough(Estimator):
    """The mean log of a learnt posterior over a learnt prior. It is no bound."""

    def measure(self, key: PRNGKeyArray, scoring: Scoring, cases: Cases) -> Estimate:
        how = self._contrast(scoring, contrasts.by_posterior)
        head = scoring.head(scoring.problem.target)
        lower, _ = _finite(scoring.terms(key, how, head, cases), "posterior")
        return dataclasses.replace(self._estimate(scoring, cases, lower, False), bounded=False)


_LIKELIHOOD, _DRAWS = ("likelihood", "separable"), ("weights alone", "separable")
SPCE = Exact("spce", "sPCE/sNMC", (*_LIKELIHOOD, "independent target"), 500_000)
SACE = Exact("sace", "sACE", (*_LIKELIHOOD, *_DRAWS, "density", "part of theta"), 4000, True)
INFONCE = Learnt("infonce", "InfoNCE", _DRAWS, 10_000)
NWJ = Learnt("nwj", "NWJ", _DRAWS, 10_000, bound=nwj)
SLACE = Learnt("slace", "sLACE", (*_DRAWS, "density", "all of theta"), 1000, True)
ROUGH = Rough("rough", "posterior over prior", (), 0, bound=own_score)
ESTIMATORS: dict[str, Estimator] = {
    estimator.name: estimator for estimator in (SPCE, SACE, INFONCE, NWJ, SLACE)
}


def _finite(terms: Terms, score: str) -> tuple[np.ndarray, np.ndarray]:
    if not (finite := np.isfinite(terms.lower)).all():
        raise ModelError(
            f"The {score} was NaN or infinite for {(~finite).sum()} of {len(finite)} histories, so "
            "there is no estimate. Run `jidad check` on the model, and see that log_likelihood is "
            "defined for every theta that the prior can give."
        )
    return np.asarray(terms.lower), np.asarray(terms.upper)


def _mean_and_error(values: np.ndarray) -> tuple[float, float] | None:
    """`None` if some history's draws all missed, so that its bound is infinite."""
    return mean_and_error(values) if np.isfinite(values).all() else None
