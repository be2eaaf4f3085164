"""The exact Hessian, which the driver supplies: for Newton's method, or as a first matrix."""

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, epsilon, outer, root, where
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.deferred import DenseInverse
from jqn._methods.quasi_newton.model import Model, SecantPair
from jqn._xla.control import ControlFlow, when


@pytree
class ExactFirst:
    """Stands for `hess_inv0="exact"`."""


@pytree
class Exact(Model):
    """It learns nothing from steps. `first`, if given, serves the first step only."""

    def init(self, x: Array) -> DenseInverse:
        return DenseInverse(self.first_matrix(x), jnp.asarray(False))

    def update(self, state: DenseInverse, pair: SecantPair, control: ControlFlow) -> DenseInverse:
        return state

    def restart(self, state: DenseInverse, roots: Array, blank: Array) -> DenseInverse:
        return DenseInverse(diagonal_matrix(roots**2), state.blank)


def needs_hessians(model: Model) -> bool:
    return isinstance(model, Exact) or isinstance(model.first, ExactFirst)


def definite_inverse(hessian: Array) -> Array:
    """The inverse of `hessian`, shifted where it must be to become positive definite."""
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
