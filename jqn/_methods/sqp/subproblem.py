"""The quadratic subproblem at a point, whose solution is the next step and the multipliers.

Where the linearised constraints cannot be met, or no step gets far, the solve turns to
*restoration*: the same subproblem minimises the squared violation alone, until that has halved.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, length, times, where
from jqn._base.tree import select
from jqn._feasible.box import Box, clip
from jqn._methods.quasi_newton.model import Model
from jqn._methods.sqp.least_distance import Polyhedron, nearest_point
from jqn._methods.sqp.merit import restoring_grad
from jqn._methods.sqp.problem import Constrained, Plan
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import column_norms, norm
from jqn._xla.small_matrices import products

# A weight equal to its multiplier would leave the merit function flat towards the constraint.
_WEIGHT_MARGIN = 1.1
_RESTORED_SHARE = 0.5


class Request(NamedTuple):
    """What the last search asks of the next plan."""

    due: Array  # the point or the model is new
    restart: Array
    roots: Array  # of the diagonal inverse Hessian to start with
    bold_roots: Array  # and to restart with
    restore: Array
    is_feasible: Array
    is_restored: Array  # as far as it can be
    weighs_rows: Array  # whether restoration frees the rows of their units
    slack: Array  # the violation of each row that may be rounding
    leeway: Array  # and that which a step may add


def planned(
    model: Model,
    box: Box,
    curvature: Any,
    here: Constrained,
    old: Plan,
    asked: Request,
    control: ControlFlow,
) -> tuple[Any, Plan]:
    """Solve the subproblem; if it has no solution, that of restoration."""
    goes_on = old.restoring & (here.violation > old.goal) & ~asked.is_restored

    def attempt(carry: tuple) -> tuple:
        curvature, _, restoring, _ = carry
        begins = (restoring != old.restoring) | (old.restoring & ~goes_on) | curvature.blank
        weights = divide(1.0, column_norms(here.jacobian.T * asked.roots[:, None]))
        weights = where(weights > 0, weights, where(weights.max() > 0, weights.max(), 1))
        weights = where(asked.weighs_rows, weights, divide(1.0, here.violation, 1.0))
        renews = begins | asked.restart
        weights = where(renews, where(restoring, weights, 0), old.weights)
        grad = where(restoring, restoring_grad(here, weights), here.grad)

        # Restoration starts with the Gauss-Newton step along its gradient.
        slopes = asked.roots * box.residual(here.x, grad)
        counted = where(here.shortfall(here.rows) != 0, weights, 0)
        pull = norm(counted * dot(here.jacobian, asked.roots * slopes))
        roots = where(begins, asked.roots, asked.bold_roots)
        roots = where(restoring, asked.roots * divide(norm(slopes), pull, 1.0), roots)
        curvature = select(renews, model.restart(curvature, roots, begins | restoring), curvature)
        plan, is_empty = _solved(
            box, curvature.matrix, here, grad, weights, restoring, asked, control
        )
        return curvature, plan, restoring | is_empty, is_empty & ~restoring

    carry = curvature, old, goes_on | asked.restore, asked.due
    curvature, plan, _, _ = control.loop(lambda carry: carry[3], attempt, carry, 2)
    # Each restoration must get further than the last, so that the two phases cannot cycle.
    lowest = where(old.goal > 0, jnp.minimum(old.goal, here.violation), here.violation)
    goal = where(asked.due & plan.restoring & ~goes_on, _RESTORED_SHARE * lowest, old.goal)
    return curvature, dataclasses.replace(plan, goal=goal)


def _solved(
    box: Box,
    factor: Array,
    here: Constrained,
    grad: Array,
    weights: Array,
    restoring: Array,
    asked: Request,
    control: ControlFlow,
) -> tuple[Plan, Array]:
    """With `H = ZZᵀ` and `d = Zz`, the subproblem is a projection of `−Zᵀg`."""
    rows, m = here.rows, len(here.rows)
    below, above = box.lower - here.x, box.upper - here.x
    normals = jnp.concatenate([products(here.jacobian, factor.T), factor])
    norms = column_norms(normals.T)
    units = divide(1.0, norms, 1.0)
    low = jnp.concatenate([where(restoring, -jnp.inf, -rows), below])
    high = jnp.concatenate([where(here.is_equality & ~restoring, -rows, jnp.inf), above])
    slack = jnp.pad(asked.slack, (0, here.x.size))
    shape = Polyhedron(normals * units[:, None], *(times(v, units) for v in (low, high, slack)))
    z, multipliers, side, is_empty = nearest_point(-dot(grad, factor), shape, control)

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
        asked.leeway + jnp.abs(rows),
        restoring,
        slope,
    )
    return plan, is_empty
