"""Arithmetic that stays finite, in value and in derivative, and kernels picked by size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to this length a sum written out term by term fuses with its neighbours into one kernel.
_UNROLLED_LENGTH = 4
# Accelerators would otherwise multiply float32 in fewer bits than the updates need.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def huge(like: Any) -> float:
    return float(jnp.finfo(like.dtype).max)


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return a / b


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # JAX's own rule forms b**-2, which overflows long before the quotient does.
    quotient = _quotient(*primals)
    finite = jnp.where(jnp.isfinite(quotient), quotient, 0)
    return quotient, (tangents[0] - finite * tangents[1]) / primals[1]


def divide(a: Any, b: Array, otherwise: Any = 0.0) -> Array:
    """`a / b`, or `otherwise` where `b` is zero or NaN."""
    defined = jnp.abs(b) > 0
    quotient = _quotient(jnp.asarray(a, b.dtype), jnp.where(defined, b, 1))
    return jnp.where(defined, quotient, otherwise)


def root(a: Array) -> Array:
    """The square root, or zero where `a` is not positive."""
    return jnp.where(a > 0, jnp.sqrt(jnp.where(a > 0, a, 1)), 0)


def _fold(terms: Array, combine: Callable, reduce: Callable) -> Array:
    if terms.shape[0] <= _UNROLLED_LENGTH:
        return functools.reduce(combine, list(terms))
    return reduce(terms)


def total(v: Array) -> Array:
    return _fold(v, jnp.add, jnp.sum)


def largest(v: Array) -> Array:
    return _fold(v, jnp.maximum, jnp.max)


def max_abs(v: Array) -> Array:
    return largest(jnp.abs(v))


def dot(a: Array, b: Array) -> Array:
    return total(a * b) if a.shape[0] <= _UNROLLED_LENGTH else matmul(a, b)


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow."""
    scale = lax.stop_gradient(max_abs(v))
    unit = v * divide(1.0, scale)
    return scale * root(dot(unit, unit))


def matvec(matrix: Array, v: Array) -> Array:
    if v.shape[0] <= _UNROLLED_LENGTH:
        return functools.reduce(jnp.add, [matrix[:, i] * v[i] for i in range(v.shape[0])])
    return matmul(matrix, v)


def vecmat(v: Array, matrix: Array) -> Array:
    if v.shape[0] <= _UNROLLED_LENGTH:
        return functools.reduce(jnp.add, [v[i] * matrix[i] for i in range(v.shape[0])])
    return matmul(v, matrix)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.shape[0], dtype=bool), diagonal[None, :], 0)
