"""Taking a run to where experiments are done, as files that need no JAX."""

import importlib.util
import os
from pathlib import Path

from jidad.errors import JidadError, warn
from jidad.runs import actions
from jidad.runs.contents import Contents

PathLike = str | os.PathLike[str]


def export(
    run: Contents, folder: PathLike, runtime: PathLike | None, title: str | None, overwrite: bool
) -> Path:
    actions.EXPORT.require(run.offers)
    if missing := [n for n in ("onnx", "onnxruntime") if not importlib.util.find_spec(n)]:
        raise JidadError(
            f"Exporting needs {' and '.join(missing)}. In your clone of jidad, run: "
            'pip install ".[export]"'
        )
    from jidad.export import writing  # late, since it needs the extra
    from jidad.export.steps import Steps

    path = Path(folder).expanduser()
    writing.require_room(path, overwrite)
    steps = Steps(run.networks, run.reference, run.key("experiment"))
    title = path.resolve().name if title is None else str(title)
    writing.write_files(path, writing.make_files(steps, title, runtime))
    if not steps.parameters:
        warn(
            "This run learnt no posterior density, so the export gives designs but no "
            "posterior. Use `jidad infer` on its histories, or train with the default bound."
        )
    elif (head := run.networks.heads[-1]).target.derived and head.posterior is None:
        warn(
            f"This run learnt no density of {head.target}, so the exported posterior leaves "
            "it out. Derive it from the draws, or train with the default bound."
        )
    elif not (recipe := run.record.settings.recipe).partial:
        warn(
            f"Recipe {recipe.name!r} trains on whole histories only, so the exported "
            "posterior may be wrong before the last step. Use recipe 'fast' if you need it."
        )
    return path
