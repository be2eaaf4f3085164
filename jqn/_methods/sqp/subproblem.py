"""The quadratic subproblem at a point, whose solution is the next step and the multipliers.

It minimises `gᵀd + dᵀBd/2` under the bounds and the linearised constraints. If those cannot be met,
or no step gets far, the solve turns to restoration: the same subproblem, with the bounds alone,
then minimises the squared violation, until the violation has halved.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, length, times, where
from jqn._base.tree import select
from jqn._feasible.box import Box, clip
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.sqp.least_distance import Polyhedron, nearest_point
from jqn._methods.sqp.merit import restoration_grad
from jqn._methods.sqp.problem_type import Constrained, QPSolution
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import column_norms, norm
from jqn._xla.small_matrices import products

# A penalty equal to its multiplier would leave the merit function flat towards the constraint.
_PENALTY_MARGIN = 1.1
# A restoration ends when it has lowered the violation to this share.
_RESTORED_SHARE = 0.5


class Request(NamedTuple):
    """What the last search asks of the next subproblem."""

    is_due: Array  # The point or the model is new.
    restarts: Array  # The model is to be discarded.
    first_root: Array  # of the diagonal inverse Hessian with which a phase begins
    restart_root: Array  # the same for a restart within a phase
    begins_restoration: Array
    ends_restoration: Array  # It has gone as far as it can.
    scales_constraints: Array  # A restoration frees the constraints of their units.
    slack: Array  # the violation of each constraint that may be rounding
    allowed_violations: Array  # what a step may add to each violation


class _Attempt(NamedTuple):
    model: Any
    qp: QPSolution
    is_restoring: Array
    is_due: Array


def solve_subproblem(
    approximation: Approximation,
    box: Box,
    model: Any,
    point: Constrained,
    request: Request,
    control: ControlFlow,
) -> tuple[Any, QPSolution]:
    """The model, restarted if need be, and the new solution. `point.qp` is the last solution."""
    old, first_root = point.qp, request.first_root
    continues = old.is_restoring & (point.violation > old.restoration_goal)
    continues &= ~request.ends_restoration

    def attempt(last: _Attempt) -> _Attempt:
        """If the constraints turn out to contradict each other, a restoration follows."""
        model, is_restoring = last.model, last.is_restoring
        begins = (is_restoring != old.is_restoring) | (old.is_restoring & ~continues)
        begins |= model.is_unscaled
        weights = divide(1.0, column_norms(point.jacobian.T * first_root[:, None]))
        weights = where(weights > 0, weights, where(weights.max() > 0, weights.max(), 1))
        weights = where(request.scales_constraints, weights, divide(1.0, point.violation, 1.0))
        renews = begins | request.restarts
        penalties = where(renews, where(is_restoring, weights, 0), old.penalties)
        grad = where(is_restoring, restoration_grad(point, penalties), point.grad)

        # A restoration starts with the Gauss-Newton step along its gradient.
        slopes = first_root * box.projected_gradient(point.x, grad)
        of_violated = where(point.shortfall != 0, penalties, 0)
        image = norm(of_violated * dot(point.jacobian, first_root * slopes))
        root = where(begins, first_root, request.restart_root)
        root = where(is_restoring, first_root * divide(norm(slopes), image, 1.0), root)
        model = select(renews, approximation.restart(model, root, begins | is_restoring), model)

        merit = dataclasses.replace(old, penalties=penalties, is_restoring=is_restoring)
        qp, is_empty = _solved(box, model.matrix, point, grad, merit, request, control)
        return _Attempt(model, qp, is_restoring | is_empty, is_due=is_empty & ~is_restoring)

    first = _Attempt(model, old, continues | request.begins_restoration, request.is_due)
    model, qp, _, _ = control.loop(lambda last: last.is_due, attempt, first, 2)
    # Each restoration must get further than the last, so that the two phases cannot cycle.
    goal = old.restoration_goal
    lowest = where(goal > 0, jnp.minimum(goal, point.violation), point.violation)
    goal = where(request.is_due & qp.is_restoring & ~continues, _RESTORED_SHARE * lowest, goal)
    return model, dataclasses.replace(qp, restoration_goal=goal)


def _solved(
    box: Box,
    factor: Array,
    point: Constrained,
    grad: Array,
    merit: QPSolution,
    request: Request,
    control: ControlFlow,
) -> tuple[QPSolution, Array]:
    """The solution for the phase and penalties of `merit`, and whether no step is feasible.

    With `H = ZZᵀ` and `d = Zz`, the subproblem is to project `−Zᵀg` on a polyhedron.
    """
    values, m, is_restoring = point.constraints, len(point.constraints), merit.is_restoring
    below, above = box.lower - point.x, box.upper - point.x
    normals = jnp.concatenate([products(point.jacobian, factor.T), factor])
    norms = column_norms(normals.T)
    units = divide(1.0, norms, 1.0)
    low = jnp.concatenate([where(is_restoring, -jnp.inf, -values), below])
    high = jnp.concatenate([where(point.is_equality & ~is_restoring, -values, jnp.inf), above])
    slack = jnp.pad(request.slack, (0, point.x.size))
    shape = Polyhedron(normals * units[:, None], *(times(v, units) for v in (low, high, slack)))
    z, multipliers, side, is_empty = nearest_point(-dot(grad, factor), shape, control)

    multipliers, of_bounds = jnp.split(multipliers * units, [m])
    direction = clip(dot(factor, z), below, above)
    direction = where(side[m:] > 0, below, where(side[m:] < 0, above, direction))
    # This is Powell's rule: a penalty exceeds its multiplier, and falls only gradually.
    least = _PENALTY_MARGIN * jnp.abs(multipliers)
    penalties = jnp.maximum(least, (merit.penalties + least) / 2)
    penalties = where(is_restoring, merit.penalties, penalties)
    # The slope is gᵀd less the weighted violation, here in terms that do not cancel.
    charges = multipliers * values + penalties * point.violations
    solution = dataclasses.replace(
        merit,
        direction=direction,
        multipliers=multipliers,
        model_grad=grad - dot(multipliers, point.jacobian) - of_bounds,
        curvature=dot(z, z),
        slope=dot(of_bounds, direction) - dot(z, z) - where(is_restoring, 0, charges.sum()),
        penalties=penalties,
        spans=norms[:m] * length(z),
        largest_violations=request.allowed_violations + jnp.abs(values),
    )
    return solution, is_empty
