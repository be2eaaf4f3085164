"""The first inverse Hessian: the option `hess_inv0`, and the exact matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._boundary.layout import Layout, arrays_of, is_numeric
from jqn._boundary.objective import Objective
from jqn._control import when
from jqn._numerics import diagonal_matrix, divide, epsilon, max_abs, outer, root
from jqn._tree import is_traced, pytree


@pytree
class ExactFirst:
    """Stands for `hess_inv0="exact"`."""


def first_diagonal(given: Any, layout: Layout) -> Array:
    """`hess_inv0` as a positive scalar or vector."""
    if isinstance(given, str) or (is_numeric(given) and _is_matrix(given, layout)):
        raise ValueError(
            "A limited-memory method takes a scalar, a diagonal shaped like `x0` or a function "
            'as `hess_inv0`. A matrix or "exact" needs a dense method such as `jqn.bfgs`.'
        )
    diagonal = layout.spread("hess_inv0", arrays_of(given), 1.0)
    if not is_traced(diagonal) and not jnp.all((diagonal > 0) & jnp.isfinite(diagonal)):
        raise ValueError("`hess_inv0` must be positive and finite.")
    return diagonal


def first_limited(given: Any, layout: Layout) -> Any:
    """`hess_inv0` for a limited-memory method: a scalar, a vector, a function or `None`."""
    return given if given is None or _is_function(given, layout) else first_diagonal(given, layout)


def _is_function(given: Any, layout: Layout) -> bool:
    """A model may be callable and still be a diagonal shaped like the parameters."""
    return callable(given) and not layout.matches(arrays_of(given))


def _is_matrix(given: Any, layout: Layout) -> bool:
    return np.shape(given) == (layout.size, layout.size) and not layout.matches(given)


def first_dense(given: Any, layout: Layout) -> Array | ExactFirst | None:
    """`hess_inv0` for a dense method; an array is a scalar, a vector or a matrix."""
    if given is None:
        return None
    if isinstance(given, str) and given == "exact":
        return ExactFirst()
    if isinstance(given, str) or _is_function(given, layout):
        raise ValueError(
            "A dense method takes a scalar, a diagonal shaped like `x0`, a matrix or "
            f'"exact" as `hess_inv0`; got {given!r}. A function needs `jqn.lbfgs`.'
        )
    if not (is_numeric(given) and _is_matrix(given, layout)):
        return first_diagonal(given, layout)
    matrix = jnp.asarray(given, layout.dtype)
    symmetric = (matrix + matrix.T) / 2
    if not is_traced(matrix):
        skew = (
            jnp.abs(matrix - symmetric).max() > epsilon(matrix) ** (1 / 3) * jnp.abs(matrix).max()
        )
        if skew or not jnp.isfinite(jnp.linalg.cholesky(symmetric)).all():
            raise ValueError("A matrix given as `hess_inv0` must be symmetric positive definite.")
    return symmetric[np.ix_(layout.places, layout.places)]


def first_inverse(given: Array | ExactFirst | None, objective: Objective, x: Array) -> Array:
    if isinstance(given, ExactFirst):
        return exact_inverse(objective, x)
    if given is not None and given.ndim == 2:
        return given
    return diagonal_matrix(jnp.ones_like(x) * (1 if given is None else given))


def exact_inverse(objective: Objective, x: Array) -> Array:
    """The inverse Hessian at `x`, shifted where it must be to become positive definite."""
    hessian = jax.jacrev(objective.gradient)(x)
    identity = jnp.eye(x.size, dtype=x.dtype)
    hessian = jnp.where(jnp.isfinite(hessian).all(), (hessian + hessian.T) / 2, identity)

    # Scaling to a unit diagonal frees the shift from the units of each parameter.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    coupling = jnp.max(jnp.abs(hessian), axis=1)
    weight = jnp.where(diagonal > epsilon(x) ** 2 * coupling, diagonal, coupling)
    scale = divide(1.0, root(jnp.where(weight > 0, weight, max_abs(weight))), 1.0)
    scaled = hessian * outer(scale, scale)

    def mirror_lowest_eigenvalue(_: Array) -> Array:
        eigenvalues = jnp.linalg.eigvalsh(scaled)
        margin = 16 * epsilon(x) * jnp.maximum(eigenvalues[-1], 1)
        return jnp.maximum(-2 * eigenvalues[0], 0) + margin

    pivots = jnp.diagonal(jnp.linalg.cholesky(jax.lax.stop_gradient(scaled)))
    definite = jnp.all(pivots**2 > 4 * epsilon(x))
    shift = when(~definite, mirror_lowest_eigenvalue, jnp.zeros_like(scale[0]))
    factor = jnp.linalg.cholesky(scaled + shift * identity)
    return jax.scipy.linalg.cho_solve((factor, True), identity) * outer(scale, scale)
