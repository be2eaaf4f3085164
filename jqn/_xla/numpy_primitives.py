"""JAX's primitives in NumPy, for real and integer arrays. `on_numpy.py` evaluates with them."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _special(name: str) -> Callable:
    """Importing SciPy's special functions takes a tenth of a second, so it waits until needed."""
    return lambda v: getattr(importlib.import_module("scipy.special"), name)(v)


def _named(names: str) -> dict[str, Callable]:
    return {name: getattr(np, name) for name in names.split()}


# These are defined for floating-point operands only. XLA divides integers in its own way.
FLOATING: dict[str, Callable] = {
    **_named("acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1 floor"),
    **_named("log log1p sin sinh sqrt tan tanh"),
    **{"erf": _special("erf"), "erfc": _special("erfc"), "logistic": _special("expit")},
    "div": np.divide,
    "integer_pow": lambda v, y: v**y,
    "is_finite": np.isfinite,
    "lgamma": lambda v: _special("gammaln")(np.where(np.isinf(v), np.inf, v)),
    "one_minus_square": lambda v: (1 - v) * (1 + v),
    "pow": np.power,
    "rsqrt": lambda v: 1 / np.sqrt(v),
}


def _select(which: Any, *cases: Any) -> Any:
    return np.choose(which.astype(int), cases, mode="clip")


def _broadcast(v: Any, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...]) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(v, new_axes), shape)


def _iota(dtype: Any, shape: tuple[int, ...], dimension: int) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape, (dimension,))


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple:
    """XLA moves a window that would reach beyond the array, until it fits."""
    ends = zip(shape, map(int, starts), sizes, strict=True)
    firsts = [min(max(start, 0), length - size) for length, start, size in ends]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_update(v: Any, new: Any, *starts: Any) -> Any:
    v = v.copy()
    v[_window(v.shape, starts, new.shape)] = new
    return v


def _slice(v: Any, start_indices: tuple, limit_indices: tuple, strides: Any = None) -> Any:
    return v[tuple(map(slice, start_indices, limit_indices, strides or [1] * v.ndim))]


def _pad(v: Any, value: Any, padding_config: tuple) -> Any:
    """Each axis has the padding before, after and between its entries. A negative one cuts."""
    for axis, (before, after, between) in enumerate(padding_config):
        v = np.moveaxis(v, axis, 0)
        places = before + (between + 1) * np.arange(len(v))
        padded = np.full((places[-1] + 1 + after, *v.shape[1:]), value, v.dtype)
        is_kept = (places >= 0) & (places < len(padded))
        padded[places[is_kept]] = v[is_kept]
        v = np.moveaxis(padded, 0, axis)
    return v


def _dot(a: Any, b: Any, dimension_numbers: tuple, preferred_element_type: Any = None) -> Any:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    left, right = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*a_summed, *a_batch), (*b_summed, *b_batch), strict=True):
        right[j] = i
    free = [axis for axis in left + right if (axis in left) != (axis in right)]
    return np.einsum(a, left, b, right, [*a_batch, *free], dtype=preferred_element_type)


def _cumsum(v: Any, axis: int, reverse: bool) -> Any:
    return np.flip(np.cumsum(np.flip(v, axis), axis), axis) if reverse else np.cumsum(v, axis)


def _reduce(function: Callable, v: Any, axes: tuple[int, ...]) -> Any:
    return function.reduce(v, tuple(axes))  # type: ignore[attr-defined]


_BINARY = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"max": np.maximum, "min": np.minimum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "gt": np.greater},
    **{"le": np.less_equal, "ge": np.greater_equal},
    **{"shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift},
}
_REDUCED = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}

# Each function takes the operands, and then by name the parameters that it handles. The caller
# converts the result to the dtype of the equation's output.
ANY_DTYPE: dict[str, Callable] = {
    **_BINARY,
    **_named("abs sign square"),
    **{f"reduce_{name}": functools.partial(_reduce, _BINARY[of]) for name, of in _REDUCED.items()},
    **dict.fromkeys(["copy", "stop_gradient"], lambda v: v),
    "bitcast_convert_type": lambda v, new_dtype: v.view(new_dtype),
    "broadcast_in_dim": _broadcast,
    "clamp": lambda low, v, high: np.minimum(np.maximum(v, low), high),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": lambda v, new_dtype, weak_type=False: v,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": lambda v, *starts, slice_sizes: v[_window(v.shape, starts, slice_sizes)],
    "dynamic_update_slice": _dynamic_update,
    "iota": _iota,
    "neg": np.negative,
    "not": np.invert,
    "pad": _pad,
    "reshape": lambda v, new_sizes: v.reshape(new_sizes),
    "rev": lambda v, dimensions: np.flip(v, tuple(dimensions)),
    "select_n": _select,
    "slice": _slice,
    "split": lambda v, sizes, axis: np.split(v, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda v, dimensions: np.squeeze(v, tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda v, permutation: np.transpose(v, permutation),
    "unstack": lambda v, axis: list(np.moveaxis(v, axis, 0)),
}
