"""L-BFGS-B: the Cauchy point picks the active variables, and the others minimise the model.

See Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization",
1995. The last step is projected, as Morales and Nocedal proposed in 2011.

Most iterations need no Cauchy point. The plain L-BFGS step in the free variables is taken if it
stays within the bounds, and no stored step has moved the other variables.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.box import breakpoints, clip
from jqn._methods.quasi_newton.cauchy import cauchy_time
from jqn._methods.quasi_newton.compact import CompactHessian, PairsWithProducts
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._xla.small_matrices import solve_unpivoted


@pytree
class BoundedQuasiNewton(QuasiNewton):
    def direction(self, model: PairsWithProducts, point: Point) -> Array:
        """While the active set does not change, this is a step of L-BFGS in the free variables."""
        box: Any = self.feasible_set
        x, grad = point.x, point.grad
        free = ~box.is_blocked(x, -grad)
        step = -model.apply_among(free, grad)
        is_inside = where(free, (x + step > box.lower) & (x + step < box.upper), step == 0)
        return self.control.when(
            ~is_inside.all(), lambda _: self._by_cauchy_point(model, x, grad), step
        )

    def _by_cauchy_point(self, model: PairsWithProducts, x: Array, grad: Array) -> Array:
        box: Any = self.feasible_set
        hessian, blocked = CompactHessian(model), box.is_blocked(x, -grad)
        below, above = box.lower - x, box.upper - x
        steepest = where(blocked, 0, -hessian.inverse_diagonal * grad)
        times = breakpoints(steepest, below, above)
        time = cauchy_time(hessian, grad, steepest, times, self.control)
        arrived = times <= time
        cauchy = where(arrived, where(steepest > 0, above, below), time * steepest)

        newton = _subspace_step(hessian, grad, cauchy, free=~blocked & ~arrived)
        # Projecting keeps most of the step, but may turn it uphill. Shortening it cannot.
        projected = clip(cauchy + newton, below, above)
        room = jnp.minimum(breakpoints(newton, below - cauchy, above - cauchy).min(), 1)
        shortened = clip(cauchy + room * newton, below, above)
        return where(dot(grad, projected) < 0, projected, shortened)


def _subspace_step(hessian: CompactHessian, grad: Array, cauchy: Array, free: Array) -> Array:
    """The step from the Cauchy point to the model's minimiser over the free variables.

    With the other variables fixed at their offsets `z`, the minimiser is `B₀⁻¹(Wc − g)`, where
    `(K − W_FᵀB₀⁻¹W_F) c = Wᵀz − W_FᵀB₀⁻¹g`.
    """
    target = hessian.project(where(free, -hessian.inverse_diagonal * grad, cauchy))
    weights = solve_unpivoted(hessian.kernel - hessian.gram(free), target)
    return where(free, hessian.inverse_diagonal * (hessian.combine(weights) - grad) - cauchy, 0)
