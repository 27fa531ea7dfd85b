"""The built-in models. Each is written with the public interface, as a user's own would be."""

from jidad.models.baskets import ces
from jidad.models.discounting import temporal_discounting
from jidad.models.dosing import pharmacokinetic
from jidad.models.epidemic import sir
from jidad.models.location import location_finding
from jidad.models.perception import psychometric
from jidad.models.predation import prey_population
from jidad.models.qubit import ramsey
from jidad.models.swing import pendulum
from jidad.models.thresholds import weibull

__all__ = [
    "ces",
    "location_finding",
    "pendulum",
    "pharmacokinetic",
    "prey_population",
    "psychometric",
    "ramsey",
    "sir",
    "temporal_discounting",
    "weibull",
]
