"""OWL-QN: L-BFGS for `f` plus an L1 term, within one orthant at a time.

See Andrew and Gao, "Scalable training of L1-regularized log-linear models", 2007.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.iteration import QuasiNewton


@pytree
class OrthantWise(QuasiNewton):
    def direction(self, model: Any, point: Point) -> Array:
        orthant: Any = self.feasible_set
        gradient = orthant.projected_gradient(point.x, point.grad)
        direction = self.approximation.direction(model, gradient)
        # Only a variable at zero must follow its own derivative. Holding the others to that too, as
        # the original method does, discards most of the quasi-Newton step near the solution.
        is_uphill = orthant.is_at_kink(point.x) & (jnp.sign(direction) != -jnp.sign(gradient))
        return where(is_uphill, 0, direction)
