"""Priors, in whichever form they come, behind one face.

A library is recognised by the names of its classes, so none is imported unless the user did.
"""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jidad.errors import ModelError
from jidad.problem.priors.base import Constant, Independent, Prior, Sampler, libraries_of, narrowed
from jidad.problem.priors.from_distrax import FromDistrax
from jidad.problem.priors.from_numpyro import FromNumPyro
from jidad.problem.priors.from_scipy import from_scipy
from jidad.problem.priors.pools import Pool

__all__ = ["Independent", "Prior", "as_prior", "prior_of"]


def as_prior(given: Any, *, plain: bool = False) -> Prior:
    """The prior that a user gave. If `plain`, a function takes a NumPy generator, and not a key."""
    if not isinstance(given, Mapping) or not given:
        return prior_of(given, plain, "prior")
    for name, part in given.items():
        if not isinstance(name, str) or isinstance(part, Mapping):
            raise ModelError(
                f"A dict of priors needs a string and one distribution for each entry, and the "
                f"entry {name!r} is not like that. Put all the parameters in one flat dict."
            )
    return Independent({n: _entry(part, plain, f"prior[{n!r}]") for n, part in given.items()})


def _entry(given: Any, plain: bool, who: str) -> Prior:
    """A list is no constant: it is as likely to be meant as a range, or as values to draw from."""
    if not isinstance(given, numbers.Real | np.bool_ | np.ndarray | jax.Array):
        return prior_of(given, plain, who)
    value = np.array(given)
    if value.dtype.kind not in "fiub" or not value.size or not np.isfinite(value).all():
        raise ModelError(f"{who} is {given!r}. A constant must be a finite number, or an array.")
    return Constant(narrowed(value))


@functools.singledispatch
def prior_of(given: Any, plain: bool, who: str) -> Prior:
    """One distribution, which messages call `who`. Other kinds register their own."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, type):
        raise ModelError(f"{who} is the class {given.__name__}. Call it with its parameters.")
    libraries = libraries_of(given)
    if "numpyro" in libraries and hasattr(given, "sample"):
        return FromNumPyro(given)
    if "scipy" in libraries and (hasattr(given, "rvs") or hasattr(given, "icdf")):
        return from_scipy(given, who)
    if hasattr(given, "sample") and not libraries & {"torch", "pandas"}:
        parts = getattr(given, "distributions", None)
        named = {n: as_prior(p) for n, p in parts.items()} if isinstance(parts, dict) else None
        return FromDistrax(given, named)
    if callable(given) and "torch" not in libraries:
        return Pool(given, who) if plain else Sampler(given)
    raise ModelError(
        f"{who} is a {type(given).__name__}. Give a distribution from distrax, NumPyro or SciPy, "
        f"a dict of them, or a function {'rng' if plain else 'key'} -> theta."
    )
