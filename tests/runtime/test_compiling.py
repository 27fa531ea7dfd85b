import functools
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from jidad.runtime import compiling
from jidad.runtime.compiling import QUICK_TO_COMPILE, WIDE_VECTORS, accepted, step_options

USES_JIT = re.compile(r"(?<!`)(jax|nnx)\.jit\b")
UNKNOWN = {"xla_no_such_option": 1}


def test_this_version_of_xla_accepts_every_option_that_saves_time():
    assert accepted(WIDE_VECTORS | QUICK_TO_COMPILE) == WIDE_VECTORS | QUICK_TO_COMPILE
    assert [len(step_options(batch)) for batch in (4096, 64)] == [2, 3]
    assert len(step_options(64, quick=True)) == 5


def test_the_sum_of_a_thin_product_is_right_for_many_rows():
    random = np.random.default_rng(0)
    rows, matrix = (random.normal(size=shape).astype("f") for shape in ((40_000, 3), (3, 3)))

    def squares(rows, matrix):
        return ((rows @ matrix) ** 2).sum(axis=1)

    np.testing.assert_allclose(compiling.jit(squares)(rows, matrix), squares(rows, matrix), 1e-3)


def test_a_rejected_option_is_dropped_and_the_others_are_kept():
    with pytest.raises(RuntimeError, match="xla_no_such_option"):
        jax.jit(lambda x: 2 * x, compiler_options=UNKNOWN)(1.0)
    assert accepted(UNKNOWN | WIDE_VECTORS) == WIDE_VECTORS
    assert accepted({"xla_cpu_prefer_vector_width": "wide"}) == {}

    @functools.partial(compiling.jit, options=UNKNOWN | QUICK_TO_COMPILE, static_argnums=1)
    def repeat(x, count):
        return x.repeat(count)

    x = np.ones(1, np.float32)
    assert repeat(x, 3).shape == repeat.trace(x, 3).out_info.shape == (3,)
    assert repeat.lower(x, 2).compile()(x).shape == (2,)


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_the_platform_at_first_use_decides(monkeypatch, platform):
    on_cpu = step_options(4096)
    expected = on_cpu if platform == "cpu" else None
    step_options(64)
    monkeypatch.setattr(jax, "jit", lambda _, compiler_options: lambda: compiler_options)
    monkeypatch.setattr(jax, "default_backend", lambda: pytest.fail("a backend was started"))
    given = compiling.jit(print, options=WIDE_VECTORS)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    assert given() == expected and bool(step_options(64)) == (platform == "cpu")


def test_no_program_is_compiled_without_the_workaround():
    package = Path(compiling.__file__).parents[1]
    users = {path.name for path in package.rglob("*.py") if USES_JIT.search(path.read_text())}
    assert users == {"compiling.py", "attention.py", "sharding.py"}


def test_it_may_be_called_inside_another_program():
    inner = compiling.jit(lambda x: 2 * x, options=WIDE_VECTORS)
    assert jax.jit(jax.grad(inner))(1.0) == inner(1.0) == 2
