"""The parameters of rival models as one dict, and their joint prior."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jidad.errors import ModelError
from jidad.problem.columns import name_columns
from jidad.problem.history import Theta
from jidad.problem.model import BaseModel
from jidad.problem.priors.base import Marks, Prior, all_of
from jidad.problem.supports import Support

WHICH = "model"

_DRAWS = 2048  # in comparing the rivals' priors of a known parameter
_APART = 0.1  # two samples of one distribution differ by this much once in 400 million times


class Rival:
    """One model, and the names that its parameters have in the joint one.

    Attributes:
        shapes: those of its entries of theta; `None` names a theta that is one array.
        columns: the names of each entry's elements.
        own: the joint name of each entry that is not known.
    """

    def __init__(self, name: str, model: BaseModel) -> None:
        self.name = name
        self.model: Any = model
        theta = jax.eval_shape(model.sample_theta, jax.eval_shape(jax.random.key, 0))
        arrays = theta if isinstance(theta, Mapping) else {None: theta}
        self.shapes: dict[Any, tuple[int, ...]] = {n: array.shape for n, array in arrays.items()}
        if strange := [n for n in model.known if n not in arrays or n == WHICH]:
            raise ModelError(
                f"The rival {name!r} cannot have {strange} as known: each must be an entry of its "
                f"theta, and {WHICH!r} is the name of the choice between rivals."
            )
        stems = {entry or "theta": shape for entry, shape in self.shapes.items()}
        named = (c.name for c in name_columns("theta", stems, model.theta_names, {}))
        self.columns = {
            n: [next(named) for _ in range(math.prod(s))] for n, s in self.shapes.items()
        }
        # A theta that is one number goes by that number's name.
        bare = self.columns[None][0] if self.shapes.get(None) == () else "theta"
        self.own = {n: f"{name}.{n or bare}" for n in self.shapes if n not in model.known}

    def theta_of(self, joint: Theta) -> Theta:
        """This rival's theta, as its own functions take it."""
        arrays = {entry: joint[self.own.get(entry, entry)] for entry in self.shapes}
        return arrays.get(None, arrays)

    def entries(self, theta: Theta) -> dict[str, Any]:
        """This rival's theta, by the joint names."""
        return {self.own.get(n, n): theta if n is None else theta[n] for n in self.shapes}

    def shared(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        """Those of its units or labels that are not for its own parameters alone."""
        return {n: v for n, v in by_name.items() if n not in self._renames or n in self._public}

    def renamed(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        """Its units or labels, by the joint names."""
        own = {self._renames[n]: value for n, value in by_name.items() if n in self._renames}
        return self.shared(by_name) | own

    @property
    def joint_columns(self) -> dict[str, list[str]]:
        return {
            self.own.get(entry, entry): [self._renames.get(name, name) for name in names]
            for entry, names in self.columns.items()
        }

    @property
    def supports(self) -> dict[str, Support]:
        """The supports that it declares, by the joint names."""
        declared: Any = self.model.support
        if not isinstance(declared, Mapping):
            declared = {} if declared is None else dict.fromkeys(self.shapes, declared)
        if strange := set(declared) - set(self.shapes):
            raise ModelError(f"The support of {self.name!r} mentions {strange}, which it lacks.")
        return {self.own.get(entry, entry): support for entry, support in declared.items()}

    @property
    def interchangeable(self) -> list[str]:
        """The joint names of the entries that swap together."""
        chosen = self.model.interchangeable
        entries = (list(self.own) if chosen else []) if isinstance(chosen, bool) else chosen
        several = [n for n in entries if self.shapes.get(n, ())[:1] != (1,)]
        return [self.own.get(entry, f"{self.name}.{entry}") for entry in several]

    @property
    def parts(self) -> Mapping[str, Prior] | None:
        """The priors of its entries by the joint names, if they are independent."""
        prior = self.model.distribution
        if None in self.shapes:
            return self.entries(prior)
        return None if prior.parts is None else self.entries(prior.parts)

    @functools.cached_property
    def _renames(self) -> dict[str, str]:
        columns = {n: f"{self.name}.{n}" for entry in self.own for n in self.columns[entry]}
        return {entry or "theta": joint for entry, joint in self.own.items()} | columns

    @functools.cached_property
    def _public(self) -> set[str]:
        """The names of designs and outcomes, which a parameter's may repeat."""
        model = self.model
        names = {c.name for c in model.design_space.columns(model.design_names, {})}
        names |= {*model.design_space.entries, *(model.outcome_names or ())}
        names |= {field.name or "outcome" for field in model.stated_form}
        return names


class RivalPrior(Prior):
    """Which rival is true, and independently each rival's parameters.

    Attributes:
        rivals: in the order of the parameter "model". Each has a `theta_of` the joint theta.
    """

    def __init__(self, rivals: Sequence[Rival], shares: np.ndarray) -> None:
        self.rivals, self.which = tuple(rivals), _Which(shares)
        self.known = rivals[0].model.known
        names = [WHICH, *self.known, *(name for rival in rivals for name in rival.own.values())]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ModelError(
                f"Two of the rivals' parameters would be called {repeated}; rename one."
            )
        self.has_density = all(rival.model.distribution.has_density for rival in rivals)
        each = [rival.parts for rival in reversed(rivals)]
        if all(each):
            self.parts = {WHICH: self.which} | {n: p for d in each for n, p in (d or {}).items()}
        if self.known:
            self._require_one_population()

    def sample(self, key: PRNGKeyArray) -> Theta:
        keys = jax.random.split(key, len(self.rivals) + 1)
        which = self.which.sample(keys[-1])
        each = [r.entries(r.model.sample_theta(keys[i])) for i, r in enumerate(self.rivals)]
        # A rival may tie its parameters to the known ones, so these come from the true rival.
        known = {name: jnp.stack([theta[name] for theta in each])[which] for name in self.known}
        return {WHICH: which} | {n: value for theta in each for n, value in theta.items()} | known

    def log_prob(self, theta: Theta) -> Array:
        each = jnp.stack([r.model.log_prior(r.theta_of(theta)) for r in self.rivals])
        known = sum((self.parts or {})[name].log_prob(theta[name]) for name in self.known)
        return self.which.log_prob(theta[WHICH]) + each.sum() + known

    def support(self, name: str | None, shape: tuple[int, ...]) -> Support | None:
        for rival in self.rivals:
            for entry in rival.shapes:
                if rival.own.get(entry, entry) == name:
                    return rival.model.distribution.support(entry, shape)
        return None

    @property
    def constants(self) -> frozenset[str]:
        return frozenset(r.own[n] for r in self.rivals for n in r.model.distribution.constants)

    def condition_of(self, name: str) -> tuple[str, float] | None:
        owners = (i for i, rival in enumerate(self.rivals) if name in rival.own.values())
        return next(((WHICH, float(index)) for index in owners), None)

    def _made_apart(self, marked: Marks) -> bool | None:
        def own(rival: Rival) -> Marks:
            return {entry: marked[rival.own.get(entry, entry)] for entry in rival.shapes}

        # Known values that are tied to a rival's parameters tie those to the choice of rival, too.
        def known(rival: Rival) -> Marks:
            return {n: np.full(shape, n in self.known) for n, shape in rival.shapes.items()}

        return all_of(
            r.model.distribution.independent(m(r)) for r in self.rivals for m in (own, known)
        )

    def _require_one_population(self) -> None:
        """Otherwise the known values alone would be evidence for one rival."""
        first, *others = (r.model.sample_thetas(jax.random.key(0), _DRAWS) for r in self.rivals)
        for rival, draws in zip(self.rivals[1:], others, strict=True):
            for name in self.known:
                ours, theirs = (np.asarray(theta[name], float) for theta in (first, draws))
                edges = np.quantile(ours, np.linspace(0, 1, 21), axis=0)[:, None]
                if (
                    abs((ours <= edges).mean(axis=1) - (theirs <= edges).mean(axis=1)).max()
                    > _APART
                ):
                    raise ModelError(
                        f"Rivals must have the same prior for the known parameter {name!r}, but "
                        f"those of {self.rivals[0].name!r} and {rival.name!r} differ."
                    )


class _Which(Prior):
    has_density = True

    def __init__(self, shares: np.ndarray) -> None:
        self.log_shares = tuple(np.log(shares).tolist())

    def sample(self, key: PRNGKeyArray) -> Array:
        return jax.random.categorical(key, jnp.array(self.log_shares))

    def log_prob(self, theta: Theta) -> Array:
        return jnp.array(self.log_shares)[jnp.asarray(theta).astype(int)]
