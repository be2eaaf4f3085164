"""Vectorised logarithms in float64, for the releases of XLA that call libm for each entry."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import tiny, where

_FIRST_JAX_WITH_ITS_OWN = (0, 12)
_SHORTEST_VECTORISED = 16
_FRACTION_BITS = 52
_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
# log 2 is split in two parts, so that the product of the first with any exponent is exact.
_LOG_TWO_HIGH = math.floor(math.log(2) * 2**40) / 2**40
_LOG_TWO_LOW = 7.371002565167799e-13
_TERMS = 10  # With |s| < 0.172, the next term of the series is below a tenth of an ulp.


def is_faster(x: Array) -> bool:
    return x.size >= _SHORTEST_VECTORISED and jax.__version_info__ < _FIRST_JAX_WITH_ITS_OWN


def _of_sum(x: Array, rest: Array | float) -> Array:
    """`log(x) + rest`, where `rest` is a tiny correction.

    Write `x = 2ᵏ(1 + f)` with `1 + f` between `√½` and `√2`. Then `log(1 + f) = 2·atanh(s)` with
    `s = f/(2 + f)`, and the Taylor series of atanh converges quickly.
    """
    bits, shift = lax.bitcast_convert_type(x, jnp.int64), np.int64(_FRACTION_BITS)
    exponent = lax.shift_right_arithmetic(bits - _BITS_OF_ROOT_HALF, shift)
    f = lax.bitcast_convert_type(bits - lax.shift_left(exponent, shift), x.dtype) - 1
    s, k = f / (2 + f), exponent.astype(jnp.int32).astype(x.dtype)
    series: Array | float = 0.0
    for i in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * i + 1)) * (s * s)
    # 2s is f − s·f, so the leading term carries no rounding.
    found = k * _LOG_TWO_HIGH + (f - (s * (f - series) - (k * _LOG_TWO_LOW + rest)))
    special = where(x == 0, -jnp.inf, where(x > 0, x, jnp.nan))
    return where((x >= tiny(x)) & (x < jnp.inf), found, special)


def log(x: Array) -> Array:
    return _of_sum(x, 0.0)


def log1p(x: Array) -> Array:
    whole = 1 + x
    # The absolute value keeps XLA from simplifying (1 + x) − 1 to x.
    return _of_sum(whole, (x - (jnp.abs(whole) - 1)) / whole)
