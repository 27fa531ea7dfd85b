import importlib.metadata
import os
import tempfile

# The tests' networks are tiny, so compiling takes far longer than running. These settings reach
# the tests' subprocesses too, and must be made before JAX is imported.
_flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("MPLBACKEND", "Agg")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jidad-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name

import hypothesis
import jax
import pytest

import jidad
from toys import TINY, bump

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def run():
    return jidad.train(bump, 2, steps=600, recipe=TINY, progress=False)


@pytest.fixture(scope="session")
def saved(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "bump"
    run.save(path)
    return path


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.append(event) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    _compilations.clear()
    return _compilations
