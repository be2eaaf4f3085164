"""Arithmetic that stays finite, in value and in derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Accelerators would otherwise multiply float32 in fewer bits than the updates need.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

_GOLDEN = 2654435769  # 2³² over the golden ratio, whose multiples are the most evenly spread


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def huge(like: Any) -> float:
    return float(jnp.finfo(like.dtype).max)


def where(condition: Any, if_true: Any, if_false: Any) -> Array:
    """`jnp.where` for operands of one dtype or Python numbers. It traces several times faster."""
    operands = if_true, if_false
    typed = [v for v in operands if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
    if not typed or typed[0].dtype != typed[-1].dtype or not isinstance(condition, jax.core.Tracer):
        return jnp.where(condition, if_true, if_false)
    dtype, shapes = typed[0].dtype, [np.shape(v) for v in operands]
    shape = np.broadcast_shapes(condition.shape, *shapes)

    def spread(v: Any, dtype: Any) -> Any:
        if not isinstance(v, Array):
            v = np.asarray(v, dtype)
        elif v.dtype != dtype:
            v = lax.convert_element_type(v, dtype)
        if v.shape == shape:
            return v
        return lax.broadcast_in_dim(v, shape, range(len(shape) - v.ndim, len(shape)))

    condition = spread(condition, bool) if condition.ndim else condition
    return lax.select(condition, *(spread(v, dtype) for v in operands))


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return a / b


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # JAX's own rule forms b**-2, which overflows long before the quotient does.
    quotient = _quotient(*primals)
    finite = where(jnp.isfinite(quotient), quotient, 0)
    return quotient, (tangents[0] - finite * tangents[1]) / primals[1]


def divide(a: Any, b: Array, otherwise: Any = 0.0) -> Array:
    """`a / b`, or `otherwise` where `b` is zero or NaN."""
    defined = jnp.abs(b) > 0
    quotient = _quotient(jnp.asarray(a, b.dtype), where(defined, b, 1))
    return where(defined, quotient, otherwise)


def times(bound: Array, factor: Array) -> Array:
    """A `bound`, which may be infinite, times a positive `factor`."""
    finite = jnp.isfinite(bound)
    return where(finite, where(finite, bound, 0) * factor, bound)


def root(a: Array) -> Array:
    """The square root, or zero where `a` is not positive."""
    return where(a > 0, jnp.sqrt(where(a > 0, a, 1)), 0)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def diagonal_matrix(diagonal: Array) -> Array:
    return where(jnp.eye(diagonal.shape[0], dtype=bool), diagonal[None, :], 0)


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal` without its gather, which XLA cannot compile into a single kernel."""
    return where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=0)


def length(v: Array) -> Array:
    """The Euclidean norm of a vector whose square is known not to overflow."""
    return root(dot(v, v))


def asymmetric_vector(like: Array, seed: Array | int = 0) -> Array:
    """A deterministic vector with irregular signs and distinct magnitudes between 1/2 and 1.

    No permutation or change of sign of the variables leaves it unchanged.
    """
    index = jnp.arange(1, like.size + 1, dtype=jnp.int32) + seed
    golden = jnp.int32(_GOLDEN - 2**32)
    share = (index * golden).astype(like.dtype) * 2.0**-33
    return where(index * index * index * golden < 0, 0.75 + share, -0.75 - share)
