"""`BlackBox`: a model whose simulator is any Python function."""

import dataclasses
import functools
import hashlib
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jidad.blackbox.simulator import PlainSimulator
from jidad.blackbox.worker import Either
from jidad.checks.fingerprints import Fingerprint
from jidad.checks.freshness import current
from jidad.checks.simulators import simulator_of
from jidad.errors import ModelError
from jidad.problem.model import BaseModel
from jidad.problem.needs import Offers
from jidad.problem.priors import Prior, as_prior
from jidad.problem.priors.pools import Pool
from jidad.problem.rival_priors import WHICH, Rival
from jidad.problem.rivals import join
from jidad.problem.simulators import Simulator


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BlackBox(BaseModel):
    """A simulator in plain Python, with no derivative and no likelihood.

    It may use NumPy, SciPy, a loop of its own or a compiled program. Training calls it in rounds,
    learns an emulator from the calls, and finishes the posterior on the real ones.

    Args:
        prior: a distribution from SciPy, NumPyro or distrax; a dict of them; or a function
            `rng -> theta`.
        simulate: `(rng, theta, design) -> outcome`, where `rng` is a `numpy.random.Generator`. An
            outcome is a number, a bool, a count, a label, an array, or a dict of these.
        design_space: a `Box`, `Unbounded`, `IncreasingTimes`, `Choice`, `Integers` or `Shares`; or
            a dict of them, for designs that are dicts.
        initial_state: `(rng, theta) -> state`, which may be any object. `simulate` then takes the
            state as its fourth argument, and returns `(outcome, state)`.
        batched: whether theta, the design and the outcome have a leading axis, of many calls.
        timeout: the seconds after which one call, or one batch, is an error.
        support: as for `Model`; and so are `interchangeable`, `theta_names`, `design_names`,
            `outcome_names`, `units`, `labels`, `known`, `limits`, `per_stage` and `cost`.

    Example:
        >>> import scipy.stats
        >>> def simulate(rng, theta, hours):
        ...     return rng.poisson(100 * np.exp(-theta["decay"] * hours))
        >>> model = jidad.BlackBox(
        ...     prior={"decay": scipy.stats.lognorm(1.0, scale=0.2)},
        ...     simulate=simulate,
        ...     design_space=jidad.Box(0.0, 24.0),
        ... )
    """

    initial_state: Callable[..., Any] | None = None
    batched: bool = False
    timeout: float | None = None
    # Only JAX could use these, so they are no arguments.
    log_likelihood: None = dataclasses.field(default=None, init=False, repr=False)
    fine_simulate: None = dataclasses.field(default=None, init=False, repr=False)
    subsets: Mapping[str, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        limit: Any = self.timeout
        if limit is not None and not (
            isinstance(limit, numbers.Real) and 0 < float(limit) < math.inf
        ):
            raise ModelError(f"timeout must be a positive number of seconds; got {limit!r}.")

    @functools.cached_property
    def distribution(self) -> Prior:
        return as_prior(self.prior, plain=True)

    @property
    def stateful(self) -> bool:
        return self.initial_state is not None

    @property
    def offers(self) -> Offers:
        return super().offers - {"jax", "gradient"}


@simulator_of.register
def _simulator_of(model: BlackBox) -> Simulator:
    return PlainSimulator(current(model, _digest))


@join.register
def _join(first: BlackBox, each: Sequence[Rival], fields: dict[str, Any]) -> BlackBox:
    boxes = [rival.model for rival in each]
    entries = [{entry: rival.own.get(entry, entry) for entry in rival.shapes} for rival in each]
    simulators = [(box.simulate, box.initial_state, box.batched) for box in boxes]
    either = Either(WHICH, tuple(zip(entries, simulators, strict=True)))
    limits = [box.timeout for box in boxes if box.timeout]
    return BlackBox(
        simulate=either.simulate,
        initial_state=either.initial_state if any(box.stateful for box in boxes) else None,
        timeout=max(limits) if len(limits) == len(boxes) else None,
        **fields,
    )


def _digest(model: BlackBox) -> Fingerprint:
    """Only its prior is ever compiled. Its simulator is called as it then stands."""
    parts = model.distribution.parts or {"": model.distribution}
    draws = b"".join(part.first_draws() for part in parts.values() if isinstance(part, Pool))
    return Fingerprint(hashlib.sha256(draws).hexdigest(), opaque=False)
