"""Checks of single options, with errors that name them."""

import contextlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.tree import is_traced

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class TooLarge(ValueError):
    """The input exceeds a size limit. An entry point may replace the `advice` with its own."""

    def __init__(self, fact: str, advice: str) -> None:
        super().__init__(fact, advice)
        self.fact, self.advice = fact, advice

    def __str__(self) -> str:
        return f"{self.fact} {self.advice}"


def _is_scalar(value: Any, *kinds: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        return False
    dtype = getattr(value, "dtype", type(value))
    return getattr(value, "ndim", 0) == 0 and any(jnp.issubdtype(dtype, kind) for kind in kinds)


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> Any:
    """Check a real scalar between `low` and `high`, exclusive if `strict`. It may be traced."""
    if not _is_scalar(value, jnp.floating, jnp.integer):
        raise TypeError(f"`{name}` must be a real scalar, got {value!r}.")
    if is_traced(value):
        return value
    value = float(value)
    if not (low < value < high if strict else low <= value <= high):
        interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        raise ValueError(f"`{name}` must lie in {interval}, got {value!r}.")
    return value


def count(name: str, value: Any, least: int, *, may_be_traced: bool = False) -> Any:
    """Check an integer of at least `least`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not _is_scalar(value, jnp.integer):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if is_traced(value):
        if may_be_traced:
            return value
        raise TypeError(f"`{name}` sets the size of an array here, so it cannot be traced.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return int(value)


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if not isinstance(value, str | bool | None) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def warn(message: str) -> None:
    """Warn at the line that called jqn."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
