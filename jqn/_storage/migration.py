"""States of an older format, or of a method that holds the same matrix in another form."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, outer, root
from jqn._base.tree import is_traced, over_batch
from jqn._methods.quasi_newton.factored import FactoredBFGS
from jqn._solve.algorithm import Algorithm
from jqn._storage.records import DenseInverse, FactoredInverse
from jqn._storage.state import State, format_of
from jqn._xla.control import when


@jax.jit
def _square_root(matrix: Array) -> Array:
    """It uses eigenvalues, since rounding may have left a saved matrix a little indefinite."""
    matrix = jax.lax.stop_gradient(matrix)
    scale = root(jnp.abs(jnp.diagonal(matrix)))
    values, vectors = jnp.linalg.eigh(matrix * outer(divide(1.0, scale), divide(1.0, scale)))
    return vectors * outer(scale, root(jnp.maximum(values, epsilon(values))))


def migrated(state: State) -> State:
    """Format 1 held the matrix itself where format 2 holds its square root."""
    if not isinstance(state.curvature, FactoredInverse):
        return state
    if not is_traced(state.format) and (jax.device_get(state.format) == 2).all():
        return state

    def factor(format: Array, matrix: Array) -> Array:
        return when(format == 1, _square_root, matrix)

    mapped = over_batch(factor, jnp.ndim(state.format))
    matrix = mapped(jnp.asarray(state.format), jnp.asarray(state.curvature.matrix))
    curvature = FactoredInverse(matrix, state.curvature.blank)
    return dataclasses.replace(state, curvature=curvature, format=jnp.full_like(state.format, 2))


def adopted(state: Any, algorithm: Algorithm) -> Any:
    """A state as `algorithm` holds it. Anything else passes through."""
    if not isinstance(state, State):
        return state
    state = dataclasses.replace(migrated(state), method=algorithm.name)
    approximation = getattr(algorithm.method, "approximation", None)
    old, is_factored = state.curvature, isinstance(approximation, FactoredBFGS)
    if isinstance(old, DenseInverse) and is_factored:
        new: Any = FactoredInverse(_square_root(old.matrix), old.blank)
    elif isinstance(old, FactoredInverse) and not is_factored:
        new = DenseInverse(dot(old.matrix, old.matrix.T), old.blank)
    else:
        return state
    return dataclasses.replace(state, curvature=new, format=format_of(new))
