"""Shape checks that accept a row or a column as a vector, where that is unambiguous."""

import math
from typing import Any

import numpy as np


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without axes of length 1. Arrays that agree in it flatten in the same order."""
    return tuple(length for length in shape if length != 1)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in pairs)


def as_vector_if_one(array: Any) -> Any:
    return array.ravel() if array.ndim > 1 and len(long_axes(array.shape)) <= 1 else array


def check_vector_shape(shape: tuple[int, ...], parameters: tuple[int, ...], fewest: int) -> None:
    """Check the shape of residuals or of constraint values, which are then flattened.

    Subtracting a vector from a column by mistake gives a square matrix, which pairs each value with
    every datum. SciPy refuses everything but a vector. We accept a shape whose axes all differ in
    length, since it cannot come from that mistake, and any shape if the `parameters` are a matrix.
    """
    lengths = long_axes(shape)
    if len(set(lengths)) < len(lengths) and len(long_axes(parameters)) <= 1:
        raise ValueError(
            f"The function must return a vector, got shape {shape}, as if a column of shape "
            f"({max(lengths, key=lengths.count)}, 1) had been broadcast against a row. If every "
            "entry is meant, return them with `.ravel()`."
        )
    if math.prod(shape) < fewest:
        raise ValueError(
            f"Method 'lm' doesn't work when the number of residuals, {math.prod(shape)}, is less "
            f'than the number of variables, {fewest}. Use method="trf".'
        )


def as_jacobian(matrix: Any, rows: int, columns: int) -> Any:
    if long_axes(matrix.shape) not in (long_axes((rows, columns)), (rows * columns,)):
        raise ValueError(
            f"`jac` must return a matrix of shape {(rows, columns)}, with a row for each value and "
            f"a column for each parameter; got shape {matrix.shape}."
        )
    return matrix.reshape(rows, columns)


def as_parameters(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """One number for all the parameters, or one for each in their `shape`."""
    if not np.ndim(value):
        return value
    own = np.shape(value)
    if long_axes(own) in (long_axes(shape), (math.prod(shape),)):
        return np.reshape(value, shape)
    if not broadcasts_to(own, shape):
        raise ValueError(f"`{name}` has shape {own}, which does not fit `x0`, of shape {shape}.")
    return value
