"""Linear systems that are given by their products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab, gmres

from jqn._base.numerics import divide, dot, where
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import norm

# An elliptic operator on a grid in one dimension takes about one step for each unknown, and on a
# finer grid in more dimensions far fewer.
_STEPS_PER_UNKNOWN, _MOST_STEPS = 4, 5_000
_BASIS, _MOST_RESTARTS = 40, 20
# In floating point, conjugate gradients may need many more steps than there are unknowns.
_CG_STEPS_PER_UNKNOWN, _MOST_CG_STEPS = 20, 20_000

Operator = Callable[[Array], Array]


def solve_iteratively(operator: Operator, b: Array, tolerance: Array) -> tuple[Array, Array]:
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


class _CGState(NamedTuple):
    v: Array
    residual: Array
    direction: Array
    size: Array  # the squared norm of the residual, in the preconditioner's metric
    steps: Array


def conjugate_gradients(
    hessian: Operator, b: Array, precondition: Operator, tolerance: Array
) -> tuple[Array, Array]:
    """Preconditioned conjugate gradients (Nocedal and Wright, Algorithm 5.3).

    It stops early at nonpositive curvature. It returns the solution and its relative residual.
    """
    bound = min(_CG_STEPS_PER_UNKNOWN * b.size, _MOST_CG_STEPS)

    def advance(c: _CGState) -> _CGState:
        product = hessian(c.direction)
        curvature = dot(c.direction, product)
        step = divide(c.size, jnp.maximum(curvature, 0))
        residual = c.residual - step * product
        z = precondition(residual)
        size = dot(residual, z)
        steps = jnp.where(curvature > 0, c.steps + 1, bound)
        direction = z + divide(size, c.size) * c.direction
        return _CGState(
            v=c.v + step * c.direction,
            residual=residual,
            direction=direction,
            size=size,
            steps=steps,
        )

    z = precondition(b)
    start = _CGState(
        v=jnp.zeros_like(b), residual=b, direction=z, size=dot(b, z), steps=jnp.int32(0)
    )
    target = tolerance**2 * start.size
    v = while_loop(lambda c: (c.size > target) & (c.steps < bound), advance, start, bound).v
    residual = b - hessian(v)
    return v, jnp.sqrt(jnp.abs(divide(dot(residual, precondition(residual)), start.size, jnp.inf)))
