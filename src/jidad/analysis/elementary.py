"""A logarithm and a power that a CPU computes faster than XLA's own, for 32-bit floats.

Scoring contrastive draws is mostly these. XLA's logarithm is one long chain of dependent
instructions, and its power calls the C library for each element. These make sPCE about twice as
fast on location finding, and four times on the psychometric model. Neither has a gradient.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32

_ROOT_HALF = 0x3F3504F3  # the bits of sqrt(1 / 2)
_MANTISSA = 23  # bits
_SERIES = 2.0, 0.66666776, 0.39977542, 0.29871727  # minimax, for 2 atanh(s) / s in powers of s**2


def log(x: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """`jnp.log`, to within three units in the last place."""
    # XLA stores a quotient that is used twice. That ends its loop here, and short loops are
    # quick, because the CPU can work on several of their passes at once.
    x = x / jnp.where(x < 0, jnp.nan, 1)
    # x = m 2**e with m between sqrt(1 / 2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    e = (bits - _ROOT_HALF) >> _MANTISSA
    m = jax.lax.bitcast_convert_type(bits - (e << _MANTISSA), jnp.float32)
    s = (m - 1) / (m + 1)
    whole = jnp.where(x == 0, -jnp.inf, e.astype(x.dtype) * math.log(2))
    z, (a, b, c, d) = s * s, _SERIES
    return jnp.where(x < jnp.inf, whole, x) + s * (a + z * (b + z * (c + z * d)))


def power(x: Float32[Array, "*shape"], y: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """`x ** y`, with about the error that the rounding of `y` already causes."""
    size = jnp.where((y == 0) | (abs(x) == 1), 1, jnp.exp(y * log(abs(x))))
    whole = jnp.floor(y) == y
    odd = whole & (jnp.floor(y / 2) != y / 2)
    real = whole | (x >= 0) | (x == -jnp.inf)
    return jnp.where(real, jnp.where(odd & jnp.signbit(x), -size, size), jnp.nan)


# By the names of the primitives that they replace.
QUICKER: dict[str, Callable[..., Array]] = {"log": log, "pow": power}
