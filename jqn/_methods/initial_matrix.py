"""The initial inverse Hessian of a dense method, and the inverse of an exact Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, epsilon, outer, root, where
from jqn._base.tree import pytree
from jqn._feasible.feasible_set import FeasibleSet
from jqn._xla.control import when


@pytree
class FromHessian:
    """It stands for `hess_inv0="exact"` until the start is known."""


def resolved(initial: Any, x: Array, hessian: Any, feasible_set: FeasibleSet) -> Any:
    """The option `hess_inv0`, with a matrix in place of `FromHessian`."""
    if not isinstance(initial, FromHessian):
        return initial
    return definite_inverse(feasible_set.reduced_hessian(hessian(x)))


def as_matrix(initial: Any, x: Array) -> Array:
    """`initial` is a matrix, a diagonal, a scalar, or `None` for the identity."""
    if initial is not None and initial.ndim == 2:
        return initial
    return diagonal_matrix(jnp.ones_like(x) * (1 if initial is None else initial))


def definite_inverse(hessian: Array) -> Array:
    """The inverse of `hessian`, shifted where it must be to become positive definite.

    The shift is a multiple of the identity, as in Nocedal and Wright, section 3.4.
    """
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    hessian = where(jnp.isfinite(hessian).all(), (hessian + hessian.T) / 2, identity)

    # Scaling to a unit diagonal frees the shift from the units of each parameter.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    coupling = jnp.max(jnp.abs(hessian), axis=1)
    weight = where(diagonal > epsilon(hessian) ** 2 * coupling, diagonal, coupling)
    scale = divide(1.0, root(where(weight > 0, weight, weight.max())), 1.0)
    scaled = hessian * outer(scale, scale)

    def mirror_lowest_eigenvalue(_: Array) -> Array:
        eigenvalues = jnp.linalg.eigvalsh(scaled)
        margin = 16 * epsilon(hessian) * jnp.maximum(eigenvalues[-1], 1)
        return jnp.maximum(-2 * eigenvalues[0], 0) + margin

    pivots = jnp.diagonal(jnp.linalg.cholesky(jax.lax.stop_gradient(scaled)))
    definite = jnp.all(pivots**2 > 4 * epsilon(hessian))
    shift = when(~definite, mirror_lowest_eigenvalue, jnp.zeros_like(scale[0]))
    factor = jnp.linalg.cholesky(scaled + shift * identity)
    return jax.scipy.linalg.cho_solve((factor, True), identity) * outer(scale, scale)
