"""Solving with the Hessian at a minimiser, or with the Jacobian at a root.

A solve that fails returns NaN, never a wrong vector.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, epsilon, outer, root
from jqn._base.tree import pytree, static
from jqn._methods.equations.problem_type import DENSE_UP_TO
from jqn._xla.krylov import conjugate_gradients, solve_iteratively
from jqn._xla.reductions import max_abs, norm

Operator = Callable[[Array], Array]

# By default, a positive definite system of higher order is solved by conjugate gradients.
_DIRECT_UP_TO = 64
# The direct solver shifts the diagonal by this power of the machine epsilon, so that it can solve a
# singular but consistent system. Steps of iterative refinement then remove the effect of the shift.
_SHIFT_POWER, _REFINEMENTS = 0.85, 2
_EQUILIBRATIONS = 2  # sweeps over the rows and the columns of a Jacobian
# The default tolerance on the relative residual is this power of the machine epsilon.
_TOLERANCE_POWER = 0.6


def _direct(hessian: Operator, b: Array, floors: Array | None) -> tuple[Array, Array]:
    """Solve by LU after symmetric diagonal scaling. Return the solution and relative residual."""
    identity = jnp.eye(b.size, dtype=b.dtype)
    matrix = jax.vmap(hessian)(identity)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = divide(1.0, root(diagonal), 1.0)
    if floors is not None:  # A Lagrangian may be linear in a variable, and is so in a multiplier.
        scale = divide(1.0, root(jnp.maximum(diagonal, floors)))
        scale = jnp.where(
            scale > 0, scale, divide(1.0, jnp.abs(matrix * scale[None, :]).max(1), 1.0)
        )
    matrix, b = matrix * outer(scale, scale), b * scale
    factors = jax.scipy.linalg.lu_factor(matrix + epsilon(b) ** _SHIFT_POWER * identity)
    v, residual = jnp.zeros_like(b), b
    for _ in range(1 + _REFINEMENTS):
        v += jax.scipy.linalg.lu_solve(factors, residual)
        residual = b - dot(matrix, v)
    return v * scale, divide(norm(residual), norm(b), jnp.inf)


def _direct_unsymmetric(jacobian: Operator, b: Array) -> tuple[Array, Array]:
    """Solve by LU, after scaling the rows and the columns in turn to remove their units."""
    matrix = jax.vmap(jacobian, out_axes=1)(jnp.eye(b.size, dtype=b.dtype))
    rows = columns = jnp.ones_like(b)
    for _ in range(_EQUILIBRATIONS):
        rows = divide(1.0, jnp.abs(matrix * columns[None, :]).max(axis=1), 1.0)
        columns = divide(1.0, jnp.abs(matrix * rows[:, None]).max(axis=0), 1.0)
    matrix, b = matrix * rows[:, None] * columns[None, :], b * rows
    v = jnp.linalg.solve(matrix, b)
    # The second term is the residual that rounding alone would leave, which grows without bound as
    # the matrix becomes singular.
    error = norm(b - dot(matrix, v)) + epsilon(b) * norm(v)
    return v * columns, divide(error, norm(b), jnp.inf)


@pytree
class LinearSolver:
    tolerance: Any
    kind: str | Callable[[Operator, Array], Array] = static()

    def for_system(self, n: int, is_definite: bool) -> "LinearSolver":
        if self.kind != "auto":
            return self
        iterates = is_definite and n > _DIRECT_UP_TO
        return LinearSolver(self.tolerance, "cg" if iterates else "direct")

    def solve(
        self, hessian: Operator, b: Array, precondition: Operator, exact: bool, floors: Array | None
    ) -> Array:
        """`hessian⁻¹ b`, as a linear function of `b`.

        If `hessian` is `exact`, the result can be differentiated to any order. `floors` are lower
        limits for the diagonal entries by which the direct solver scales the system.
        """
        tolerance = self._tolerance_for(b)

        def solve(b: Array) -> tuple[Array, Array]:
            if self.kind == "direct":
                return _direct(hessian, b, floors)
            return conjugate_gradients(hessian, b, precondition, tolerance)

        def checked(_: Operator, b: Array) -> Array:
            return self._checked(solve, hessian, b)

        return lax.custom_linear_solve(
            hessian if exact else lambda v: v, b, checked, symmetric=True
        )

    def solve_unsymmetric(self, jacobian: Operator, b: Array, inverse: Operator | None) -> Array:
        """`jacobian⁻¹ b`. An iteration is preconditioned by the approximate `inverse`, if any."""
        is_direct = self.kind == "direct" or (self.kind == "auto" and b.size <= DENSE_UP_TO)
        right: Operator = (lambda v: v) if is_direct or inverse is None else inverse

        def checked(operator: Operator, b: Array) -> Array:
            def solve(b: Array) -> tuple[Array, Array]:
                if is_direct:
                    return _direct_unsymmetric(operator, b)
                return solve_iteratively(operator, b, self._tolerance_for(b))

            return self._checked(solve, operator, b)

        return right(lax.custom_linear_solve(lambda v: jacobian(right(v)), b, checked, checked))

    def _tolerance_for(self, b: Array) -> Array:
        usual = epsilon(b) ** _TOLERANCE_POWER
        return jnp.asarray(usual if self.tolerance is None else self.tolerance, b.dtype)

    def _checked(self, solve: Callable, operator: Operator, b: Array) -> Array:
        """By the user's function if there is one, and otherwise by `solve`."""
        size = max_abs(b)
        b = b * divide(1.0, size)
        if isinstance(self.kind, str):
            v, error = solve(b)
        else:
            v = self.kind(operator, b)
            error = norm(b - operator(v))
        allowed = jnp.maximum(10 * self._tolerance_for(b), epsilon(b) ** (1 / 3))
        solved = (error <= allowed) & jnp.isfinite(v).all()
        return jnp.where(size == 0, 0, jnp.where(solved, size * v, jnp.nan))
