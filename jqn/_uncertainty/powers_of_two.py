"""Scaling by powers of two, which is exact, with exponents that may exceed the dtype's range."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import where


def largest_exponent(dtype: Any) -> int:
    """The largest `e` for which both `2^e` and `2^-e` are normal numbers."""
    return -int(np.finfo(dtype).minexp)


def _integers_like(dtype: Any) -> np.dtype:
    return np.dtype(f"int{np.finfo(dtype).bits}")


def exponent_of(v: Array) -> Array:
    """`floor(log2|v|)` up to the largest exponent, or 0 where `v` is zero or not finite."""
    size, largest = jnp.abs(lax.stop_gradient(v)), largest_exponent(v.dtype)
    bits = lax.bitcast_convert_type(size, _integers_like(v.dtype))
    exponent = (bits >> np.finfo(v.dtype).nmant).astype(jnp.int32) - (largest + 1)
    return where((size > 0) & jnp.isfinite(size), jnp.clip(exponent, -largest, largest), 0)


def power_of_two(exponent: Array, dtype: Any) -> Array:
    """`2^exponent`, with the exponent clipped to `±largest_exponent(dtype)`."""
    largest = largest_exponent(dtype)
    biased = (jnp.clip(exponent, -largest, largest) + largest + 1).astype(_integers_like(dtype))
    return lax.bitcast_convert_type(biased << np.finfo(dtype).nmant, dtype)


def times_power_of_two(v: Array, exponent: Array) -> Array:
    """`v · 2^exponent`. We avoid `jnp.ldexp`, whose derivative is wrong where `v` is zero."""
    half = exponent >> 1
    return v * power_of_two(half, v.dtype) * power_of_two(exponent - half, v.dtype)


def normalised(v: Array) -> tuple[Array, Array]:
    """`v` with the largest finite entry of each column near 1, and the exponents divided out."""
    exponents = exponent_of(where(jnp.isfinite(v), jnp.abs(v), 0).max(axis=0))
    return v * power_of_two(-exponents, v.dtype)[None], exponents
