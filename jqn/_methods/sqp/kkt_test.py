"""What follows a search of SQP: a restart, restoration, a nudge, or a status."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, divide, root, where
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import select
from jqn._methods.descent import first_length
from jqn._methods.quasi_newton.model import SecantPair
from jqn._methods.search import RESTART, Search
from jqn._methods.sqp import best_point as fallback
from jqn._methods.sqp import constants as at
from jqn._methods.sqp.optimality import Balance, nearness, sizes_of, usable
from jqn._methods.sqp.problem import Constrained, Plan
from jqn._methods.sqp.record import Record
from jqn._methods.sqp.subproblem import Request
from jqn._stopping.monitor import SHRUNK_SHARE, SLOPE_PROGRESS, Watch, scales
from jqn._storage.state import State
from jqn._xla.reductions import max_abs, norm


class Happened(NamedTuple):
    searched: Array
    nudged: Array
    went_back: Array  # by such a nudge, to the best point
    failed: Array
    jumped: Array  # the descent starts anew
    needs_a_plan: Array


class Stall(NamedTuple):
    is_final: Array  # at a feasible point
    is_infeasible: Array  # it is no nearer than a restoration that has failed
    is_met: Array  # whether the constraints are, to the tolerance
    is_nearly_met: Array  # or as well as a stall allows


def _is_finite(point: Constrained) -> Array:
    return jnp.stack([jnp.isfinite(v).all() for v in (point.x, *point.evaluations)]).all()


def may_go_back(watch: Watch, best: Any) -> Array:
    """Once, to a feasible point that this descent has found. Its value is the `low_value`."""
    return watch.low_value == best.value


def reviewed(
    method: Any,
    watch: Watch,
    record: Record,
    point: Constrained,
    old: Plan,
    search: Search,
    happened: Happened,
) -> tuple[Watch, Record, Request, Stall]:
    searched, nudged, went_back, failed, jumped, needs_a_plan = happened
    eps = method.epsilon
    sizes = sizes_of(watch, lax.stop_gradient(point.x), eps)
    lack, rows = jnp.abs(point.shortfall(point.rows)), point.row_scales(sizes)
    slack = at.stalled_feasibility(eps) * rows
    is_feasible = is_nearly_met = jnp.all(lack <= slack)
    is_met = jnp.all(lack <= at.feasibility(eps) * rows)
    if method.ctol is not None:
        is_met = is_nearly_met = point.violation <= jnp.asarray(method.ctol, lack.dtype)
        is_feasible |= is_met

    jammed = searched & ~nudged & (search.best_step < at.JAMMED_STEP) & ~old.restoring
    stuck, stalled = failed & old.restoring, failed & ~old.restoring & is_feasible
    point = dataclasses.replace(point, plan=old)
    no_nearer = point.violation > SLOPE_PROGRESS * record.stalled_violation
    record = dataclasses.replace(
        record,
        # The violation may be at a saddle, as where the gradient of a constraint vanishes.
        push=where(searched, stuck & ~is_feasible, record.push),
        stalled_violation=where(stuck, point.violation, record.stalled_violation),
    )
    watch = dataclasses.replace(
        watch,
        idle=where(failed | nudged | jumped, 0, watch.idle),
        low_gradient=where(failed | nudged | jumped, jnp.inf, watch.low_gradient),
    )
    extents = scales(watch.extents(point.x))
    roots = _first_roots(method, watch, point, slack, search.direction)
    asked = Request(
        needs_a_plan & _is_finite(point),
        nudged | stuck | (jumped & (search.purpose == RESTART)),
        *select(went_back, (at.CAUTION * roots[0],) * 2, roots),
        restore=(failed | jammed) & ~is_feasible,
        is_feasible=is_feasible,
        is_restored=is_met | (stuck & is_feasible) | went_back,
        weighs_rows=~jnp.isfinite(record.stalled_violation),
        slack=at.CONTRADICTION * slack,
        leeway=at.LEEWAY * point.row_scales(extents + SHRUNK_SHARE * max_abs(extents)),
    )
    return (
        watch,
        record,
        asked,
        Stall(stalled & ~no_nearer, (stuck | stalled) & no_nearer, is_met, is_nearly_met),
    )


def _first_roots(
    method: Any, watch: Watch, point: Constrained, near: Array, lengths: Array
) -> tuple[Array, Array]:
    """Those of a diagonal inverse Hessian to start with, and of one to restart with."""
    x, eps, grad = point.x, method.epsilon, method.region.residual(point.x, point.grad)
    steepest = where(max_abs(grad) > 0, norm(grad), norm(point.grad))
    # Unequal entries break any symmetry between parameters, which could lead to a saddle.
    roots = root(divide(first_length(norm(x)), steepest, 1.0) * jnp.abs(asymmetric_vector(x)))
    balance = Balance.of(method.region, point, sizes_of(watch, x, eps), near)
    slopes = jnp.abs(balance.residual) + at.balance(eps) * balance.terms
    bold = lengths * divide(1.0, root(max_abs(lengths * slopes)), 1.0)
    return roots, where(max_abs(slopes) > 0, bold, roots)


def status_of(
    method: Any,
    state: State,
    search: Search,
    pair: SecantPair,
    asked: Request,
    stall: Stall,
) -> tuple[Array, Array]:
    """The status at a point that has its plan, and whether to go back to the best instead.

    A success is a claim, which the verdict tests.
    """
    box, limits, eps, record = method.region, method.limits, method.epsilon, state.bundle
    point = usable(box, state.point)
    sizes, plan = lax.stop_gradient(sizes_of(state.watch, point.x, eps)), point.plan
    near = nearness(point, sizes, method.ctol, eps)
    balance = Balance.of(box, point, sizes, near)
    tight = near * (at.SCATTER * at.feasibility(eps) / at.stalled_feasibility(eps))
    settled = jnp.all((jnp.abs(point.rows) <= tight) | (plan.multipliers == 0))
    settled |= method.ctol is not None
    settled &= max_abs(plan.direction / scales(sizes)) <= at.straight_length(eps)
    is_met = stall.is_met & ~plan.restoring
    converged = is_met & settled & balance.holds(record.stiffness, at.balance(eps))
    converged &= limits.is_default

    whole = pair.taken & (pair.step == 1) & search.accepted
    given = limits.tolerance_tests(point, max_abs(balance.residual), whole, pair.s, pair.change)
    fell = pair.taken & (point.value < pair.origin.value) & asked.is_feasible
    # A constraint may have terms that its slopes do not show, so these sizes are generous.
    rounding = at.feasibility(eps) * asked.leeway / at.LEEWAY
    is_slight = jnp.all(jnp.abs(point.shortfall(point.rows)) <= rounding)
    is_final = stall.is_final | (stall.is_infeasible & (stall.is_met | is_slight))
    failure = method.failure(state)
    is_misled = (failure == Status.GRADIENT_MISMATCH.value) & (record.suspect > 1)
    ending = first_that_holds(
        [
            (fell & state.watch.has_run_away(max_abs(point.x), point.value), Status.UNBOUNDED),
            (asked.is_feasible & (record.levelling >= at.LEVELLING_STEPS), Status.LEVELLED_OFF),
            (converged, Status.CONVERGED),
            *((holds & is_met, status) for holds, status in given),
            (is_final & stall.is_nearly_met, Status.ROUNDING),
            (is_final, Status.IMPRECISE),
            (stall.is_infeasible & is_misled, failure),
            (stall.is_infeasible, Status.INFEASIBLE),
        ]
    )
    is_met = asked.is_feasible & (ending != Status.INFEASIBLE.value)
    is_outdone = fallback.outdoes(usable(box, state.best), point, is_met, sizes, eps)
    is_outdone &= ending != Status.RUNNING.value
    goes_back = is_outdone & may_go_back(state.watch, state.best)
    tests = [
        (search.is_start & ~_is_finite(point), Status.NONFINITE_START),
        (is_outdone & ~goes_back, failure),
        ((ending != Status.RUNNING.value) & ~goes_back, ending),
        *limits.budget_tests(state.n_iter, state.n_evals),
    ]
    return first_that_holds(tests), goes_back
