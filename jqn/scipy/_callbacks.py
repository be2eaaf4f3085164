"""Calls of the user's NumPy functions from inside a compiled solve."""

import dataclasses
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._xla.host_calls import on_host


def is_undefined(error: Exception) -> bool:
    """Python's arithmetic raises these where NumPy gives NaN. A trial then counts as too long."""
    is_off_the_domain = isinstance(error, ValueError) and "math domain error" in str(error)
    return is_off_the_domain or isinstance(error, ZeroDivisionError | OverflowError)


class Callbacks:
    """A compiled program finds these by a `handle` among its data, so it serves others too.

    JAX would wrap their errors in one of its own. So the first is kept, and all then give NaN.
    """

    def __init__(self, **functions: Callable) -> None:
        self.functions, self.error = functions, None
        self.handle = np.array([next(_numbers) % 2**31], np.int32)
        _registered[self.handle.item()] = self

    def raise_any_error(self) -> None:
        if self.error is not None:
            raise self.error


_numbers = itertools.count()
_registered: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True)
class _Call:
    name: str
    like: jax.ShapeDtypeStruct

    def __call__(self, handle: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        owner = _registered[handle.item()]
        try:
            if owner.error is None:
                found = owner.functions[self.name](*map(np.array, arrays))
                return np.asarray(found, self.like.dtype).reshape(self.like.shape)
        except Exception as error:
            owner.error = error
        return np.full(self.like.shape, np.nan, self.like.dtype)


def call(handle: Array, name: str, shape: tuple[int, ...], *operands: Array) -> Array:
    """The function of that `name` among the `Callbacks` with this `handle`."""
    like = jax.ShapeDtypeStruct(shape, operands[0].dtype)
    return on_host(_Call(name, like), like, handle, *operands, vmap_method="sequential")


def with_tangent(callbacks: Callbacks, shape: tuple[int, ...], tangent: Callable) -> Callable:
    """The function `values` of the `callbacks`, whose derivative is `tangent(handle, x, dx)`."""
    function = jax.custom_jvp(lambda handle, x: call(handle, "values", shape, x))
    function.defjvp(lambda given, changes: (function(*given), tangent(*given, changes[1])))
    return lambda x: function(callbacks.handle, x)
