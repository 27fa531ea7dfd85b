"""What a user brings: a prior, a simulator and a design space."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad.errors import ModelError
from jidad.problem import censoring, outcomes
from jidad.problem.columns import Column
from jidad.problem.costs import Cost, Prices, prices_of
from jidad.problem.history import History, Theta
from jidad.problem.needs import Offers, offered
from jidad.problem.priors import Prior, as_prior
from jidad.problem.spaces import DesignSpace, Product
from jidad.problem.supports import Support


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BaseModel(abc.ABC):
    """What every kind of model states, and nothing else. `Model` describes the arguments.

    To JAX, a model is a tree with no arrays, so a compiled function takes it as any other argument.
    """

    prior: Any
    simulate: Callable[..., Any]
    design_space: DesignSpace
    log_likelihood: Callable[..., Any] | None = None
    support: Support | Mapping[str, Support] | None = None
    interchangeable: bool | Sequence[str] = False
    theta_names: Sequence[str] | None = None
    design_names: Sequence[str] | None = None
    outcome_names: Sequence[str] | None = None
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    fine_simulate: Callable[..., Any] | None = None
    subsets: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    known: Sequence[str] = ()
    limits: outcomes.Limits = dataclasses.field(default_factory=dict)
    per_stage: Sequence[str] = ()
    cost: Cost | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __post_init__(self) -> None:
        if isinstance(self.design_space, Mapping):
            object.__setattr__(self, "design_space", Product(self.design_space))
        if not isinstance(self.design_space, DesignSpace):
            raise ModelError(
                f"design_space is a {type(self.design_space).__name__}. Give jidad.Box(low, "
                "high), Unbounded, IncreasingTimes, Choice, Integers or Shares, or a dict of them."
            )
        stated = vars(self)
        for role in ("known", "per_stage"):
            names = stated[role] or ()
            object.__setattr__(self, role, (names,) if isinstance(names, str) else tuple(names))
        if both := sorted(set(self.known) & set(self.per_stage)):
            raise ModelError(f"{both} cannot be both known and per_stage. Leave it out of one.")
        if self.cost is not None:
            if not isinstance(self.cost, Cost):
                raise ModelError(f"cost must be a jidad.Cost; got a {type(self.cost).__name__}.")
            self.prices  # noqa: B018 (names that the design lacks are refused now)
        for name in ("units", "labels", "limits"):
            if not isinstance(stated[name], Mapping):
                if stated[name]:
                    raise ModelError(f"{name} must be a dict, by name; got {stated[name]!r}.")
                object.__setattr__(self, name, {})
        for name in ("simulate", "initial_state", "log_likelihood", "fine_simulate", "log_tail"):
            value = stated.get(name)
            if not callable(value) and (value is not None or name == "simulate"):
                raise ModelError(f"{name} must be a function; got a {type(value).__name__}.")
        self.distribution  # noqa: B018 (a prior that cannot be used is refused now)

    @functools.cached_property
    def distribution(self) -> Prior:
        return as_prior(self.prior)

    @property
    def prices(self) -> Prices:
        space = self.design_space
        return prices_of(self.cost, space, space.columns(self.design_names, {}))

    @property
    @abc.abstractmethod
    def stateful(self) -> bool:
        """Whether an outcome may depend on the steps before it."""

    @property
    def stated_form(self) -> outcomes.Form:
        """How outcomes are arranged; empty if only calling the simulator would show it."""
        return ()

    @property
    def offers(self) -> Offers:
        """All that it may offer, by its own account. A trial run can take some of that back."""
        prior, apart = self.distribution, self.known or self.per_stage
        return offered(
            {
                "likelihood": self.log_likelihood and not self.per_stage,
                "density": prior.has_density and (not apart or prior.parts),
                "independent steps": not self.stateful,
                "order": self.design_space.ordered,
            }
        )

    def sample_theta(self, key: PRNGKeyArray) -> Theta:
        theta = self.distribution.sample(key)
        if isinstance(theta, Mapping):
            return {name: jnp.asarray(value) for name, value in theta.items()}
        return jnp.asarray(theta)

    def sample_thetas(self, key: PRNGKeyArray, count: int) -> Theta:
        return jax.vmap(self.sample_theta)(jax.random.split(key, count))

    def known_of(self, theta: Theta) -> dict[str, Any]:
        """Those entries of theta that are seen before the first design."""
        return {name: theta[name] for name in self.known}

    def log_prior(self, theta: Theta) -> Array:
        """The log density of the entries that are to be learnt."""
        if not (apart := {*self.known, *self.per_stage}):
            return self.distribution.log_prob(theta)
        parts = (self.distribution.parts or {}).items()
        return jnp.asarray(sum(p.log_prob(theta[n]) for n, p in parts if n not in apart))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class JaxModel(BaseModel):
    """A model whose simulator JAX can trace, which makes it an `Environment`.

    Its methods take and give designs and outcomes as single arrays, whatever the user's do.
    """

    @functools.cached_property
    def refined(self) -> Self:
        """This model with its most exact simulator."""
        if self.fine_simulate is None:
            return self
        exact: dict[str, Any] = {"simulate": self.fine_simulate, "fine_simulate": None}
        return dataclasses.replace(self, prior=self.distribution, **exact)

    @functools.cached_property
    def stated_form(self) -> outcomes.Form:
        forms = []

        def trace(key: PRNGKeyArray) -> None:
            theta = self.sample_theta(key)
            design = self.design_space.for_simulator(self.design_space.example())
            outcome, _ = self._simulate(key, theta, design, self.reset(key, theta))
            forms.append(outcomes.form_of(outcome))

        jax.eval_shape(trace, jax.eval_shape(jax.random.key, 0))
        return forms[0]

    @property
    def outcome_columns(self) -> tuple[Column, ...]:
        declared = self.outcome_names, self.units, self.labels, self.limits
        return outcomes.outcome_columns(self.stated_form, *declared)

    def present(self, history: History) -> History:
        """A history in the forms that the user's own functions take and give."""
        designs = self.design_space.for_simulator(history.designs)
        return History(designs, outcomes.unpack(self.stated_form, history.outcomes))

    def reset(self, key: PRNGKeyArray, theta: Theta) -> PyTree:
        """The simulator's state before the first design."""
        return None

    def advance(
        self, key: PRNGKeyArray, theta: Theta, design: Array, state: PyTree
    ) -> tuple[Array, PyTree]:
        """One outcome, censored at the limits, and the simulator's next state."""
        outcome, state = self._simulate(key, theta, self.design_space.for_simulator(design), state)
        outcome = outcomes.pack(self.stated_form, outcome)
        if self.limits:
            ends = (
                end.reshape(outcome.shape) for end in outcomes.limit_arrays(self.outcome_columns)
            )
            outcome = jnp.clip(outcome, *ends).astype(outcome.dtype)
        return outcome, state

    @abc.abstractmethod
    def log_likelihood_terms(self, history: History, theta: Theta) -> Array:
        """A history's log-likelihood: by step where steps are independent, and otherwise as one."""

    @abc.abstractmethod
    def _simulate(
        self, key: PRNGKeyArray, theta: Theta, design: Any, state: PyTree
    ) -> tuple[Any, PyTree]:
        """The user's simulator, with a state whether it has one or not."""


def require_model(model: Any) -> None:
    """Refuses what is not a model."""
    if not isinstance(model, BaseModel):
        raise ModelError(
            f"Expected a jidad.Model, StatefulModel or BlackBox; got a {type(model).__name__}."
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Model(JaxModel):
    """A JAX simulator whose experiments are independent, given theta.

    Its functions describe one draw, in your own units; the library does the batching. For a
    simulator in NumPy or plain Python, use `BlackBox`.

    Args:
        simulate: `(key, theta, design) -> outcome`: a number, a bool, an array or a dict of them.
        log_likelihood: optionally, `(outcome, theta, design) -> scalar`, before any censoring.
        log_tail: optionally, `(limit, above, theta, design) -> scalar`, the log probability of a
            reading above a limit, or below it. It is quicker than integrating the likelihood.
        prior: a distribution from distrax, NumPyro or SciPy; a dict of them; or a function
            `key -> theta`.
        design_space: a `Box`, `Unbounded`, `IncreasingTimes`, `Choice`, `Integers` or `Shares`; or
            a dict of them, for designs that are dicts.
        support: where theta lies, if the prior does not show it: an `Interval`, `Simplex` or
            `Angle`, or a dict of them for a dict of parameters.
        interchangeable: whether entries along theta's first axis, such as sources, can swap
            places with no effect. For a dict of parameters, the names that swap together.
        theta_names: one name for each element of theta, in row-major order.
        design_names: likewise for a design. They head the columns of a history file.
        outcome_names: likewise for an outcome.
        units: the unit of any of those names.
        labels: for an outcome or a discrete parameter, the words that 0, 1, ... stand for.
        known: entries of theta that are seen before the first design, such as a weight.
        limits: for any outcome, the `(lower, upper)` ends beyond which a reading is censored.
            Either may be `None`.
        per_stage: entries of theta that are drawn afresh for each stage, such as a plate's offset.
            They must be independent of the rest, and posteriors integrate them out.
        cost: a `Cost`, which says what each step takes out of a run's `spend`.
        fine_simulate: a more exact `simulate` for evaluation. It needs no gradient.
        subsets: kinds of experiment to evaluate apart, by name, each a function
            `(key, theta, final_state) -> bool`.

    Example:
        >>> model = jidad.Model(
        ...     prior=lambda key: jnp.exp(jax.random.normal(key)),
        ...     simulate=lambda key, rate, t: jnp.exp(-rate * t) + 0.1 * jax.random.normal(key),
        ...     design_space=jidad.Box(0.0, 5.0),
        ... )
    """

    log_tail: Callable[..., Any] | None = None

    @property
    def stateful(self) -> bool:
        return False

    @property
    def offers(self) -> Offers:
        if not (self.limits and self.log_likelihood):
            return super().offers
        # The chance of a censored reading is worked out for one number alone.
        real = self.stated_form[0].kind == "f" or self.log_tail is not None
        return super().offers & offered({"likelihood": len(self.outcome_columns) == 1 and real})

    def outcome_log_likelihood(self, outcome: Array, theta: Theta, design: Array) -> Array:
        """The log-likelihood of one outcome, which may be at a limit."""
        log_likelihood, form = self.log_likelihood, self.stated_form
        assert log_likelihood is not None
        given = theta, self.design_space.for_simulator(design)

        def log_density(outcome: Array) -> Array:
            return log_likelihood(outcomes.unpack(form, outcome), *given)

        if not self.limits:
            return log_density(outcome)
        low, high = (end.item() for end in outcomes.limit_arrays(self.outcome_columns))
        value = outcome.reshape(())
        above, censored = value >= high, (value >= high) | (value <= low)
        limit = jnp.where(above | np.isinf(low), high, low).astype(float)
        if self.log_tail is not None:
            tail = self.log_tail(limit, above, *given)
        else:
            tail = censoring.log_tail(lambda y: log_density(y.reshape(outcome.shape)), limit, above)
        return jnp.where(censored, tail, log_density(outcome))

    def log_likelihood_terms(self, history: History, theta: Theta) -> Array:
        each = jax.vmap(self.outcome_log_likelihood, (0, None, 0))
        return each(history.outcomes, theta, history.designs)

    def _simulate(
        self, key: PRNGKeyArray, theta: Theta, design: Any, state: None
    ) -> tuple[Any, None]:
        return self.simulate(key, theta, design), None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StatefulModel(JaxModel):
    """A JAX simulator whose outcomes depend on what came before.

    Args:
        initial_state: `(key, theta) -> state`, any tree of arrays.
        simulate: `(key, theta, design, state) -> (outcome, state)`.
        log_likelihood: optionally, `(history, theta) -> scalar`, for a history of any length.
        prior: as for `Model`; and so are `design_space`, `support`, `interchangeable`,
            `theta_names`, `design_names`, `outcome_names`, `units`, `labels`, `known`, `limits`,
            `per_stage`, `cost`, `fine_simulate` and `subsets`.

    Example:
        >>> def simulate(key, growth, harvest, stock):
        ...     stock = stock * growth * (1 - harvest)
        ...     return stock + 0.1 * jax.random.normal(key), stock
        >>> model = jidad.StatefulModel(
        ...     prior=lambda key: jax.random.uniform(key, minval=1.0, maxval=2.0),
        ...     initial_state=lambda key, growth: 1.0,
        ...     simulate=simulate,
        ...     design_space=jidad.Box(0.0, 0.5),
        ... )
    """

    initial_state: Callable[..., Any]

    @property
    def stateful(self) -> bool:
        return True

    @property
    def offers(self) -> Offers:
        return super().offers & offered({"likelihood": not self.limits})

    def log_likelihood_terms(self, history: History, theta: Theta) -> Array:
        assert self.log_likelihood is not None
        return jnp.asarray(self.log_likelihood(self.present(history), theta))[None]

    def reset(self, key: PRNGKeyArray, theta: Theta) -> PyTree:
        state = jax.tree.map(jnp.asarray, self.initial_state(key, theta))
        # A scan needs one type throughout, but people write a start of 0 for a state of floats.
        design = self.design_space.for_simulator(self.design_space.example())
        later = jax.eval_shape(lambda *given: self._simulate(*given)[1], key, theta, design, state)
        shapes = [jax.tree.map(lambda leaf: list(leaf.shape), tree) for tree in (state, later)]
        if shapes[0] != shapes[1]:
            raise ModelError(
                f"initial_state gives a state of shape {shapes[0]}, but simulate returns one of "
                f"shape {shapes[1]}. Keep one structure, and return (outcome, state) in that order."
            )
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), state, later)

    def _simulate(
        self, key: PRNGKeyArray, theta: Theta, design: Any, state: PyTree
    ) -> tuple[Any, PyTree]:
        result = self.simulate(key, theta, design, state)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ModelError("A StatefulModel's simulate must return a pair: (outcome, state).")
        return result[0], jax.tree.map(jnp.asarray, result[1])
