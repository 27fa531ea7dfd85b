"""The checks on a model that need only tracing: nothing here is compiled or simulated."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jidad.checks.fingerprints import fingerprint
from jidad.errors import JidadError, ModelError, describe
from jidad.problem.history import History
from jidad.problem.model import JaxModel

_SYNONYMS = {"rng": "key", "seed": "key", "params": "theta", "xi": "design", "y": "outcome"}
_OR_BLACK_BOX = (
    " If the simulator is in NumPy, SciPy or plain Python, give it to jidad.BlackBox instead."
)


def require_traceable(model: JaxModel, horizon: int) -> tuple[int, ...]:
    """Refuses functions that JAX cannot use as they are meant. Returns the outcome's shape."""
    stateful = model.stateful
    key = jax.eval_shape(jax.random.key, 0)
    design = jax.ShapeDtypeStruct(model.design_space.shape, jnp.result_type(float))
    with explained("prior(key)"):
        theta = _trace("The prior", model.sample_theta, key)
    if model.distribution.has_density:
        with explained("prior.log_prob(theta)"):
            density = jax.eval_shape(lambda theta: model.log_prior(theta), theta)
        _require_scalar("prior.log_prob", density.shape, "Sum it over the elements of theta.")

    names = ["key", "theta", "design", *["state"] * stateful]
    _require_order("simulate", model.simulate, names)
    shapes = f"theta of shape {jax.tree.map(lambda x: list(x.shape), theta)} and a design of "
    shapes += f"shape {list(design.shape)}"
    with explained(f"simulate({', '.join(names)}), with {shapes},", _OR_BLACK_BOX):
        state = _trace("initial_state", model.reset, key, theta)
        outcome, _ = _trace("simulate", model.advance, key, theta, design, state)
    if not outcome.size or outcome.dtype.kind not in "fiub":
        raise ModelError(f"simulate must return real numbers; got {outcome.dtype}{outcome.shape}.")
    if model.fine_simulate is not None:
        _require_order("fine_simulate", model.fine_simulate, names)
        with explained(f"fine_simulate({', '.join(names)}), with {shapes},"):
            fine, _ = _trace("fine_simulate", model.refined.advance, key, theta, design, state)
        if fine.shape != outcome.shape:
            raise ModelError(
                f"fine_simulate gives an outcome of shape {fine.shape}, and simulate one of shape "
                f"{outcome.shape}. Make them return the same quantities."
            )

    if "likelihood" in model.offers and model.log_likelihood is not None:
        names = ["history", "theta"] if stateful else ["outcome", "theta", "design"]
        _require_order("log_likelihood", model.log_likelihood, names)
        rows = (jax.ShapeDtypeStruct((horizon, *x.shape), x.dtype) for x in (design, outcome))
        with explained(f"log_likelihood({', '.join(names)})"):
            terms = jax.eval_shape(model.log_likelihood_terms, History(*rows), theta)
        _require_scalar("log_likelihood", terms.shape[1:], "Sum it over the outcome's elements.")
    return outcome.shape


def is_differentiable(model: JaxModel) -> bool:
    """Whether JAX can differentiate outcomes in the design, directly and through the state."""

    def total(design: Any, key: Any) -> Any:
        theta = model.sample_theta(key)
        outcome, state = model.advance(key, theta, design, model.reset(key, theta))
        if jax.tree.leaves(state):
            outcome = outcome.astype(float) + model.advance(key, theta, design, state)[0]
        return outcome.astype(float).sum()

    design = jax.ShapeDtypeStruct(model.design_space.shape, jnp.result_type(float))
    try:
        jax.eval_shape(jax.grad(total), design, jax.eval_shape(jax.random.key, 0))
    except Exception:  # each primitive declines in its own way
        return False
    return True


def _trace(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes of a function's results. Two traces differ if it has randomness of its own."""
    before = np.random.get_state()[1:3]  # type: ignore[index]
    first, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    second = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    after = np.random.get_state()[1:3]  # type: ignore[index]
    untouched = all(map(np.array_equal, before, after))
    if not untouched or fingerprint(first) != fingerprint(second):
        raise ModelError(
            f"{name} draws random numbers from NumPy or Python. JAX runs it once, so that one "
            "draw would be reused for ever. Draw from the key instead: jax.random.normal(key)."
            + (_OR_BLACK_BOX if name == "simulate" else "")
        )
    return shapes


@contextlib.contextmanager
def explained(call: str, otherwise: str = "") -> Iterator[None]:
    """Gives a failure of the user's code its remedy, and `otherwise` if that code is not JAX."""
    errors = jax.errors
    try:
        yield
    except JidadError:
        raise
    except Exception as error:
        if isinstance(error, errors.TracerBoolConversionError):
            remedy = "JAX cannot trace a Python `if` or `while` on a value. Use jnp.where."
        elif isinstance(error, errors.TracerArrayConversionError):
            remedy = "JAX cannot trace NumPy or SciPy calls. Use jax.numpy (jnp) and jax.scipy."
        elif isinstance(error, errors.JAXTypeError | errors.JAXIndexError):
            remedy = (
                "JAX cannot trace float(), int(), math or NumPy functions, or a loop or shape "
                "that depends on a value. Use jax.numpy (jnp) and jax.lax.scan."
            )
        elif "vmap_method" in str(error):
            remedy = 'Give jax.pure_callback a vmap_method, such as "sequential".'
        else:
            remedy = "Check that it takes its arguments in that order, and describes one draw."
        # NumPy's and SciPy's samplers fail in ways of their own when given a key for a generator.
        raise ModelError(f"{call} failed. {remedy}{otherwise}\n{describe(error)}") from error


def _require_order(name: str, function: Callable[..., Any], expected: list[str]) -> None:
    try:
        given = list(inspect.signature(function).parameters)[: len(expected)]
    except ValueError:  # a built-in function
        return
    meant = [_SYNONYMS.get(word, word) for word in given]
    misplaced = [a for a, b in zip(meant, expected, strict=False) if a != b and a in expected]
    if len(misplaced) > 1 or any(word in expected for word in set(misplaced) & set(given)):
        raise ModelError(
            f"{name} takes ({', '.join(given)}), but it is called with ({', '.join(expected)}). "
            "Put its arguments in that order."
        )


def _require_scalar(name: str, shape: tuple[int, ...], remedy: str) -> None:
    if shape:
        raise ModelError(f"{name} must return a scalar; got shape {shape}. {remedy}")
