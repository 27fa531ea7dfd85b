"""Fresh experiments, simulated once each, and their scores under any one contrast."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jidad.analysis.belief_heads import AnyHead, BeliefHead
from jidad.analysis.contrasts import (
    BLOCK,
    CHUNK,
    Contrast,
    FromPrior,
    Terms,
    by_likelihood,
    contrast,
)
from jidad.analysis.fitting import FITTING, fit_posterior
from jidad.errors import ModelError
from jidad.networks import Networks
from jidad.networks.bundle import head_for
from jidad.problem.history import History, Sample, Theta
from jidad.problem.problem import Problem
from jidad.problem.purses import lengths
from jidad.problem.targets import Target
from jidad.runtime.compiling import UNSPLIT, WIDE_VECTORS, Jitted, jit
from jidad.runtime.sharding import replicate
from jidad.runtime.threads import in_parts

_Arguments = tuple[PRNGKeyArray, tuple[Any, ...]]  # `contrast`'s key, and those from theta on

_contrast = jit(contrast, static_argnames="how", options=WIDE_VECTORS)


class Cases(NamedTuple):
    """The first `histories` of a sample, each to be contrasted with so many `draws`.

    If the sample was `selected`, the draws are its other parameters, and not the prior's.
    """

    sample: Sample
    histories: int
    draws: int
    selected: bool = False


@dataclasses.dataclass
class Scoring:
    """One evaluation. It keeps the experiments that it has simulated, and the heads it has fitted.

    Attributes:
        steps: how many steps of each history count.
        fit_steps: the gradient steps that `fit` takes.
        spend: if given, only the steps that it pays for count.
    """

    key: PRNGKeyArray
    fit_key: PRNGKeyArray
    problem: Problem
    networks: Networks
    mesh: Mesh | None
    steps: int
    fit_steps: int
    spend: float | None = None
    _blocks: list[Sample] = dataclasses.field(default_factory=list)

    def cases(self, histories: int, count: int) -> Cases:
        return Cases(self._sample(histories), histories, count)

    def cases_in(self, subset: str, histories: int, count: int) -> Cases:
        """Histories and contrastive draws are all of the subset, as in the paper."""
        needed = max(histories, _whole_chunks(count)) + self._size
        while (inside := (sample := self._sample(1)).subsets[subset]).sum() < needed:
            if len(inside) > 100 * needed:
                raise ModelError(f"Under 1% of experiments are in subset {subset!r}; leave it out.")
            self._sample(len(inside) + needed - int(inside.sum()))
        return Cases(jax.tree.map(lambda leaf: leaf[inside], sample), histories, count, True)

    def head(self, target: Target, critic_will_do: bool = False) -> AnyHead:
        """The head for a target, which is fitted first if it lacks a posterior."""
        head = head_for(self.networks, target)
        ready = head.posterior or (head.critic and critic_will_do)
        if not ready and self.networks.likelihood and not self._can_fit:
            return BeliefHead(self.networks.likelihood, target)
        if not ready:
            self.fit(target)
        return head_for(self.networks, target)

    @property
    def has_posterior(self) -> bool:
        return bool(self.networks.heads[0].posterior or self.networks.likelihood)

    def fit(self, target: Target) -> None:
        designs, policy = None, self.networks.policy
        if self.networks.likelihood and not self._can_fit:  # its posteriors need no network
            return
        if policy.searches:
            # Searching is too slow to learn from, but its designs can be tried on other thetas.
            given = jax.random.fold_in(self.fit_key, 1), policy, self._size, self.mesh
            chosen = self.problem.simulator.experiments(*given).history.designs
            designs = functools.partial(_any_of, chosen)
        fit = functools.partial(fit_posterior, mesh=self.mesh, length=self.steps, designs=designs)
        problem = self.problem.replace(target=target)
        self.networks = fit(self.fit_key, problem, self.networks, self.fit_steps)

    def terms(self, key: PRNGKeyArray, how: Contrast, head: AnyHead | None, cases: Cases) -> Terms:
        (sample, histories, count, selected), exact = cases, how.score is by_likelihood

        def block(start: int) -> _Arguments:
            # A last block that is short is filled with repeats, whose scores are dropped.
            rows = np.arange(start, start + self._size) % len(sample.history.designs)
            theta, history = jax.tree.map(lambda leaf, rows=rows: leaf[rows], sample[:2])
            if exact and self.problem.model.stateful:  # its likelihood cannot skip padding
                history = jax.tree.map(lambda leaf: leaf[:, : self.steps], history)
            pool = _others(sample.theta, rows, _whole_chunks(count)) if selected else None
            block_key = replicate(self.mesh, jax.random.fold_in(key, start))
            return block_key, (theta, history, max(count, 1), pool, self._steps_of(history))

        blocks = map(block, range(0, histories, self._size))
        if exact and how.draws == FromPrior() and not self.mesh and jax.default_backend() == "cpu":
            parts = _across_cores(how, list(blocks))
        else:
            parts = [_contrast(block_key, how, head, *given) for block_key, given in blocks]
        return jax.tree.map(lambda *p: np.concatenate(p)[:histories], *jax.device_get(parts))

    def _steps_of(self, history: History) -> int | np.ndarray:
        """How many steps count: for all of these histories, or for each."""
        if self.spend is None and self.problem.task.spend is None:
            return self.steps
        return np.minimum(lengths(self.problem.task, history.designs, self.spend), self.steps)

    @property
    def _can_fit(self) -> bool:
        """Whether a network can learn from the policy's own experiments."""
        return not (self.networks.policy.searches or FITTING.lacks(self.problem.offers))

    @property
    def _size(self) -> int:
        return math.lcm(BLOCK, self.mesh.size if self.mesh else 1)

    def _sample(self, count: int) -> Sample:
        """At least `count` experiments, and the same ones each time."""
        simulator, policy = self.problem.simulator, self.networks.policy
        while (had := sum(len(block.history.designs) for block in self._blocks)) < count:
            key = jax.random.fold_in(self.key, len(self._blocks))
            size = simulator.batch_size(count - had, self._size)
            self._blocks.append(simulator.experiments(key, policy, size, self.mesh))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._blocks)


def _across_cores(how: Contrast, blocks: list[_Arguments]) -> list[Terms]:
    """Gives each core whole blocks. If they shared every loop, they would wait for each other."""
    return in_parts(_on_one_core(dataclasses.replace(how, one_core=True)), blocks)


@functools.lru_cache(maxsize=16)
def _on_one_core(how: Contrast) -> Jitted:
    return jit(lambda key, given: contrast(key, how, None, *given), options=WIDE_VECTORS | UNSPLIT)


def _any_of(rows: np.ndarray, key: PRNGKeyArray) -> jax.Array:
    return jax.random.choice(key, jnp.asarray(rows))


def _others(thetas: Theta, rows: np.ndarray, count: int) -> Theta:
    return jax.tree.map(lambda leaf: np.delete(leaf, rows, axis=0)[:count], thetas)


def _whole_chunks(count: int) -> int:
    return -(-max(count, 1) // CHUNK) * CHUNK
