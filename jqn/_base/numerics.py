"""Arithmetic that stays finite, in value and in derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Accelerators would otherwise multiply float32 in fewer bits than the updates need.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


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


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.shape[0], dtype=bool), diagonal[None, :], 0)
