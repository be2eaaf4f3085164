"""Sequential quadratic programming: the step, and the merit function that judges it.

The merit function is `f` plus a weighted sum of the violations. Where the linearised constraints
cannot be met, or no step gets far, the solve turns to *restoration*: the same machinery minimises
the squared violation alone, until that has halved.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.control import Flow
from jqn._backend.reductions import column_norms, max_abs, norm
from jqn._backend.small_matrices import products
from jqn._base.numerics import divide, dot, length, times, where
from jqn._base.tree import pytree, select
from jqn._curvature.model import Model, SecantPair
from jqn._forms.constrained import Constrained, Plan
from jqn._regions.box import Box, clip
from jqn._regions.least_distance import Polyhedron, nearest_point

# A weight equal to its multiplier would leave the merit function flat towards the constraint.
_WEIGHT_MARGIN = 1.1
# Powell's damping keeps this share of the model's curvature along a step.
_LEAST_CURVATURE = 0.2
# A constraint's bend is charged in full once its correction is this share of the step.
_LARGEST_CORRECTION = 0.25
# A step within this share of the largest parameter runs no risk, whatever a tiny row does.
_SAFE_STRIDE = 0.25
_RESTORED_SHARE = 0.5


class Orders(NamedTuple):
    """What the verdict wants of the next plan."""

    due: Array  # the point or the model is new
    afresh: Array  # the last plan was for another problem
    restart: Array
    roots: Array  # of the diagonal inverse Hessian to start with
    bold_roots: Array  # and to restart with
    restore: Array
    is_feasible: Array
    weighs_rows: Array  # whether restoration frees the rows of their units
    slack: Array  # the violation of each row that may be rounding
    leeway: Array  # and that which a step may add


def _restoring_grad(point: Constrained, weights: Array) -> Array:
    return -dot(weights * (weights * point.shortfall(point.rows)), point.jacobian)


@pytree
class Feasible(Box):
    def usable(self, point: Any) -> Any:
        point, x = super().usable(point), point.x
        fixed = jnp.broadcast_to(self.lower == self.upper, x.shape)
        void = fixed[None, :] & ~jnp.isfinite(point.jacobian)
        return dataclasses.replace(point, jacobian=where(void, 0, point.jacobian))

    def direction(self, model: Model, curvature: Any, point: Any, flow: Flow) -> Array:
        return point.plan.direction

    def longest_step(self, x: Array, direction: Array) -> Array:
        return jnp.ones_like(x[0])

    def _change_in_gradient(self, origin: Constrained, trial: Constrained) -> Array:
        plan = origin.plan
        restoring = _restoring_grad(trial, plan.weights) - _restoring_grad(origin, plan.weights)
        bend = dot(plan.multipliers, trial.jacobian - origin.jacobian)
        return where(plan.restoring, restoring, trial.grad - origin.grad - bend)

    def measure(self, origin: Any, trial: Any, step: Array, direction: Array) -> tuple:
        """The change in the merit function, and its slope if it were as smooth as the Lagrangian.

        A good step along a curved constraint raises the violation, and often `f` too: the Maratos
        effect. The next step will correct that, so a small bend costs only its multiplier.
        """
        origin, plan = self.usable(origin), origin.plan
        before, after = (jnp.abs(p.shortfall(p.rows)) for p in (origin, trial))
        restored = dot(plan.weights * (after - before), plan.weights * (after + before)) / 2
        straight = origin.rows + step * dot(origin.jacobian, direction)
        bend, change = trial.rows - straight, (trial.value - origin.value).astype(step.dtype)
        full = dot(plan.weights, after - before)
        corrected = dot(plan.weights, jnp.abs(origin.shortfall(straight)) - before)
        corrected -= dot(plan.multipliers, bend)
        counts = (after > 0) | (plan.multipliers != 0)
        size = max_abs(where(counts, divide(bend, step * plan.spans, 1.0), 0))
        relief = jnp.maximum(1 - (size / _LARGEST_CORRECTION) ** 2, 0) * jnp.maximum(
            full - corrected, 0
        )
        stride = divide(max_abs(step * direction), _SAFE_STRIDE * max_abs(origin.x), jnp.inf)
        excess = jnp.minimum(max_abs(divide(after, plan.leeway)), stride)
        penalised = where(excess > 1, -step * plan.slope * (excess - 1), -jnp.inf)
        measured = where(plan.restoring, restored, jnp.maximum(change + full - relief, penalised))
        slope = plan.slope + dot(direction, self._change_in_gradient(origin, trial))
        # Restoration ignores `f`, but may not leave its domain.
        return measured + 0 * (change + trial.grad.sum() + trial.jacobian.sum()), slope

    def secant_pair(self, pair: SecantPair) -> SecantPair:
        """That of the Lagrangian, damped as Powell does, for it need not curve upwards."""
        origin, plan, valid = pair.origin, pair.origin.plan, pair.valid & pair.follows_model
        y = self._change_in_gradient(origin, self.usable(pair.trial))
        y = where(valid & (self.lower < self.upper), y, 0)
        sbs, sy = pair.step**2 * plan.curvature, dot(pair.s, y)
        kept = where(sy < _LEAST_CURVATURE * sbs, divide((1 - _LEAST_CURVATURE) * sbs, sbs - sy), 1)
        y = kept * y - (1 - kept) * pair.step * plan.model_grad
        predicted = -pair.step * plan.curvature
        return dataclasses.replace(
            pair, y=y, sy=dot(pair.s, y), predicted=predicted, old_grad=plan.model_grad, valid=valid
        )

    def settle(
        self, model: Model, curvature: Any, origin: Any, point: Any, orders: Orders, flow: Flow
    ) -> tuple[Any, Any]:
        """Solve the subproblem; if it has no solution, that of restoration."""
        here, old = self.usable(point), select(orders.afresh, point.plan, origin.plan)
        goes_on = old.restoring & (here.violation > old.goal) & ~orders.is_feasible
        restoring = goes_on | orders.restore

        def attempt(carry: tuple) -> tuple:
            curvature, _, restoring, _ = carry
            begins = (restoring != old.restoring) | (old.restoring & ~goes_on) | curvature.blank
            weights = divide(1.0, column_norms(here.jacobian.T * orders.roots[:, None]))
            weights = where(weights > 0, weights, where(weights.max() > 0, weights.max(), 1))
            weights = where(orders.weighs_rows, weights, divide(1.0, here.violation, 1.0))
            renews = begins | orders.restart
            weights = where(renews, where(restoring, weights, 0), old.weights)
            grad = where(restoring, _restoring_grad(here, weights), here.grad)

            # Restoration starts with the Gauss-Newton step along its gradient.
            slopes = orders.roots * self.residual(here.x, grad)
            counted = where(here.shortfall(here.rows) != 0, weights, 0)
            pull = norm(counted * dot(here.jacobian, orders.roots * slopes))
            roots = where(begins, orders.roots, orders.bold_roots)
            roots = where(restoring, orders.roots * divide(norm(slopes), pull, 1.0), roots)
            restarted = model.restart(curvature, roots, begins | restoring)
            curvature = select(renews, restarted, curvature)
            plan, is_empty = self._plan(
                curvature.matrix, here, grad, weights, restoring, orders, flow
            )
            return curvature, plan, restoring | is_empty, is_empty & ~restoring

        carry = curvature, old, restoring, orders.due
        curvature, plan, _, _ = flow.loop(lambda carry: carry[3], attempt, carry, 2)
        # Each restoration must get further than the last, so that the two phases cannot cycle.
        lowest = where(old.goal > 0, jnp.minimum(old.goal, here.violation), here.violation)
        goal = where(orders.due & plan.restoring & ~goes_on, _RESTORED_SHARE * lowest, old.goal)
        return curvature, dataclasses.replace(point, plan=dataclasses.replace(plan, goal=goal))

    def _plan(
        self,
        factor: Array,
        here: Constrained,
        grad: Array,
        weights: Array,
        restoring: Array,
        orders: Orders,
        flow: Flow,
    ) -> tuple[Plan, Array]:
        """With `H = ZZᵀ` and `d = Zz`, the subproblem is a projection of `−Zᵀg`."""
        rows, m = here.rows, len(here.rows)
        below, above = self.lower - here.x, self.upper - here.x
        normals = jnp.concatenate([products(here.jacobian, factor.T), factor])
        norms = column_norms(normals.T)
        units = divide(1.0, norms, 1.0)
        low = jnp.concatenate([where(restoring, -jnp.inf, -rows), below])
        high = jnp.concatenate([where(here.is_equality & ~restoring, -rows, jnp.inf), above])
        slack = jnp.pad(orders.slack, (0, here.x.size))
        shape = Polyhedron(normals * units[:, None], *(times(v, units) for v in (low, high, slack)))
        z, multipliers, side, is_empty = nearest_point(-dot(grad, factor), shape, flow)

        multipliers, at_walls = jnp.split(multipliers * units, [m])
        direction = clip(dot(factor, z), below, above)
        direction = where(side[m:] > 0, below, where(side[m:] < 0, above, direction))
        least = _WEIGHT_MARGIN * jnp.abs(multipliers)
        weights = where(restoring, weights, jnp.maximum(least, (weights + least) / 2))
        # This is gᵀd less the weighted violation, in terms that do not cancel.
        charges = multipliers * rows + weights * jnp.abs(here.shortfall(rows))
        slope = dot(at_walls, direction) - dot(z, z) - where(restoring, 0, charges.sum())
        model_grad = grad - dot(multipliers, here.jacobian) - at_walls
        spans = norms[:m] * length(z)
        plan = Plan(
            direction,
            multipliers,
            model_grad,
            dot(z, z),
            slope,
            weights,
            spans,
            orders.leeway + jnp.abs(rows),
            restoring,
            slope,
        )
        return plan, is_empty
