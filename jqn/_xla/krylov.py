"""A linear system that is given by its products and need not be symmetric."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab, gmres

from jqn._base.numerics import divide, where
from jqn._xla.control import when
from jqn._xla.reductions import norm

# An elliptic operator on a grid in one dimension takes about one step for each unknown, and on a
# finer grid in more dimensions far fewer.
_STEPS_PER_UNKNOWN, _MOST_STEPS = 4, 5_000
_BASIS, _MOST_RESTARTS = 40, 20


def solve_iteratively(
    operator: Callable[[Array], Array], b: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The solution, and its relative residual, which is within `tolerance` if all goes well.

    BiCGSTAB needs a few vectors and no restarts, and is far faster on a discretised operator.
    Where it breaks down or stagnates, as on a rotation, GMRES goes on from the better start.
    """
    size = lax.stop_gradient(norm(b))
    b, n = b * divide(1.0, size), b.size

    def checked(v: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        error = lax.stop_gradient(norm(b - operator(v)))
        return where(error < old[1], v, old[0]), jnp.fmin(error, old[1])

    def by_gmres(old: tuple[Array, Array]) -> tuple[Array, Array]:
        options = {"restart": min(_BASIS, n), "maxiter": _MOST_RESTARTS}
        v = gmres(operator, b, old[0], tol=tolerance, solve_method="batched", **options)[0]
        return checked(v, old)

    steps = min(_STEPS_PER_UNKNOWN * n, _MOST_STEPS)
    nothing = jnp.zeros_like(b), where(size > 0, jnp.ones_like(size), 0)
    found = checked(bicgstab(operator, b, tol=tolerance, maxiter=steps)[0], nothing)
    v, error = when(found[1] > 2 * tolerance, by_gmres, found)
    return size * v, error
