"""What combines with what.

A method, bound, estimator or action declares what it needs, from the names here. A `Problem` says
which of them it offers. `require` matches the two, and the manual's table is made from the same
declarations.
"""

import dataclasses
from collections.abc import Collection, Mapping

from jidad.errors import JidadError

Offers = frozenset[str]

# What is said when each is lacking. The first that is lacking is the one that is named.
LACKS = {
    "fresh start": "needs a run that serves any experiment, and this one was replanned for one "
    "history alone. Use the run that it came from.",
    "weights alone": "needs a policy that is weights alone, and this one searches for each design "
    "with the model. It has no network to export, and is too slow to fit a critic to.",
    "single steps": "chooses one design at a time, and cannot take stages.",
    "fixed length": "needs experiments that all have one length, and cannot take a spend.",
    "model": "needs its model back, since a saved run holds no code. Use "
    "jidad.load(path, model=...), or --model file.py:name.",
    "likelihood": "needs a likelihood, and this model has none that can be used. Give the model a "
    "log_likelihood; with per_stage parameters, none is used.",
    "density": "needs the prior's density, and this prior is only a sampler, or its density cannot "
    "be used. Give a distribution as the prior.",
    "independent steps": "needs experiments that are independent given theta, and this model is "
    "stateful: it has a hidden state.",
    "jax": "needs a simulator in JAX, and JAX cannot trace a BlackBox. Write the simulator as a "
    "jidad.Model.",
    "simulation": "needs a simulator in JAX, or a likelihood that was learnt from this one. Train "
    "with the default method and recipe, on a larger budget.",
    "gradient": "needs gradients, and so cannot use discrete outcomes, designs or parameters.",
    "order": "needs designs that have an order: one number between two finite ends. These "
    "have no such order.",
    "separable": "needs draws of the prior given the known parameters, but they are not "
    "independent of the rest, as far as the prior shows. If they are, give the prior as a dict of "
    "independent entries.",
    "target function": "needs the function that derives the target, and a saved run holds no code. "
    "Load the run with its target function, or pass that as target=.",
    "all of theta": "learns about all of theta, and cannot take a target.",
    "part of theta": "cannot separate the target from the other parameters, unless it is discrete "
    "or some of them.",
    "independent target": "cannot separate the target from the other parameters, unless it is "
    "discrete or the prior shows it to be independent of them.",
    "joint training": "needs a policy and a posterior that were trained together. Train with "
    "method 'idad' and its default bound and recipe.",
}
EVERYTHING: Offers = frozenset(LACKS)


@dataclasses.dataclass(frozen=True)
class Use:
    """Something that can be done with a problem, or with a run.

    Attributes:
        name: how a sentence about it begins.
        needs: from `LACKS`.
        instead: what to do where it cannot be used.
    """

    name: str
    needs: tuple[str, ...]
    instead: str = ""

    def lacks(self, offers: Collection[str]) -> list[str]:
        return [need for need in LACKS if need in self.needs and need not in offers]

    def require(self, offers: Collection[str]) -> None:
        """Refuses this use unless all that it needs is on offer."""
        if lacking := self.lacks(offers):
            raise JidadError(f"{self.name} {LACKS[lacking[0]]} {self.instead}".strip())


def offered(conditions: Mapping[str, object]) -> Offers:
    """Everything, less those whose condition is false. Offers from several sources meet by `&`."""
    assert set(conditions) <= EVERYTHING
    return EVERYTHING - {name for name, holds in conditions.items() if not holds}
