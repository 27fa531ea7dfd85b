"""Snapshots, so that nothing compiled outlives the code that it was traced from.

Compiled programs are cached by the identity of a model or a target's function. But those may read
globals, or call other functions, that have since been edited. So each entry point swaps them for
snapshots, whose identity changes whenever what they compute does.
"""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jidad.checks.fingerprints import Fingerprint, fingerprint
from jidad.problem.costs import Cost
from jidad.problem.history import History, Theta
from jidad.problem.model import BaseModel, JaxModel
from jidad.problem.origins import origin_of
from jidad.problem.targets import Function

Kind = TypeVar("Kind", bound=BaseModel)

# Under a value that it has not had before, JAX finds nothing in its caches.
_epoch, _epochs = jax.make_user_context(0), itertools.count(1)

# A snapshot lasts while a run or a compiled program holds it, which is as long as it is of use.
_snapshots: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()
_digests: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


class _Snapshot(functools.partial):
    """A function under an identity of its own."""


def current(model: Kind, digest: Callable[[Kind], Fingerprint]) -> Kind:
    """The model as its code now stands: the same object as last time, if its `digest` is the same.

    A model that runs Python which the digest cannot see is a new object every time.
    """
    stated = [vars(model).get(field.name) for field in dataclasses.fields(model)]
    identity = type(model), _frozen(stated)
    if origin_of(model):
        return _snapshots.setdefault(identity, model)
    renewed = functools.partial(dataclasses.replace, model)  # a copy has worked nothing out yet
    return _latest(identity, lambda: digest(renewed()), renewed)


def current_function(function: Function, model: BaseModel) -> Function:
    """Likewise for a function of the model's theta."""
    own = function.func if isinstance(function, _Snapshot) else function

    def digest() -> Fingerprint:
        theta = jax.eval_shape(model.sample_theta, jax.eval_shape(jax.random.key, 0))
        jaxpr, values = jax.make_jaxpr(lambda theta: own(theta), return_shape=True)(theta)
        return fingerprint(jaxpr, jax.tree.structure(values))

    return _latest(("function", id(own)), digest, lambda: _Snapshot(own))


def digest_by_tracing(model: JaxModel) -> Fingerprint:
    """That of all a JAX model's functions."""

    def everything(key: Any, design: Any) -> tuple[Theta, list[Any]]:
        theta = model.sample_theta(key)
        start = model.reset(key, theta)
        outcome, state = model.advance(key, theta, design, start)
        results = [outcome, state, [test(key, theta, state) for test in model.subsets.values()]]
        if "density" in model.offers:
            results.append(model.log_prior(theta))
        if model.fine_simulate is not None:
            results.append(model.refined.advance(key, theta, design, start))
        if "likelihood" in model.offers:
            history = History(jnp.stack([design] * 2), jnp.stack([outcome] * 2))
            results.append(model.log_likelihood_terms(history, theta))
        return theta, results

    design = jax.ShapeDtypeStruct(model.design_space.shape, jnp.result_type(float))
    key = jax.eval_shape(jax.random.key, 0)
    jaxpr, results = jax.make_jaxpr(everything, return_shape=True)(key, design)
    return fingerprint(jaxpr, jax.tree.structure(results), model.stated_form)


def _latest(identity: Hashable, digest: Callable[[], Fingerprint], make: Callable[[], Any]) -> Any:
    def attempt(afresh: bool) -> Fingerprint:
        try:
            with _epoch(next(_epochs) if afresh else 0):
                return digest()
        except Exception:  # the user's own code, whose fault the trial run explains
            return Fingerprint("", opaque=True)

    now = attempt(afresh=True)
    # A `jit`, `scan` or `cond` in the user's code remembers an old trace of its function. JAX has
    # no way to forget just that one.
    if now != attempt(afresh=False) and now == attempt(afresh=True):
        jax.clear_caches()
    last = _snapshots.get(identity)
    if last is None or now.opaque or _digests.get(last) != now.digest:
        last = _snapshots[identity] = make()
        _digests[last] = now.digest
    return last


def _frozen(value: Any) -> Hashable:
    """Equal for the same parts. A snapshot keeps those alive, and so their ids."""
    if isinstance(value, Mapping):
        return tuple((name, _frozen(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    if isinstance(value, Cost):
        return _frozen(vars(value))
    return value if isinstance(value, str | int | float | None) else ("id", id(value))
