"""Rival models joined into one, in which a discrete parameter says which of them is true.

The joint model has every rival's parameters at once. Those of the rivals
that are not true have no effect, so their posterior stays at the prior.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jidad.errors import ModelError, warn
from jidad.problem import outcomes
from jidad.problem.columns import require_labels
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel, JaxModel, Model, StatefulModel
from jidad.problem.rival_priors import WHICH, Rival, RivalPrior

_LEAST_SHARE = 0.002  # the trial run must meet every rival
_KINDS = {"f": "real", "i": "integer", "b": "bool"}


def rivals(
    models: Mapping[str, BaseModel], odds: Mapping[str, float] | Sequence[float] | None = None
) -> BaseModel:
    """One model that asks which of several is true.

    Its theta is a dict. The entry "model" is discrete, and labelled by the rivals' names. Each
    rival's own parameters follow as "name.parameter", and `known` ones keep their names. To design
    for telling the rivals apart, train with `target=["model"]`.

    Args:
        models: two or more, by name. They must agree on designs, outcomes and known parameters.
        odds: their prior odds, by name or in order; by default equal.

    Example:
        >>> def rival(curve):
        ...     return jidad.Model(
        ...         prior={"k": lambda key: jnp.exp(jax.random.normal(key))},
        ...         simulate=lambda key, theta, t: curve(theta["k"] * t) + jax.random.normal(key),
        ...         design_space=jidad.Box(0.0, 5.0),
        ...     )
        >>> model = jidad.rivals({"linear": rival(lambda x: x), "saturating": rival(jnp.tanh)})
        >>> sorted(model.sample_theta(jax.random.key(0)))
        ['linear.k', 'model', 'saturating.k']
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise ModelError("rivals needs a dict of two or more models, by name.")
    require_labels("rivals", list(models))
    for name, model in models.items():
        if not isinstance(model, BaseModel):
            raise ModelError(f"The rival {name!r} is a {type(model).__name__}, and not a model.")
        if isinstance(model.distribution, RivalPrior):
            raise ModelError(f"{name!r} is itself made of rivals. Join them all in one call.")
    if len({"jax" in model.offers for model in models.values()}) > 1:
        raise ModelError("Rivals must all be BlackBoxes, or all be JAX models.")
    each = [Rival(name, model) for name, model in models.items()]
    _require_agreement(each)
    prior = RivalPrior(each, _shares(list(models), odds))
    return join(each[0].model, each, _shared_fields(prior))


@functools.singledispatch
def join(first: BaseModel, each: Sequence[Rival], fields: dict[str, Any]) -> BaseModel:
    """The joint model, from all its arguments but its functions. Other kinds register their own."""
    stateless = not any(rival.model.stateful for rival in each)
    functions = _stateless_functions(each) if stateless else _stateful_functions(each)
    subsets = {
        f"{rival.name}.{name}": functools.partial(_in_subset, index, rival, test)
        for index, rival in enumerate(each)
        for name, test in rival.model.subsets.items()
    }
    return (Model if stateless else StatefulModel)(**fields, **functions, subsets=subsets)


def _shares(names: list[str], odds: Any) -> np.ndarray:
    if isinstance(odds, Mapping):
        if set(odds) != set(names):
            raise ModelError(f"odds mentions {list(odds)}, but the rivals are {names}.")
        odds = [odds[name] for name in names]
    try:
        given = np.ones(len(names)) if odds is None else np.array(odds, float)
    except (TypeError, ValueError):
        given = np.array([])
    if given.shape != (len(names),) or not (np.isfinite(given) & (given > 0)).all():
        raise ModelError(f"odds must be a positive number for each of {names}; got {odds!r}.")
    if (shares := given / given.sum()).min() < _LEAST_SHARE:
        raise ModelError(
            f"These odds give {names[shares.argmin()]!r} a probability of {shares.min():.2g}, too "
            "small to learn from. Train with even odds, and multiply the posterior's by yours."
        )
    return shares


def _require_agreement(each: Sequence[Rival]) -> None:
    def outline(rival: Rival) -> dict[str, Any]:
        model = rival.model
        columns = model.design_space.columns(model.design_names, {})
        return {
            "design space": model.design_space,
            "design names": [column.name for column in columns],
            "known parameters": {name: rival.shapes[name] for name in sorted(model.known)},
            "names of known parameters": [rival.columns[name] for name in sorted(model.known)],
            "cost": model.prices,
            **_outcome_outline(model),
            "units": rival.shared(model.units),
            "labels": {name: list(words) for name, words in rival.shared(model.labels).items()},
        }

    first = outline(each[0])
    for rival in each[1:]:
        for what, value in outline(rival).items():
            if value != first[what]:
                raise ModelError(
                    f"Rivals must have the same {what}, but {each[0].name!r} has {first[what]} "
                    f"and {rival.name!r} has {value}."
                )


def _outcome_outline(model: BaseModel) -> dict[str, Any]:
    if not (form := model.stated_form):
        limits = {name: tuple(ends) for name, ends in model.limits.items()}
        return {"outcome names": list(model.outcome_names or ()), "limits": limits}
    columns = outcomes.outcome_columns(form, model.outcome_names, {}, {}, model.limits)
    return {
        "outcomes": [f"{f.name or 'outcome'}: {_KINDS[f.kind]}, shape {f.shape}" for f in form],
        "outcome names": [column.name for column in columns],
        "limits": {column.name: column.limits for column in columns},
    }


def _shared_fields(prior: RivalPrior) -> dict[str, Any]:
    """The joint model's arguments, but for its functions."""
    first = prior.rivals[0].model
    fields: dict[str, Any] = {"support": {}, "units": {}, "labels": {}}
    columns = {WHICH: [WHICH]}
    for rival in reversed(prior.rivals):
        fields["support"] |= rival.supports
        fields["units"] |= rival.renamed(rival.model.units)
        fields["labels"] |= rival.renamed(rival.model.labels)
        columns |= rival.joint_columns
    fields["labels"][WHICH] = [rival.name for rival in prior.rivals]
    swapping = [rival for rival in prior.rivals if rival.interchangeable]
    if swapping[1:]:
        warn(
            f"Only one rival's parameters can be interchangeable, so those of {swapping[0].name!r} "
            f"are. The summaries of {[rival.name for rival in swapping[1:]]} will not put theirs "
            "in order; sort their draws yourself."
        )
    shared = ("design_space", "design_names", "outcome_names", "known", "limits", "cost")
    return (
        fields
        | {name: getattr(first, name) for name in shared}
        | {
            "prior": prior,
            "per_stage": [r.own[name] for r in prior.rivals for name in r.model.per_stage],
            "interchangeable": swapping[0].interchangeable if swapping else False,
            "theta_names": [name for entry in sorted(columns) for name in columns[entry]],
        }
    )


def _dispatch(each: Sequence[Rival], theta: Theta, call: Callable[..., Any], *given: Any) -> Any:
    """`call(index, model, theta, *given)` for the rival that is true, with its own theta."""

    def branch(index: int, theta: Theta, *given: Any) -> Any:
        return call(index, each[index].model, each[index].theta_of(theta), *given)

    # Unlike a `where`, a switch keeps a NaN in another rival's gradient out of this one's.
    branches = [functools.partial(branch, index) for index in range(len(each))]
    return jax.lax.switch(jnp.asarray(theta[WHICH]).astype(int), branches, theta, *given)


def _step(
    each: Sequence[Rival], fine: bool, key: PRNGKeyArray, theta: Theta, design: Any, states: PyTree
) -> tuple[Any, PyTree]:
    form = each[0].model.stated_form

    def call(index: int, model: JaxModel, theta: Theta, design: Any, states: PyTree) -> Any:
        simulate = (model.refined if fine else model).simulate
        if isinstance(model, StatefulModel):
            outcome, state = simulate(key, theta, design, states[index])
            state = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, states[index])
            states = (*states[:index], state, *states[index + 1 :])
        else:
            outcome = simulate(key, theta, design)
        # A dict would leave the switch with its entries sorted, and so in other columns.
        packed = outcomes.pack(form, outcome)
        return packed.astype({"f": float, "b": bool}.get(packed.dtype.kind, int)), states

    packed, states = _dispatch(each, theta, call, design, states)
    return outcomes.unpack(form, packed), states


def _stateless_functions(each: Sequence[Rival]) -> dict[str, Any]:
    def simulator(fine: bool) -> Callable[..., Any]:
        return lambda key, theta, design: _step(each, fine, key, theta, design, ())[0]

    def log_likelihood(outcome: Any, theta: Theta, design: Any) -> Array:
        def call(_: int, model: Any, theta: Theta, outcome: Any, design: Any) -> Array:
            return jnp.asarray(model.log_likelihood(outcome, theta, design), float)

        return _dispatch(each, theta, call, outcome, design)

    def log_tail(limit: Array, above: Array, theta: Theta, design: Any) -> Array:
        def call(_: int, model: Any, theta: Theta, design: Any) -> Array:
            return jnp.asarray(model.log_tail(limit, above, theta, design), float)

        return _dispatch(each, theta, call, design)

    return _functions(each, simulator, log_likelihood=log_likelihood, log_tail=log_tail)


def _stateful_functions(each: Sequence[Rival]) -> dict[str, Any]:
    def initial_state(key: PRNGKeyArray, theta: Theta) -> PyTree:
        return tuple(rival.model.reset(key, rival.theta_of(theta)) for rival in each)

    def log_likelihood(history: History, theta: Theta) -> Array:
        def call(_: int, model: Any, theta: Theta, history: History) -> Array:
            if isinstance(model, StatefulModel) and model.log_likelihood:
                return jnp.asarray(model.log_likelihood(history, theta), float)
            steps = jax.vmap(model.log_likelihood, (0, None, 0))
            return steps(history.outcomes, theta, history.designs).sum().astype(float)

        return _dispatch(each, theta, call, history)

    def simulator(fine: bool) -> Callable[..., Any]:
        return functools.partial(_step, each, fine)

    functions = _functions(each, simulator, log_likelihood=log_likelihood)
    return functions | {"initial_state": initial_state}


def _functions(
    each: Sequence[Rival], simulator: Callable[[bool], Any], **optional: Any
) -> dict[str, Any]:
    """The simulators, and those of the `optional` functions that every rival has."""
    models = [rival.model for rival in each]
    fine = any(model.fine_simulate for model in models)
    common = {name: f for name, f in optional.items() if all(vars(m)[name] for m in models)}
    return {
        "simulate": simulator(False),
        "fine_simulate": simulator(True) if fine else None,
    } | common


def _in_subset(
    index: int, rival: Rival, test: Any, key: PRNGKeyArray, theta: Theta, states: PyTree
) -> Array:
    state = None if states is None else states[index]
    return (theta[WHICH] == index) & test(key, rival.theta_of(theta), state)
