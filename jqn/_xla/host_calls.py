"""A callback to NumPy that keeps double precision.

`jax.enable_x64` holds only in its own thread. A callback may run in another, where JAX would round
its float64 operands and refuse its result. So those travel as pairs of 32-bit integers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax


@dataclasses.dataclass(frozen=True)
class _OnBits:
    function: Callable[..., np.ndarray]
    are_double: tuple[bool, ...]

    def __call__(self, *operands: Any) -> np.ndarray:
        pairs = zip(map(np.ascontiguousarray, operands), self.are_double, strict=True)
        found = self.function(*(v.view(np.float64)[..., 0] if two else v for v, two in pairs))
        return _as_bits(found) if found.dtype == np.float64 else found


def _as_bits(v: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(v).reshape(*v.shape, 1).view(np.uint32)


def on_host(
    function: Callable[..., np.ndarray], like: Any, *operands: Array, **options: Any
) -> Array:
    """`jax.pure_callback` for one result, with the shape and dtype of `like`."""
    are_double, is_double = tuple(v.dtype == np.float64 for v in operands), like.dtype == np.float64
    pairs = zip(operands, are_double, strict=True)
    bits = [lax.bitcast_convert_type(v, np.uint32) if two else v for v, two in pairs]
    shape = jax.ShapeDtypeStruct(
        *(((*like.shape, 2), np.uint32) if is_double else (like.shape, like.dtype))
    )
    found = jax.pure_callback(_OnBits(function, are_double), shape, *bits, **options)
    return lax.bitcast_convert_type(found, np.float64) if is_double else found
