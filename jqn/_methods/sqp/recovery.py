"""What SQP does after a search that has failed.

| where it failed | what follows |
| --- | --- |
| at a feasible point | The descent has stalled, and the stopping rule takes over. |
| at an infeasible point | Restoration begins. So it does after a very short step. |
| during restoration | The point is perturbed, as the violation may be at a saddle. |
| again, and no nearer to feasibility | The problem is taken to be infeasible. |
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import asymmetric_vector, divide, root, where
from jqn._base.step import Step
from jqn._methods.descent import first_step_length
from jqn._methods.sqp import constants
from jqn._methods.sqp.optimality import KKTResidual, parameter_sizes
from jqn._methods.sqp.problem_type import Constrained
from jqn._methods.sqp.state import SQPState
from jqn._methods.sqp.subproblem import Request
from jqn._stopping.constants import PROGRESS_FACTOR, SHRUNK_SHARE
from jqn._stopping.monitor import Monitor, positive_sizes
from jqn._xla.reductions import max_abs, norm


class Outcome(NamedTuple):
    """What a step of SQP reports to its stopping rule."""

    was_perturbation: Array  # It was no step of the subproblem.
    has_failed: Array
    is_met: Array  # The constraints are met, to the tolerance.
    is_nearly_met: Array  # They are met as well as a stall allows, or to `ctol` if that is given.
    is_feasible: Array  # One of the two holds, by any tolerance.
    is_slight: Array  # The violations may be the rounding of terms that the derivatives hide.
    is_stalled: Array  # The search failed at a feasible point.
    is_infeasible: Array  # It failed no nearer to feasibility than an earlier restoration did.


def next_request(
    method: Any, state: SQPState, point: Constrained, step: Step, monitor: Monitor
) -> tuple[SQPState, Request, Outcome]:
    """`point` is the new iterate, with the solution of the last subproblem."""
    eps, was_restoring = method.epsilon, point.qp.is_restoring
    terms = point.constraint_scales(parameter_sizes(monitor, point, eps))
    slack, violations = constants.stalled_feasibility(eps) * terms, point.violations
    is_feasible = is_nearly_met = jnp.all(violations <= slack)
    is_met = jnp.all(violations <= constants.feasibility(eps) * terms)
    if method.ctol is not None:
        is_met = is_nearly_met = point.violation <= jnp.asarray(method.ctol, slack.dtype)
        is_feasible |= is_met
    sizes = positive_sizes(monitor.generous_sizes(point.x))
    generous_terms = point.constraint_scales(sizes + SHRUNK_SHARE * max_abs(sizes))

    was_perturbation = step.was_tried & state.is_perturbing
    has_returned = was_perturbation & state.may_return_to_best
    was_search = step.was_tried & ~was_perturbation
    has_failed = was_search & ~step.is_accepted & ~step.is_cut_short
    is_jammed = was_search & (step.length < constants.JAMMED_STEP) & ~was_restoring
    is_stuck, is_stalled = has_failed & was_restoring, has_failed & ~was_restoring & is_feasible
    is_no_nearer = point.violation > PROGRESS_FACTOR * state.stalled_violation
    state = dataclasses.replace(
        state,
        is_perturbing=where(step.was_tried, is_stuck & ~is_feasible, state.is_perturbing),
        stalled_violation=where(is_stuck, point.violation, state.stalled_violation),
    )

    distances = where(step.start.has_occurred, step.start.distances, step.direction)
    first_root, restart_root = _diagonal_roots(method, monitor, point, slack, distances)
    has_changed = step.was_tried | step.start.is_new_problem | step.start.is_jump
    request = Request(
        is_due=has_changed & point.is_finite,
        restarts=was_perturbation | is_stuck | step.start.is_restart,
        first_root=first_root,
        restart_root=where(has_returned, first_root, restart_root),
        begins_restoration=(has_failed | is_jammed) & ~is_feasible,
        ends_restoration=is_met | (is_stuck & is_feasible) | has_returned,
        scales_constraints=~jnp.isfinite(state.stalled_violation),
        slack=slack,
        allowed_violations=constants.ALLOWED_VIOLATION * generous_terms,
    )
    outcome = Outcome(
        was_perturbation=was_perturbation,
        has_failed=has_failed,
        is_met=is_met,
        is_nearly_met=is_nearly_met,
        is_feasible=is_feasible,
        is_slight=jnp.all(violations <= constants.feasibility(eps) * generous_terms),
        is_stalled=is_stalled & ~is_no_nearer,
        is_infeasible=(is_stuck | is_stalled) & is_no_nearer,
    )
    return state, request, outcome


def _diagonal_roots(
    method: Any, monitor: Monitor, point: Constrained, slack: Array, distances: Array
) -> tuple[Array, Array]:
    """The square roots of a diagonal inverse Hessian to start with, and of one to restart with."""
    x, eps, box = point.x, method.epsilon, method.feasible_set
    gradient = box.projected_gradient(x, point.grad)
    steepest = where(max_abs(gradient) > 0, norm(gradient), norm(point.grad))
    # Unequal entries break any symmetry between the parameters, which could lead to a saddle.
    first = root(divide(first_step_length(norm(x)), steepest, 1.0) * jnp.abs(asymmetric_vector(x)))
    kkt = KKTResidual.of(box, point, parameter_sizes(monitor, point, eps), slack)
    slopes = jnp.abs(kkt.residual) + constants.stationarity(eps) * kkt.terms
    restart = distances * divide(1.0, root(max_abs(distances * slopes)), 1.0)
    return first, where(max_abs(slopes) > 0, restart, first)
