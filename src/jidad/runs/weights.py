"""Named arrays on disk. Orbax writes them here, and `unpacking` reads them."""

import hashlib
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jidad.durable import sync, sync_tree

Arrays = dict[str, np.ndarray]

_METADATA = 2**19  # bytes, which is more than Orbax adds to the arrays


def write(path: Path, arrays: Arrays) -> None:
    """Writes a new checkpoint, and waits until the disk has all of it, which Orbax does not."""
    import orbax.checkpoint as ocp  # late, since it is slow to import and reading does without it

    _require_room(path.parent, arrays)
    # Weights are replicated, so one process can write for all.
    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=index, active_processes={index}, barrier_sync_key_prefix=f"jidad{index}"
    )
    handler = ocp.PyTreeCheckpointHandler(
        use_ocdbt=True, use_zarr3=False, multiprocessing_options=alone
    )
    with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        checkpointer.save(path.resolve(), args=ocp.args.PyTreeSave(arrays))
    sync_tree(path)
    sync(path.parent)


def checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def flatten(prefix: str, tree: PyTree) -> Arrays:
    """A tree's arrays by name, on the host. Empty ones are left out, since Orbax rejects them."""
    leaves = {_name(prefix, path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    return {
        name: np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for name, leaf in leaves.items()
        if leaf.size
    }


def unflatten(prefix: str, arrays: Mapping[str, np.ndarray], like: PyTree) -> PyTree:
    """Inverts `flatten`. Raises `KeyError` or `ValueError` if the arrays do not fit `like`."""

    def restore(path: Any, leaf: Any) -> Any:
        if not leaf.size:
            return np.zeros(leaf.shape, leaf.dtype)
        array = arrays[_name(prefix, path)]
        data = jax.eval_shape(jax.random.key_data, leaf) if _is_key(leaf) else leaf
        if array.shape != data.shape:
            raise ValueError(f"{_name(prefix, path)} has shape {array.shape}, not {data.shape}")
        restored = jax.device_put(array.astype(data.dtype))
        # A key's dtype names its generator, which need not be this process's default.
        return jax.random.wrap_key_data(restored, dtype=leaf.dtype) if _is_key(leaf) else restored

    return jax.tree.map_with_path(restore, like)


def _require_room(folder: Path, arrays: Arrays) -> None:
    """Meets a full disk before Orbax does, whose threads would each print their own traceback."""
    with tempfile.TemporaryFile(dir=folder) as trial:
        trial.writelines([os.urandom(_METADATA), *(array.tobytes() for array in arrays.values())])
        trial.flush()
        os.fsync(trial.fileno())  # a network's disk may not object sooner


def _name(prefix: str, path: Any) -> str:
    # NNX wraps each array in a variable, whose attribute has been renamed between versions.
    words = jax.tree_util.keystr(path, simple=True, separator="-").split("-")
    return "-".join([prefix, *(word for word in words if word not in ("value", "raw_value", ""))])


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
