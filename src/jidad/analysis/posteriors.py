"""What is known about theta after some outcomes."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.analysis import inference, marginals
from jidad.analysis.inference import Inference
from jidad.analysis.marginals import LOW_SAMPLE_SIZE, Marginal, names_of
from jidad.analysis.narrowing import Density, Narrowed
from jidad.checks.draws import encoded
from jidad.display import printable
from jidad.errors import JidadError, require_choice, require_count, require_probability, warn
from jidad.networks import Networks
from jidad.problem.columns import Column
from jidad.problem.coordinates import Block, Coordinates
from jidad.problem.history import History, Theta
from jidad.problem.needs import Use
from jidad.problem.priors import Prior, prior_of
from jidad.runtime.compiling import jit

_FITTED = 2**15  # draws, for a prior
_UNLIKELY = 1e-3  # a network has seen few histories like this from a rival that is less probable


class Posterior:
    """A distribution over theta, in the model's units. `experiment.posterior()` makes one.

    `sample` and `log_prob` are about the unknown parameters, and treat interchangeable ones alike.
    Tables and summaries put those in order of their first element, since otherwise all would have
    the same mean, and add any quantities that the run's target derives. The summaries of a rival
    model's own parameters are given that this model is true. Those of an angle are circular.

    It may be given to a new model as its `prior`.

    Attributes:
        source: where it comes from, in words.
        effective_sample_size: how many independent draws its weighted ones are worth; `None` if
            it is the network's own, which needs no weights.
        history: the designs and outcomes that it rests on, each as one array.
        known: the values of the known parameters, by name; empty if there are none.

    Example:
        >>> experiment = run.start()
        >>> experiment.tell(6.2, design=0.5)
        >>> list(experiment.posterior().intervals())
        ['k_a', 'k_e', 'volume']
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        how: Inference,
        networks: Networks,
        history: History,
        count: int,
        pool: Any = None,
        known: Theta = None,
    ) -> None:
        task = how.problem.task
        self._networks, self._coordinates = networks, task.coordinates
        self.history = History(*map(np.asarray, history))
        self.known = task.known.typed(task.known.numbers(known)) if task.known else {}
        target = how.problem.target.exact
        how = dataclasses.replace(how, problem=how.problem.replace(target=target))
        self._how = how = how.suited_to(networks, self.history)
        self._evidence = how.evidence(self.history, task.horizon, self.known or None)
        drawn = jax.device_get(inference.draw(key, how, networks, self._evidence, count, pool))
        if not math.isfinite(drawn[0].log_weights.max()):
            raise JidadError(
                "No parameters that were tried can explain this history. Check its values and "
                "their units."
            )
        if target.most_draws:
            drawn[0] = drawn[0].thinned(target.most_draws)
        self._thetas, self._conditions = drawn[0].theta, dict[str, float]()
        self._all_tables = inference.tables(how, drawn, self._evidence.known)
        self._log_normaliser = self._all_tables[0].log_mass
        self.source = str(how)
        self._summarise()
        if not {c.name for c in task.target.coordinates.columns} <= set(self._marginals):
            warn(
                f"The posterior leaves out {task.target}: a saved run holds no code to derive it, "
                "and this one learnt no density of it. Load the run with its model and target "
                "function."
            )

    @property
    def columns(self) -> tuple[Column, ...]:
        """The name and unit of each element of theta, and of each derived quantity."""
        return tuple(marginal.column for marginal in self._marginals.values())

    def sample(self, key: PRNGKeyArray, count: int) -> Theta:
        """Draws, with a leading axis of `count` and then theta's shape; a dict if theta is one.

        Args:
            key: the source of randomness.
            count: how many draws.
        """
        require_count("count", count)
        if self._how.weight is None and not (self._conditions or self._coordinates.fences):
            return inference.sample_learnt(key, self._networks, self._evidence, count)
        return _resample(key, self._thetas, self._tables[0].weights, count)

    def log_prob(self, theta: Theta) -> Array:
        """The log density; for discrete parameters, the log probability.

        Args:
            theta: one value, or many along leading axes.
        """
        theta, first = self._coordinates.numbers(theta), self._coordinates.blocks[0]
        shape = first.of(theta).shape
        leading = shape[: len(shape) - len(first.shape)]

        def stacked(block: Block) -> Array:
            array = block.of(theta)
            if array.shape != leading + block.shape:
                raise JidadError(
                    f"{block.label} must end in shape {block.shape}; got {array.shape}."
                )
            return array.reshape(-1, *block.shape)

        thetas = self._coordinates.assemble(stacked)
        arguments = self._how, self._networks, self._evidence, self._log_normaliser
        densities = inference.log_densities(*arguments, thetas)
        if self._conditions:
            shift = self._log_normaliser - self._tables[0].log_mass
            table = marginals.JointDraws.of(self._parts(thetas), densities + shift, learnt=False)
            densities = jnp.asarray(table.given(self._conditions).log_weights)
        return densities.reshape(leading)

    def draws(self, key: PRNGKeyArray, count: int = 4000) -> dict[str, np.ndarray]:
        """Draws by name, as `pandas.DataFrame` and `arviz.from_dict` take them.

        A label is its index. A rival's parameter is NaN in the draws where another rival is true.
        A network that derives quantities without their code draws them apart from theta, and warns.

        Args:
            key: the source of randomness.
            count: how many draws.
        """
        values = self._joint_draws(key, count)
        if apart := [name for name in self._marginals if name not in values]:
            table = self._tables[-1]
            rest = {name: table.values[name] for name in apart}
            rest = _resample(jax.random.fold_in(key, 3), rest, table.weights, count)
            values |= {name: np.asarray(column, float) for name, column in rest.items()}
            warn(
                f"The draws of {', '.join(apart)} do not belong with the parameters in the same "
                "row, so they show no correlation with them. For draws that do, load the run with "
                "its target function."
            )
        return {name: values[name] for name in self._marginals}

    def named(self, theta: Theta) -> dict[str, float]:
        """One theta by name, as the summaries have it: to set beside them.

        Args:
            theta: such as the truth of a simulated experiment.
        """
        numbers = self._coordinates.numbers(theta)
        one = self._coordinates.assemble(lambda block: np.asarray(block.of(numbers))[None])
        values = marginals.where_they_apply(marginals.by_name(self._parts(one)), self.columns)
        return {n: float(m.beside(values[n][0])) for n, m in self._marginals.items() if n in values}

    def mean(self) -> dict[str, float]:
        """The means, with a warning for any that lies where the posterior has almost no mass.

        For a parameter with labels this is the mean of their indices; see `probabilities`.
        """
        if hollow := [name for name, marginal in self._marginals.items() if marginal.hollow]:
            warn(
                f"The posterior has almost no mass near the mean of {', '.join(hollow)}, so the "
                "mean and sd mislead. Look at its draws or jidad.plots.posterior. If it is an "
                "angle, give the model support=jidad.Angle()."
            )
        return {name: marginal.mean for name, marginal in self._checked().items()}

    def sd(self) -> dict[str, float]:
        """The standard deviations. An angle's is sqrt(-2 log R), for mean resultant length R."""
        return {name: marginal.sd for name, marginal in self._checked().items()}

    def quantile(self, share: float) -> dict[str, float]:
        """The values below which a share of the posterior lies.

        An angle's are counted from the direction opposite its mean, and may lie beyond its turn.

        Args:
            share: from 0 to 1.
        """
        if not 0 <= share <= 1:
            raise JidadError(f"A quantile must be between 0 and 1; got {share}.")
        return {name: marginal.quantile(share) for name, marginal in self._checked().items()}

    def intervals(self, probability: float = 0.9) -> dict[str, tuple[float, float]]:
        """Central credible intervals.

        Args:
            probability: the share of the posterior that each holds.
        """
        require_probability(probability)
        low, high = (1 - probability) / 2, (1 + probability) / 2
        return {name: (m.quantile(low), m.quantile(high)) for name, m in self._checked().items()}

    def probabilities(self, name: str) -> dict[Any, float]:
        """The probability of each value of a discrete parameter, by label if it has labels.

        Args:
            name: the parameter's, such as "model" for rivals.
        """
        marginal = self._discrete(name)
        self._doubt([marginal])
        return dict(zip(names_of(marginal.column), marginal.probabilities.tolist(), strict=True))

    def given(self, **values: Any) -> "Posterior":
        """This posterior if some discrete parameters are taken as known: `given(model="linear")`.

        The parameters of the rivals that this rules out leave its tables and summaries.

        Args:
            **values: by name, a label or value as `probabilities` has it.
        """
        other = copy.copy(self)
        other._conditions = dict(self._conditions)
        for name, value in values.items():
            column = self._discrete(name).column
            choices = dict(zip(names_of(column), column.values, strict=True))
            if name not in self._tables[0].columns:
                raise JidadError(f"To condition on {name}, load the run with its target function.")
            if not np.isscalar(value) or value not in choices:
                raise JidadError(f"{name} cannot be {value!r}. Choose from {list(choices)}.")
            for wanted, needed in [(name, choices[value]), *filter(None, [column.given])]:
                if other._conditions.setdefault(wanted, needed) != needed:
                    raise JidadError(f"This posterior is already given another value of {wanted}.")
        words = ", ".join(f"{name} = {value}" for name, value in values.items())
        if other._all_tables[0].given(other._conditions).log_mass == -math.inf:
            raise JidadError(f"No draw has {words}: its probability is zero, or too small to see.")
        other.source = f"{self.source}, given {words}" if values else self.source
        other._summarise()
        return other

    def marginal(self, name: str) -> Marginal:
        """The weighted draws behind one column's summaries, as its `values` and `weights`.

        Args:
            name: the column's.
        """
        require_choice("parameter", name, self._marginals)
        return self._marginals[name]

    def __repr__(self) -> str:
        mean = self.mean()

        def text(name: str, marginal: Marginal) -> str:
            column, shown = marginal.column, f"{mean[name]:.4g} ± {marginal.sd:.2g}"
            if column.values:
                pairs = zip(names_of(column), marginal.probabilities, strict=True)
                likeliest = sorted(pairs, key=lambda pair: -pair[1])
                parts = [f"{value}: {share:.3g}" for value, share in likeliest[:4]]
                shown = "{" + ", ".join(parts + ["..."] * (len(likeliest) > 4)) + "}"
            return f"{name}={shown}{f' if {self.condition(name)}' if column.given else ''}"

        return printable(f"Posterior({', '.join(text(*m) for m in self._marginals.items())})")

    def condition(self, name: str) -> str | None:
        """The rival model that a column's summaries take to be true, if there is one.

        Args:
            name: the column's.
        """
        if (given := self.marginal(name).column.given) is None:
            return None
        return self._marginals[given[0]].column.labels[int(given[1])]

    def _joint_draws(self, key: PRNGKeyArray, count: int) -> dict[str, np.ndarray]:
        """Draws of all the columns that can be drawn together."""
        require_count("count", count)
        first, *others = self._tables
        if self._how.problem.target.most_draws or (others and self._how.proposal == "belief"):
            # These tables have one set of rows, and deriving more would take calls or code.
            rows = np.asarray(_resample(key, np.arange(len(first.weights)), first.weights, count))
            values = {n: v[rows] for table in self._tables for n, v in table.values.items()}
        else:
            values = marginals.by_name(self._parts(self.sample(key, count)))
        return marginals.where_they_apply(values, self.columns)

    @functools.cached_property
    def _prior(self) -> Prior:
        problem, coordinates = self._how.problem, self._coordinates
        others = tuple(
            b.label for c in (problem.task.known, problem.task.per_stage) if c for b in c.blocks
        )
        if others:
            Use(f"To draw {list(others)}, a posterior", ("model", "separable")).require(
                problem.offers
            )
        if (size := self.effective_sample_size or math.inf) < LOW_SAMPLE_SIZE:
            raise JidadError(
                f"This posterior's draws are worth only {size:.0f}, which is too few for a prior. "
                "Ask for more draws, or give its history to train as pilot=."
            )
        z = encoded(coordinates, self.sample(jax.random.key(0), _FITTED)).T
        density = Density.of(coordinates, z, jnp.zeros(_FITTED), min(size, _FITTED))
        return Narrowed(density, problem.model.distribution if others else None, others)

    def _summarise(self) -> None:
        conditions = self._conditions
        usable = [table for table in self._all_tables if set(conditions) <= set(table.columns)]
        self._tables = [table.given(conditions) for table in usable]
        self._marginals = {
            name: marginal
            for name, marginal in marginals.best_marginals(self._tables).items()
            if not (own := marginal.column.given) or conditions.get(own[0], own[1]) == own[1]
        }
        weights = self._tables[0].weights
        size = float(1 / (weights**2).sum())
        self.effective_sample_size = size if self._how.weight or conditions else None
        if self.effective_sample_size is not None and size < LOW_SAMPLE_SIZE:
            remedy = ", or train with bound 'barber-agakov'" * (self._how.proposal == "prior")
            warn(
                f"The posterior's effective sample size is only {size:.0f} of {len(weights):,} "
                f"draws, so its intervals are rough. Check the history, ask for more draws{remedy}."
            )

    def _checked(self) -> Mapping[str, Marginal]:
        self._doubt(list(self._marginals.values()))
        return self._marginals

    def _doubt(self, chosen: list[Marginal]) -> None:
        """Warns of the parameters of a rival that has too little probability to say much about."""
        share = math.exp(self._tables[0].log_mass - self._log_normaliser)
        if doubtful := [
            m.column.name
            for m in chosen
            if m.column.given
            and (m.sample_size < LOW_SAMPLE_SIZE or (m.learnt and m.share * share < _UNLIKELY))
        ]:
            warn(
                f"The summaries of {', '.join(doubtful)} are rough: they take a model to be true "
                "that has almost no probability, or few draws. They are NaN if it has none."
            )

    def _discrete(self, name: str) -> Marginal:
        if not (marginal := self.marginal(name)).column.values:
            raise JidadError(
                f"{name} is continuous, so it has no separate values; see intervals()."
            )
        return marginal

    def _parts(self, thetas: Theta) -> list[tuple[Coordinates, Theta]]:
        return inference.quantities(self._how.problem, thetas, self._evidence.known)


@prior_of.register
def _as_prior(posterior: Posterior, plain: bool, who: str) -> Prior:
    return posterior._prior


@functools.partial(jit, static_argnames="count")
def _resample(key: PRNGKeyArray, thetas: Theta, weights: Array, count: int) -> Theta:
    chosen = jax.random.choice(key, len(weights), (count,), p=weights)
    return jax.tree.map(lambda leaf: leaf[chosen], thetas)
