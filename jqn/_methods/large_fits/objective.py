"""A large sum of squares. Its points hold only the value and the gradient.

The method takes the Jacobian where it needs one. So no state depends on the pattern or on the way
in which its equations are solved, and none is larger than a few vectors of the parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import pytree, static, zeros
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.large_fits.jacobians import JacobianOperator, SparseJacobian
from jqn._methods.large_fits.schur import Structure
from jqn._methods.least_squares.problem_type import Squares
from jqn._objective.function import Function, as_vector
from jqn._objective.jacobians import as_operator
from jqn._objective.objective import Objective
from jqn._xla.traced import work

# A step of a large fit costs about so many evaluations of its residuals, or more.
_EVALUATIONS_PER_STEP = 100


class Linearisation(NamedTuple):
    """The residuals around `x`. They and the Jacobian have the weights that the loss has there."""

    x: Array
    jacobian: Any  # a `Jacobian`
    residuals: Array
    residuals_at: Callable[[Array], Array]
    point_at: Callable[[Array], Point]
    feasible_set: FeasibleSet = FeasibleSet()

    def residuals_after(self, step: Array) -> Array:
        return self.residuals_at(self.feasible_set.move(self.x, step))

    def point_after(self, step: Array) -> Point:
        return self.point_at(self.feasible_set.move(self.x, step))


@pytree
class LargeSquares(Objective):
    problem_type: Any  # a `Squares`
    structure: Structure | None = None
    omits_rows: bool = static(default=False)  # The structure leaves out a few long rows.

    # `f` itself is not marked so, because its derivatives would then form a dense Jacobian.
    forward_only: bool = static(default=False)

    has_jacobian = False

    @property
    def has_short_sums(self) -> bool:
        return self.structure is not None

    @staticmethod
    def of(
        f: Function, squares: Squares, structure: Structure | None, omits_rows: bool
    ) -> "LargeSquares":
        return LargeSquares(
            f=dataclasses.replace(f, forward_only=False),
            constraints=(),
            problem_type=dataclasses.replace(squares, jacobian_limit=None),
            structure=structure,
            omits_rows=omits_rows,
            forward_only=f.forward_only,
        )

    @property
    def as_given(self) -> Function:
        return dataclasses.replace(self.f, forward_only=self.forward_only)

    def value(self, x: Array) -> Array:
        return self.problem_type.value(self.as_given(x).outputs)

    def residuals(self, x: Array) -> Array:
        return as_vector(self.f(x).outputs, x.dtype)

    def evaluate(self, x: Array) -> Point:
        def value(x: Array) -> tuple[Array, Any]:
            outputs, _, aux = self.f(x)
            return self.problem_type.value(outputs), aux

        if not self.forward_only:
            (found, aux), gradient = jax.value_and_grad(value, has_aux=True)(x)
            return Point(x, found, gradient, aux)
        (found, aux), at = value(x), self.hessian(x)
        return Point(x, found, at.jacobian.transposed_product(at.residuals), aux)

    def gradient(self, x: Array) -> Array:
        return self.evaluate(x).grad

    def hessian(self, x: Array) -> Any:
        """What gives the Gauss-Newton Hessian."""
        outputs = self.f(x).outputs

        def weighted_at(z: Array) -> Array:
            return self.problem_type.weighted(outputs, self.residuals(z))

        return Linearisation(x, self.jacobian(x), weighted_at(x), weighted_at, self.evaluate)

    def jacobian(self, x: Array) -> Any:
        """With the weights of the loss."""
        outputs, plain = self.f(x).outputs, as_operator(self.residuals, x)

        def product(v: Array) -> Array:
            return self.problem_type.weighted(outputs, plain(v))

        sparse = None
        if self.structure is not None:
            sparse = SparseJacobian(self.structure, self.structure.tiling.tiles(product, x))
            if not self.omits_rows:
                return sparse
        residuals, transposed = jax.vjp(self.residuals, x)
        return JacobianOperator(
            product,
            lambda u: transposed(self.problem_type.weighted(outputs, u))[0],
            residuals,
            sparse,
        )

    def zero_point(self, x: Array) -> Point:
        outputs, _, aux = self.f.traced.output_shapes()
        outputs = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), outputs)
        return zeros(Point(x, jax.eval_shape(self.problem_type.value, outputs), x, aux))

    def work(self, n: int) -> float:
        return _EVALUATIONS_PER_STEP * work(self.f.traced.jaxpr)

    def shared_for_solving(self, x: Any, with_hessian: bool) -> Objective:
        return self.with_each(lambda f: f.shared(keeps_rules=f.has_rules))
