"""Refusing a job that clearly cannot fit in memory, before it starts."""

import jax
import psutil
from jax.sharding import Mesh

from jidad.errors import JidadError
from jidad.methods.catalogue import Settings


def require_plausible_size(settings: Settings, mesh: Mesh | None) -> None:
    """A floor on a step's memory, known before anything is traced."""
    recipe, devices = settings.recipe, mesh.size if mesh else 1
    if recipe.batch % devices:
        raise JidadError(
            f"A batch of {recipe.batch} does not divide among {devices} devices. Use a recipe "
            "whose batch is a multiple of that, or a smaller mesh."
        )
    if mesh and recipe.replicas > 1:
        raise JidadError(
            f"A recipe with {recipe.replicas} replicas uses the cores of one device, and this run "
            f"has a mesh of {devices}. Set replicas=1 and a larger batch, or use one device."
        )
    numbers = recipe.encoder.width + (0 if recipe.remat else 2 * sum(recipe.encoder.hidden))
    require_memory(4 * numbers * settings.horizon * recipe.batch // devices, settings)


def require_memory(needed: int, settings: Settings) -> None:
    """Refuses a step that needs more bytes than one device has."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    available = available or psutil.virtual_memory().total
    if needed > available:
        raise JidadError(
            f"A step with horizon {settings.horizon:,} and batch {settings.recipe.batch:,} needs "
            f"at least {needed / 1e9:,.0f} GB of memory, and there is {available / 1e9:,.0f} GB. "
            "Shorten the horizon, or use a recipe with a smaller batch or remat=True."
        )
