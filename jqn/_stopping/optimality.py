"""The first-order conditions at a solution, in the form that the implicit derivative needs."""

from typing import Any

from jax import Array

from jqn._base.tree import pytree


@pytree
class OptimalityConditions:
    """A gradient vanishes at `z`, except in the variables that a feasible set keeps active.

    Here `z` is `x`, and the gradient is that of `f`. SQP appends its multipliers to `z`.
    """

    z: Array
    grad: Array
    sizes: Array  # a scale of each entry of `z`, for differences

    is_minimum = True  # The Hessian is positive definite, so conjugate gradients apply.
    is_gradient = True  # What vanishes is a gradient, so its Jacobian is symmetric.

    def problem(self, objective: Any, feasible_set: Any) -> tuple[Any, Any]:
        """The function of `z` that is stationary, and the feasible set of `z`."""
        return objective, feasible_set

    def diagonal_floors(self) -> Array | None:
        """What stands in for small entries of the Hessian's diagonal, where that sets the units."""
        return None

    def is_degenerate(self) -> Array | None:
        """Whether strict complementarity fails, so that `z` has no derivative; if that is known."""
        return None

    def other_tangents(self, point: Any, dz: Array) -> dict[str, Any]:
        """The tangents of the fields of `point`, other than `x`, that `z` holds."""
        return {}
