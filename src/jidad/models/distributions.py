"""Importing distrax, whose dependency `tfp-nightly` another package can overwrite."""

import importlib
import importlib.metadata
import traceback
from typing import Any

from jidad.errors import JidadError

_FOLDER = "tensorflow_probability"  # where both `tfp-nightly` and `tensorflow-probability` go


def require_distrax() -> Any:
    """Imports distrax. If TensorFlow Probability breaks that, the error gives the remedy."""
    try:
        return importlib.import_module("distrax")
    except Exception as error:  # a mixture of two versions can fail in any way
        frames = traceback.extract_tb(error.__traceback__)
        if _FOLDER not in str(error) and not any(_FOLDER in frame.filename for frame in frames):
            raise
        raise JidadError(
            f"distrax cannot be imported, because {_cause()} ({type(error).__name__}: {error}). "
            "Run `pip uninstall -y tensorflow-probability tfp-nightly`, then `pip install "
            "tfp-nightly`, and restart Python. If you need tensorflow-probability, keep it in "
            "another environment."
        ) from error


def _cause() -> str:
    try:
        version = importlib.metadata.version("tensorflow-probability")
    except importlib.metadata.PackageNotFoundError:
        return "its dependency tfp-nightly is missing, incomplete or too old for this JAX"
    return (
        f"tensorflow-probability {version} is installed in the folder of its dependency "
        "tfp-nightly, and does not work with this JAX"
    )
