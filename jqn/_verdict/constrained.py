"""The verdict under constraints: they must be met, and the optimality conditions must hold.

A search that fails is a *stall*. The first restarts the model or turns to restoration. One that
follows with nothing gained ends the solve.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import Flow
from jqn._backend.reductions import max_abs, norm
from jqn._base.numerics import divide, root, where
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, select
from jqn._curvature.model import Restart
from jqn._regions.feasible import Orders
from jqn._verdict import runaway
from jqn._verdict import thresholds as at
from jqn._verdict.audit import bold_root
from jqn._verdict.exploration import first_length, pattern, scales
from jqn._verdict.optimality import Balance, merit_level, row_scales, sizes_of
from jqn._verdict.protocol import (
    EXPLORE,
    FAILED,
    SEARCHING,
    START,
    STEP,
    Course,
    Ending,
    Memory,
    Trial,
    Verdict,
)
from jqn._verdict.record import Record, after_search
from jqn._verdict.tolerances import Tolerances
from jqn._verdict.watch import Watch, relative


class _NoAudit(NamedTuple):
    def scalars(self) -> tuple:
        return ()

    def with_scalars(self, scalars: tuple) -> "_NoAudit":
        return self


class _Measures(NamedTuple):
    orders: Orders
    region: Any
    is_met: Array
    is_nearly_met: Array
    stalled: Array  # for good
    infeasible: Array


@pytree
class Optimality(Tolerances, Verdict):
    """See `Verdict` for what each method is for."""

    ctol: Any = None

    keeps_best = True

    def returns_best(self, status: Array) -> Array:
        return status == Status.INFEASIBLE.value

    def remember(self, x: Array, value: Array) -> Memory:
        return Memory(Watch.starting(x, value), Record.blank(x, value), _NoAudit(), jnp.int32(0))

    def review(
        self, memory: Memory, region: Any, point: Any, direction: Array, live: Array, flow: Flow
    ) -> Course:
        sizes, push = scales(self._sizes(memory, point)), memory.bundle.push
        ordinary = Course(jnp.int32(STEP), direction, point.plan.slope, max_abs(direction / sizes))
        lengths = at.PUSH_SHARE * scales(memory.watch.extents(point.x))
        aside = region.open_part(point.x, jnp.zeros_like(sizes), lengths * pattern(sizes))
        aside, one = region.confine(point.x, where(push, aside, 0)), jnp.ones_like(ordinary.slope)
        return select(push.any(), Course(jnp.int32(EXPLORE), aside, -one, one), ordinary)

    def _sizes(self, memory: Memory, point: Any) -> Array:
        return lax.stop_gradient(sizes_of(memory.watch, point.x, self.precision))

    def _is_blind(self, memory: Memory, origin: Any, course: Course, trial: Trial) -> Array:
        """Whether the values cannot show what the step should gain."""
        level, precision = merit_level(origin), self.precision
        descent = where(origin.plan.restoring, 0, jnp.abs(memory.watch.descent(origin.value)))
        short = trial.step * course.reach <= precision.straight_length
        wide = precision.most_noise * level + precision.epsilon * descent
        band = where(short, wide, at.LAST_BITS * precision.epsilon * level)
        return jnp.maximum(jnp.abs(trial.measured), -trial.step * course.slope) <= band

    def _is_spent(self, memory: Memory, course: Course, trial: Trial) -> Array:
        too_short = ~(trial.step * course.reach > self.precision.epsilon) | ~(course.slope < 0)
        return too_short | (memory.watch.idle > at.BLIND_STEPS)

    def change(self, memory: Memory, origin: Any, course: Course, trial: Trial) -> Array:
        change = where(self._is_blind(memory, origin, course, trial), trial.implied, trial.measured)
        change = where(self._is_spent(memory, course, trial), jnp.abs(course.slope) + 1, change)
        return where(course.is_probe, -trial.step, change)

    def examine(
        self, memory: Memory, origin: Any, course: Course, trial: Trial, steps: tuple
    ) -> tuple[Array, Array, Any]:
        lost = trial.finite & self._is_blind(memory, origin, course, trial)
        lost &= trial.step < at.SHORTEST_BLIND_STEP
        over = ~course.is_probe & (lost | self._is_spent(memory, course, trial))
        return steps[0], where(over, FAILED, jnp.int32(SEARCHING)), memory.audit

    def is_groping(self, memory: Memory, origin: Any, change: Array) -> Array:
        return jnp.asarray(False)

    def withholds(self, audit: Any) -> Array:
        return jnp.asarray(False)

    def note(self, memory: Memory, region: Any, end: Ending) -> tuple[Memory, Any]:
        memory = select(end.is_afresh, self.remember(end.point.x, end.point.value), memory)
        precision = self.precision
        watch, record = lax.stop_gradient(after_search(*memory[:2], region, end, precision))
        point, was_restoring = region.usable(end.point), end.origin.plan.restoring & ~end.is_afresh
        sizes, lack = (
            sizes_of(watch, lax.stop_gradient(point.x), precision),
            jnp.abs(point.shortfall(point.rows)),
        )
        slack = precision.stalled_feasibility * row_scales(point, sizes)
        is_feasible = is_nearly_met = jnp.all(lack <= slack)
        is_met = jnp.all(lack <= precision.feasibility * row_scales(point, sizes))
        if self.ctol is not None:
            is_met = is_nearly_met = point.violation <= jnp.asarray(self.ctol, lack.dtype)
            is_feasible |= is_met

        searched = end.ended & (end.course.purpose == STEP)
        failed = searched & (end.outcome == FAILED) & ~self.out_of_evaluations(end.n_evals)
        jammed = searched & (end.pair.step < at.JAMMED_STEP) & ~was_restoring
        stuck = failed & was_restoring & ~is_feasible
        stalled = failed & is_feasible
        gain = (record.stalled_value - point.value).astype(lack.dtype)
        planned = dataclasses.replace(point, plan=end.origin.plan)
        in_vain = gain <= at.SCATTER_MARGIN * at.LAST_BITS * precision.epsilon * merit_level(
            planned
        )
        no_nearer = point.violation > at.GRADIENT_PROGRESS * record.stalled_violation
        record = dataclasses.replace(
            record,
            # The violation may be at a saddle, as where the gradient of a constraint vanishes.
            push=where(end.ended & (end.course.purpose != START), stuck, record.push),
            stalled_value=where(stalled, point.value, record.stalled_value),
            stalled_violation=where(stuck, point.violation, record.stalled_violation),
        )
        restart = failed | (end.ended & end.course.is_probe & was_restoring)
        anew = restart | (end.ended & end.course.is_probe)
        watch = dataclasses.replace(
            watch,
            idle=where(anew, 0, watch.idle),
            low_gradient=where(anew, jnp.inf, watch.low_gradient),
        )

        roots, bold_roots = self._first_roots(watch, region, planned, slack)
        extents = scales(watch.extents(point.x))
        due = end.ended & ((end.course.purpose != START) | end.is_afresh)
        orders = Orders(
            due=due & self._is_finite(point),
            afresh=end.is_afresh,
            restart=restart,
            roots=roots,
            bold_roots=bold_roots,
            restore=(failed | jammed) & ~is_feasible,
            is_feasible=is_feasible,
            weighs_rows=~jnp.isfinite(record.stalled_violation),
            slack=slack,
            leeway=at.LEEWAY * row_scales(point, extents + at.SHRUNK_SHARE * max_abs(extents)),
        )
        measures = _Measures(
            orders, region, is_met, is_nearly_met, stalled & in_vain, stuck & no_nearer
        )
        return memory._replace(watch=watch, bundle=record), measures

    def _first_roots(self, watch: Watch, region: Any, point: Any, near: Array) -> tuple:
        """Those of a diagonal inverse Hessian to start with, and of one to restart with."""
        x, precision, grad = point.x, self.precision, region.residual(point.x, point.grad)
        steepest = where(max_abs(grad) > 0, norm(grad), norm(point.grad))
        # Unequal entries break any symmetry between parameters, which could lead to a saddle.
        roots = root(divide(first_length(x), steepest, 1.0) * jnp.abs(pattern(x)))
        balance = Balance.of(region, point, sizes_of(watch, x, precision), near)
        slopes = jnp.abs(balance.residual) + precision.balance_tolerance * balance.terms
        bold = bold_root(precision.probe_length * scales(watch.extents(x)), slopes)
        return roots, where(max_abs(slopes) > 0, bold, roots)

    def _is_finite(self, point: Any) -> Array:
        return jnp.stack([jnp.isfinite(v).all() for v in (point.x, *point.readings)]).all()

    def recover(
        self, memory: Memory, region: Any, end: Ending, inverse: Callable | None, flow: Flow
    ) -> tuple[Memory, Array, Restart]:
        void = (end.course.purpose == START) & ~self._is_finite(region.usable(end.point))
        no = jnp.zeros_like(void)
        status = first_that_holds([(void, Status.NONFINITE_START)])
        return memory, status, Restart(no, no, no, end.point.x)

    def decide(
        self, memory: Memory, measures: _Measures, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        (orders, region), precision, record = measures[:2], self.precision, memory.bundle
        point = region.usable(end.point)
        sizes, plan = self._sizes(memory, point), point.plan
        near = orders.slack
        if self.ctol is not None:
            near = jnp.maximum(near, jnp.asarray(self.ctol, near.dtype))
        balance = Balance.of(region, point, sizes, near)
        tight = near * (at.SCATTER_MARGIN * precision.feasibility / precision.stalled_feasibility)
        settled = jnp.all((jnp.abs(point.rows) <= tight) | (plan.multipliers == 0))
        settled |= self.ctol is not None
        is_met = measures.is_met & ~plan.restoring
        settled &= max_abs(relative(plan.direction, scales(sizes))) <= precision.straight_length
        converged = is_met & settled & balance.holds(record.stiffness, precision.balance_tolerance)
        converged &= self.is_default
        rounded = measures.stalled & balance.holds(record.stiffness, precision.stalled_balance)

        # A parameter that has never moved may sit on a ridge. It is pushed off before any claim.
        allowance = balance.allowance(record.stiffness, precision.stalled_balance)
        loose = (jnp.abs(point.net_grad) <= allowance) & (region.lower < region.upper)
        idle = loose & ~record.travelled & (end.ended & (converged | rounded) & self.is_default)
        record = dataclasses.replace(
            record, push=record.push | idle, travelled=record.travelled | idle
        )
        waits = record.push.any()

        whole = end._replace(outcome=where(end.pair.step == 1, end.outcome, FAILED))
        given = self.tolerance_tests(whole, max_abs(balance.residual))
        fell = end.moved & (point.value < end.origin.value) & orders.is_feasible
        status = first_that_holds(
            [
                (found != Status.RUNNING.value, found),
                (
                    fell & runaway.has_run_away(memory.watch, max_abs(point.x), point.value),
                    Status.UNBOUNDED,
                ),
                (
                    orders.is_feasible & (record.levelling >= at.LEVELLING_STEPS),
                    Status.LEVELLED_OFF,
                ),
                (converged & ~waits, Status.CONVERGED),
                *((holds & is_met, status) for holds, status in given),
                (rounded & measures.is_nearly_met & ~waits, Status.ROUNDING),
                (rounded & ~waits, Status.IMPRECISE),
                (measures.stalled & ~waits, Status.SEARCH_FAILED),
                (measures.infeasible, Status.INFEASIBLE),
                *self.budget_tests(end),
            ]
        )
        return memory._replace(bundle=record), status

    def orders(self, measures: _Measures) -> Orders:
        return measures.orders
