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
from jqn._base.numerics import divide, dot, epsilon, root, where
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, select
from jqn._curvature.model import Restart
from jqn._regions.feasible import Orders
from jqn._verdict import runaway
from jqn._verdict import thresholds as at
from jqn._verdict.audit import bold_root
from jqn._verdict.exploration import first_length, pattern, scales
from jqn._verdict.optimality import Balance, row_scales, sizes_of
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
from jqn._verdict.tolerances import Tolerances
from jqn._verdict.watch import Watch, relative


@pytree
class Record:
    stiffness: Array  # see `Balance.holds`; it fades as the point moves on
    travelled: Array  # which parameters have moved
    push: Array  # the parameters to push aside next
    stalled_value: Array  # f at the last feasible stall; infinite before the first
    stalled_violation: Array  # the violation at the last stall of a restoration

    @staticmethod
    def blank(x: Array, value: Array) -> "Record":
        no, never = jnp.zeros_like(x, bool), jnp.full_like(x[0], jnp.inf)
        return Record(jnp.zeros_like(x), no, no, jnp.full_like(value, jnp.inf), never)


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

    def _level(self, point: Any) -> Array:
        """The size of the terms in the merit function, whose last bits are its rounding."""
        plan, sizes = point.plan, jnp.abs(point.x)
        rows = plan.weights * (jnp.abs(point.rows) + row_scales(point, sizes))
        own = jnp.abs(point.value).astype(sizes.dtype) * (epsilon(point.value) / epsilon(sizes))
        restoring = dot(rows, plan.weights * jnp.abs(point.shortfall(point.rows)))
        return where(plan.restoring, restoring, own + dot(jnp.abs(point.grad), sizes) + rows.sum())

    def _is_blind(self, memory: Memory, origin: Any, course: Course, trial: Trial) -> Array:
        """Whether the values cannot show what the step should gain."""
        level, precision = self._level(origin), self.precision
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

    def _learn(self, memory: Memory, region: Any, end: Ending) -> Memory:
        """The scales that a search has shown, and whether it made progress."""
        memory = select(end.is_afresh, self.remember(end.point.x, end.point.value), memory)
        watch, record, origin, point = memory.watch, memory.bundle, end.origin, end.point
        watch = dataclasses.replace(watch, peak=jnp.maximum(watch.peak, jnp.abs(point.x)))
        sizes = scales(sizes_of(watch, point.x, self.precision))
        moves, trial = jnp.abs(end.pair.s) / sizes, region.usable(end.pair.trial)
        reach, multipliers = moves.max(), origin.plan.multipliers
        # Across a kink the slopes jump however short the step, which is no sign of stiffness.
        y = trial.lagrangian_grad(multipliers) - region.usable(origin).lagrangian_grad(multipliers)
        seen = jnp.abs(y) / jnp.maximum(reach, self.precision.probe_length)
        tried = end.ended & (end.course.purpose != START) & jnp.isfinite(seen).all()
        fading = jnp.maximum(1 - reach / at.LOCAL_REACH, 0)
        stiffness = where(tried, jnp.maximum(seen, record.stiffness) * fading, record.stiffness)
        travelled = record.travelled | (end.moved & (moves > self.precision.most_noise))

        # Progress is a gain that the values show, or a fall in what the steps promise.
        promise, rounding = -end.course.slope, self.precision.epsilon * self._level(origin)
        shows = (-end.pair.change > at.LAST_BITS * rounding) & (
            reach > self.precision.straight_length
        )
        progress = shows | (promise < at.GRADIENT_PROGRESS * watch.low_gradient)
        stepped = end.moved & (end.course.purpose == STEP)
        watch = dataclasses.replace(
            watch,
            low_gradient=where(stepped & progress, promise, watch.low_gradient),
            idle=where(stepped, where(progress, 0, watch.idle + 1), watch.idle),
        )
        record = dataclasses.replace(record, stiffness=stiffness, travelled=travelled)
        return memory._replace(watch=watch, bundle=record)

    def note(self, memory: Memory, region: Any, end: Ending) -> tuple[Memory, Any]:
        memory = lax.stop_gradient(self._learn(memory, region, end))
        watch, record, precision = memory.watch, memory.bundle, self.precision
        point, was_restoring = region.usable(end.point), end.origin.plan.restoring & ~end.is_afresh
        sizes, lack = self._sizes(memory, point), jnp.abs(point.shortfall(point.rows))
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
        stalled = failed & ~was_restoring & is_feasible
        gain = (record.stalled_value - point.value).astype(lack.dtype)
        level = self._level(dataclasses.replace(point, plan=end.origin.plan))
        in_vain = gain <= at.SCATTER_MARGIN * at.LAST_BITS * precision.epsilon * level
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

        # Unequal entries break any symmetry between parameters, which could lead to a saddle.
        grad = region.residual(point.x, point.grad)
        steepest = where(max_abs(grad) > 0, norm(grad), norm(point.grad))
        roots = root(divide(first_length(point.x), steepest, 1.0) * jnp.abs(pattern(grad)))
        balance = Balance.of(region, dataclasses.replace(point, plan=end.origin.plan), sizes, slack)
        slopes = jnp.abs(balance.residual) + precision.balance_tolerance * balance.terms
        bold = bold_root(precision.probe_length * scales(watch.extents(point.x)), slopes)
        due = end.ended & ((end.course.purpose != START) | end.is_afresh)
        orders = Orders(
            due=due & self._is_finite(point),
            afresh=end.is_afresh,
            restart=restart,
            roots=roots,
            bold_roots=where(max_abs(slopes) > 0, bold, roots),
            restore=(failed | jammed) & ~is_feasible,
            is_feasible=is_feasible,
            weighs_rows=~jnp.isfinite(record.stalled_violation),
            slack=slack,
            leeway=at.LEEWAY * row_scales(point, scales(watch.extents(point.x))),
        )
        measures = _Measures(
            orders, region, is_met, is_nearly_met, stalled & in_vain, stuck & no_nearer
        )
        return memory._replace(watch=watch, bundle=record), measures

    def _is_finite(self, point: Any) -> Array:
        return jnp.stack([jnp.isfinite(v).all() for v in (point.x, *point.readings)]).all()

    def recover(
        self, memory: Memory, region: Any, end: Ending, inverse: Callable | None, flow: Flow
    ) -> tuple[Memory, Array, Restart]:
        void = (end.course.purpose == START) & ~self._is_finite(region.usable(end.point))
        no = jnp.zeros_like(void)
        return (
            memory,
            first_that_holds([(void, Status.NONFINITE_START)]),
            Restart(no, no, no, end.point.x),
        )

    def decide(
        self, memory: Memory, measures: _Measures, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        region, orders, precision, record = (
            measures.region,
            measures.orders,
            self.precision,
            memory.bundle,
        )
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
