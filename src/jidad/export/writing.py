"""An export's files: making them, checking them, and only then putting them in a folder."""

import json
import os
from pathlib import Path

import jax
import numpy as np

from jidad.durable import make_folder, replace_file
from jidad.errors import JidadError
from jidad.export import web
from jidad.export.checking import require_agreement
from jidad.export.manifest import describe
from jidad.export.program import python_program
from jidad.export.steps import Steps
from jidad.export.translation import translate
from jidad.runtime.compiling import jit

_PROGRAMS = ("jidad_policy.py", "jidad_policy.js")
_OURS = ("policy.json", "policy.onnx", "start.onnx", "posterior.onnx", "index.html", *_PROGRAMS)


def require_room(folder: Path, overwrite: bool) -> None:
    """Refuses a place where an export would replace something."""
    if folder.exists() and not folder.is_dir():
        raise JidadError(f"{folder} is a file. Give a folder to export to.")
    if not overwrite and (taken := [name for name in _OURS if (folder / name).exists()]):
        raise JidadError(
            f"{folder} already has {taken[0]}. Choose another folder, or replace the export with "
            "overwrite=True or --overwrite."
        )


@jax.default_matmul_precision("highest")  # ONNX Runtime never rounds products, as a TPU would
def make_files(
    steps: Steps, title: str, runtime: str | os.PathLike[str] | None
) -> dict[str, bytes]:
    """The content of each file, by name."""
    engine = {} if runtime is None else web.runtime_files(runtime)
    graphs = {
        name: translate(name, getattr(steps, name), inputs) for name, inputs in steps.inputs.items()
    }
    first = None if steps.known else jax.device_get(jit(steps.start)(np.zeros(0, np.float32)))
    manifest = describe(steps, title, first)
    require_agreement(steps, graphs, manifest)
    lines = [f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in manifest.items()]
    files = {f"{name}.onnx": content for name, content in graphs.items()} | engine
    files["policy.json"] = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    programs = python_program(), web.template("jidad_policy.js")
    return {"index.html": web.page(files), **dict(zip(_PROGRAMS, programs, strict=True)), **files}


def write_files(folder: Path, files: dict[str, bytes]) -> None:
    """`policy.json` goes first and comes back last, so a mixture of two exports cannot load."""
    try:
        make_folder(folder)
        for name in _OURS:
            (folder / name).unlink(missing_ok=True)
        for name in sorted(files, key=lambda name: name == "policy.json"):
            replace_file(folder / name, files[name])
    except OSError as error:
        raise JidadError(
            f"Cannot write to {folder}: {error.strerror}. Free some space, or choose another place."
        ) from error
