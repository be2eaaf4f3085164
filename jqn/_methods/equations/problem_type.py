"""A square system of equations, and its points.

`F(x)` takes the place that the gradient has in a minimisation, and its Jacobian that of the
Hessian. So a point's `grad` is the residual, and its `value` is the norm of that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.layout import Layout
from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.tree import pytree, static
from jqn._objective.function import Evaluation, Function, as_vector
from jqn._objective.jacobians import as_operator
from jqn._objective.problem_type import ProblemType
from jqn._xla.reductions import norm

# Up to this size a dense factorisation takes milliseconds, and is more reliable than an iteration.
DENSE_UP_TO = 200


@pytree
class RootPoint(Point):
    def with_finite_derivatives(self, active: Array, lower: Array, upper: Array) -> Self:
        """A bound excuses no residual."""
        return self


@pytree
class PointWithJacobian(RootPoint):
    jacobian: Array

    @property
    def evaluations(self) -> tuple[Array, ...]:
        return self.value, self.grad, self.jacobian

    def with_finite_derivatives(self, active: Array, lower: Array, upper: Array) -> Self:
        """A start may lie on a bound where a derivative is infinite, as under a square root."""
        is_on_a_bound = (self.x <= lower) | (self.x >= upper)
        is_dropped = is_on_a_bound[None, :] & ~jnp.isfinite(self.jacobian)
        return dataclasses.replace(self, jacobian=where(is_dropped, 0, self.jacobian))


@pytree
class Equations(ProblemType):
    layout: Layout = static()
    function_type: type[Function] = static()
    is_fixed_point: bool = static(default=False)

    forms_hessian = False

    @property
    def objective_type(self) -> type[Function]:
        return self.function_type

    def told_shape(self) -> tuple[int, ...]:
        return (self.layout.size,)

    def check_size(self, n: int, sizes: list[int]) -> None:
        if sizes and sizes[0] != n and self.is_fixed_point:
            raise ValueError(f"`g` must return as many entries as `x0` has, {n}; got {sizes[0]}.")
        if sizes and sizes[0] != n:
            raise ValueError(
                f"`F` gives {sizes[0]:,} equations in {n:,} unknowns, but the system must be "
                "square. Use `jqn.least_squares`, and check that its `fun` is zero."
            )

    def _residual(self, x: Array, outputs: Any) -> Array:
        """In the order of the unknowns, so that a Jacobian near the identity stays so."""
        if self.layout.matches(outputs) and not self.layout.has_complex:
            values = self.layout.flatten(outputs)
        else:
            values = self.layout.columns(as_vector(outputs, x.dtype)[None])[0]
        return values - x if self.is_fixed_point else values

    def gradient(self, function: Function, x: Array) -> Array:
        return self._residual(x, function(x).outputs)

    def hessian(self, gradient: Callable[[Array], Array], x: Array) -> Any:
        """The Jacobian, as a linear function."""
        return as_operator(gradient, x)

    def point(self, x: Array, evaluation: Evaluation, *constraints: Evaluation) -> Point:
        residual = self._residual(x, evaluation.outputs)
        fields = x, jax.lax.stop_gradient(norm(residual)), residual, evaluation.aux
        if not self.function_type.has_derivative:
            return RootPoint(*fields)
        return PointWithJacobian(*fields, self.layout.columns(evaluation.derivative.T).T)
