"""How the outputs of the user's functions become a point. This base class is for a scalar `f`.

Least squares and SQP each have a subclass, whose points carry more than a value and a gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import PyTree, pytree, zeros
from jqn._objective.function import Evaluation, Function, ScalarFunction


@pytree
class ProblemType:
    forms_hessian = True  # `hessian` gives a matrix, and not a function.

    @property
    def objective_type(self) -> type[Function]:
        """The kind of function that the user gives as `f`."""
        return ScalarFunction

    @property
    def told_type(self) -> type[Function]:
        """The kind of function whose value and derivative the user passes to `tell`."""
        return self.objective_type

    def check_size(self, n: int, sizes: list[int]) -> None:
        """Refuse a problem that is too large, given how many values each function returns.

        `sizes` is empty before the first `tell`.
        """

    def value(self, outputs: PyTree) -> Array:
        """What is minimised, given the outputs of `f`."""
        return outputs

    def gradient(self, function: Function, x: Array) -> Array:
        """What vanishes at a solution."""
        return function.gradient_of(self.value, x)

    def hessian(self, gradient: Callable[[Array], Array], x: Array) -> Any:
        return jax.jacrev(gradient)(x)

    def point(self, x: Array, evaluation: Evaluation, *constraints: Evaluation) -> Point:
        return Point(x, *evaluation)

    def zero_point(self, x: Array, *evaluations: Evaluation) -> Point:
        """Zeros in the shape of a point. `evaluations` may hold shapes in place of arrays."""
        return zeros(jax.eval_shape(self.point, x, *evaluations))

    def told_evaluations(self, value: Array, derivative: Array) -> list[Evaluation]:
        """The evaluations of each function, from the two arguments of `tell`."""
        return [Evaluation(value, derivative, None)]

    def told_shape(self) -> tuple[int, ...]:
        """A shape of value that `tell` would accept."""
        return ()

    def zero_told_point(self, x: Array) -> Point:
        """Zeros in the shape of the points of a solve by ask and tell."""
        value, derivative = (jnp.zeros(self.told_shape() + s, x.dtype) for s in ((), x.shape))
        return self.zero_point(x, *self.told_evaluations(value, derivative))
