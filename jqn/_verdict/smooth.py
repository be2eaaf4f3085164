"""The verdict on a smooth function.

A tiny step, a failed search or a long run without progress does not end a solve. It only calls
for an audit, which looks at `f` itself.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import Flow
from jqn._backend.reductions import in_one_pass, inner, max_abs, norm
from jqn._base.numerics import divide, epsilon, root, where
from jqn._base.point import Point
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, select
from jqn._curvature.model import Restart
from jqn._regions.region import Region
from jqn._verdict import consistency, probing, runaway, sequel
from jqn._verdict import thresholds as at
from jqn._verdict.audit import Audit, bold_root
from jqn._verdict.exploration import first_length, scales
from jqn._verdict.protocol import (
    ACCEPTED,
    CHECK,
    EXPLORE,
    FAILED,
    FAR,
    PASSED,
    SEARCHING,
    SETTLED,
    START,
    STEP,
    STUCK,
    Course,
    Ending,
    Memory,
    Trial,
    Verdict,
)
from jqn._verdict.thresholds import Precision
from jqn._verdict.tolerances import Tolerances
from jqn._verdict.watch import Watch, relative


@pytree
class Smooth(Tolerances, Verdict):
    """See `Verdict` for what each method is for."""

    def remember(self, x: Array, value: Array) -> Memory:
        return Memory(Watch.starting(x, value), None, Audit.blank(x, self.is_default), jnp.int32(0))

    def review(
        self,
        memory: Memory,
        region: Region,
        point: Point,
        direction: Array,
        live: Array,
        flow: Flow,
    ) -> Course:
        watch, audit, precision, x = memory.watch, memory.audit, self.precision, point.x
        residual = region.residual(x, point.grad)
        # This reach is a lower bound on the true one that is cheap enough for every iteration.
        reaches = relative(direction, jnp.abs(x) + precision.least_size * watch.peak)
        slope, reach = in_one_pass([(residual, direction)], [reaches])
        course = Course(jnp.int32(STEP), direction, slope, reach)
        stuck = watch.is_stuck(memory.n_iter) | ~((slope < 0) & jnp.isfinite(slope))
        spent = levelling = jnp.asarray(False)
        if self.is_default and not self.allows_kinks:
            # A step can be tiny beside a parameter with a large offset, such as a date, and still
            # matter. So the gain must be negligible too.
            least = precision.step_tolerance**2 * watch.descent(point.value)
            spent = (-slope <= least + watch.rounding(point.value)) & (watch.retries == 0)
            levelling = runaway.may_be_levelling_off(watch, point.value, course)
            levelling &= memory.n_iter >= audit.looked_far

        def audited(course: Course) -> Course:
            sizes = watch.sizes(region.usable(point), precision)
            allowed = precision.step_tolerance * jnp.abs(x) + precision.epsilon * watch.peak
            negligible = max_abs(relative(course.direction, sizes)) <= 2 * precision.epsilon
            # Until the model can have met every direction, only the largest size is a scale.
            allowed = where(memory.n_iter < x.size, max_abs(allowed), allowed)
            negligible |= spent & (-slope <= inner(jnp.abs(residual), allowed))
            purpose = where(negligible, jnp.int32(SETTLED), STUCK)
            purpose = where(max_abs(residual) == 0, EXPLORE, purpose)
            purpose = where(audit.stage > 0, audit.stage, purpose)
            bold = bold_root(precision.probe_length * scales(sizes), residual)
            down = -bold * (bold * residual)
            probe = lax.stop_gradient(
                probing.next_probe(self, audit, region, point, sizes, purpose)
            )
            probe = region.confine(x, where(purpose >= EXPLORE, probe, down))
            length = jnp.full_like(reach, precision.probe_length)
            instead = Course(purpose, probe, inner(residual, probe), length)
            if self.is_default:
                far = lax.stop_gradient(runaway.far_step(watch, x, course.direction))
                free = far < region.longest_step(x, course.direction)
                ahead = Course(jnp.int32(FAR), *(where(free, far, 0) * v for v in course[1:]))
                course = select(levelling & free, ahead, course)
            return select(negligible | stuck | (audit.stage > 0), instead, course)

        suspect = stuck | spent | levelling | (audit.stage > 0) | (reach <= 2 * precision.epsilon)
        return flow.when(live & suspect, audited, course)

    def change(self, memory: Memory, origin: Point, course: Course, trial: Trial) -> Array:
        """From the slopes where the values are rounding.

        With the trapezoid rule in place of the values, Armijo's test is Hager and Zhang's
        approximate Wolfe test. So every line search goes on working near a minimiser.
        """
        watch, value, measured, implied = memory.watch, origin.value, trial.measured, trial.implied
        rounding = watch.rounding(value)
        wide = (Precision(epsilon(value)).most_noise * jnp.abs(value)).astype(measured.dtype)
        short = trial.step * course.reach <= self.precision.straight_length
        band = where(short, jnp.maximum(rounding, wide), rounding)
        lost = (jnp.maximum(jnp.abs(measured), jnp.abs(implied)) <= band) | (measured == 0)
        return where(lost & (measured <= watch.descent(value) + rounding), implied, measured)

    def examine(
        self, memory: Memory, origin: Point, course: Course, trial: Trial, steps: tuple
    ) -> tuple[Array, Array, Audit]:
        watch, audit, precision, value = memory.watch, memory.audit, self.precision, origin.value
        to_horizon = lax.stop_gradient(divide(watch.horizon, max_abs(course.direction), 1.0))
        following, best = jnp.minimum(steps[0], to_horizon), steps[1]
        # The next trial must differ from the origin, the last trial and the best.
        gap = jnp.minimum(jnp.abs(following - trial.step), jnp.abs(following - best))
        reach = max_abs(relative(course.direction, watch.sizes(origin, precision)))
        repeats = ~(jnp.minimum(gap, following) * reach > precision.epsilon)

        change = self.change(memory, origin, course, trial)
        in_vain = watch.restart_was_in_vain(value)
        in_a_bowl = (
            (trial.step <= 1)
            & (change >= at.BOWL_SHARE * trial.implied)
            & (change <= trial.slope * trial.step / at.BOWL_SHARE + watch.most_noise(value))
        )
        straight = trial.finite & (jnp.abs(trial.slope - course.slope) <= -course.slope / 2)
        scatter = where(straight, jnp.abs(trial.measured - trial.implied), 0)
        seen = audit._replace(
            gap=where(trial.finite, trial.measured - trial.implied, jnp.inf),
            fall=where(course.is_probe, audit.fall, -course.slope),
            rise=jnp.maximum(
                audit.rise,
                where(in_a_bowl & ~(course.is_probe & (audit.fall > 0)), trial.slope, 0),
            ),
            scatter=where(course.is_probe, audit.scatter, jnp.maximum(audit.scatter, scatter)),
        )
        passed = (
            course.is_audit
            & ~course.is_probe
            & where(in_vain, seen.is_smooth, seen.is_close(precision))
        )
        outcome = where(passed, PASSED, where(repeats, FAILED, jnp.int32(SEARCHING)))

        resolution = seen.resolution(watch, value, precision)
        sure = ~in_vain & (trial.implied < -at.SURE_DESCENT * seen.rise)
        lower = (trial.implied < 0) & (trial.measured < where(sure, resolution, -resolution))
        # From a probe that is lower the line search goes on, if the way there began downhill.
        onward = where(course.slope < 0, outcome, ACCEPTED)
        found = where((course.purpose != CHECK) & (lower | (trial.step != 1)), onward, PASSED)
        if self.checks_gradient:
            checked = consistency.after_probe(
                audit, course, trial, at.SCATTER_MARGIN * watch.rounding(value)
            )
            seen = select(course.purpose == CHECK, checked, seen)
        if self.is_default:
            levelled = runaway.has_levelled_off(watch, value, course, trial) & (trial.step == 1)
            claim = where(levelled, Status.LEVELLED_OFF.value, jnp.int32(0))
            looked = audit._replace(claim=claim, looked_far=memory.n_iter + at.LOOK_EVERY)
            seen = select(course.purpose == FAR, looked, seen)
            flat = runaway.has_flattened(course, trial) & (trial.step == 1)
            found = where((course.purpose == FAR) & flat, PASSED, found)
        return following, where(course.is_probe, found, outcome), seen

    def is_groping(self, memory: Memory, origin: Point, change: Array) -> Array:
        return (memory.watch.retries > 0) & (change >= -memory.watch.worthwhile(origin.value))

    def withholds(self, audit: Audit) -> Array:
        return audit.stage == CHECK

    def note(self, memory: Memory, region: Region, end: Ending) -> tuple[Memory, Any]:
        point, pair, audit = end.point, end.pair, memory.audit
        peak = jnp.maximum(memory.watch.peak, jnp.abs(point.x))
        gradient, top = in_one_pass([], [jnp.abs(region.residual(point.x, point.grad)), peak])
        curvature = divide(pair.sy, (pair.step * end.course.reach) ** 2)
        watch = memory.watch.after_step(point.value, peak, end.moved, gradient, curvature)
        audit = audit.after_step(pair)
        unknown = region.unknown(point)
        gradient = gradient if unknown is None else where(unknown.any(), jnp.inf, gradient)
        return memory._replace(watch=watch, audit=audit), (gradient, top)

    def recover(
        self, memory: Memory, region: Region, end: Ending, inverse: Callable | None, flow: Flow
    ) -> tuple[Memory, Array, Restart]:
        point, purpose = region.usable(end.point), end.course.purpose
        residual = region.residual(point.x, point.grad)
        finite = (
            jnp.isfinite(point.value) & (jnp.isfinite(point.x) & jnp.isfinite(point.grad)).all()
        )
        afresh = end.is_afresh
        watch = select(
            (purpose == STEP) & ~end.moved,
            memory.watch.after_failure(memory.audit.scatter, point.value),
            select(afresh, Watch.starting(point.x, point.value), memory.watch),
        )
        status = first_that_holds([((purpose == START) & ~finite, Status.NONFINITE_START)])
        roots = jnp.full_like(point.x, root(divide(first_length(point.x), norm(residual), 1.0)))

        def audited(_: tuple) -> tuple:
            found = probing.findings(self, memory, region, end, inverse, flow)
            return sequel.after_audit(self, memory, end, found)

        parts = watch, memory.audit, status, jnp.zeros_like(finite), roots
        due = end.course.is_audit & (purpose != CHECK)
        # A branch would store each long vector that passes through it.
        parts = (
            flow.when(due, audited, parts)
            if point.x.size < at.LEAN_FROM
            else select(due, audited(parts), parts)
        )
        watch, audit, status, wanted, roots = parts
        restart = Restart(wanted, afresh & finite, end.moved, roots)
        return memory._replace(watch=watch, audit=audit), status, restart

    def decide(
        self, memory: Memory, measures: Any, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        audit, value, (gradient, top) = memory.audit, end.point.value, measures
        fell = end.moved & (end.pair.change < 0)
        status = first_that_holds(
            [
                (found == Status.NONFINITE_START.value, found),
                (fell & runaway.has_run_away(memory.watch, top, value), Status.UNBOUNDED),
                *self.tolerance_tests(end, gradient),
                (found != Status.RUNNING.value, found),
                *self.budget_tests(end),
            ]
        )
        if self.checks_gradient:
            checked, affordable = end.course.purpose == CHECK, ~self.out_of_evaluations(end.n_evals)
            waiting, status = consistency.withhold(audit, status, checked, affordable)
            audit = select(end.ended, waiting, audit)
        over = end.ended & (audit.stage == 0)
        fall, rise, scatter = (where(over, 0, v) for v in (audit.fall, audit.rise, audit.scatter))
        return memory._replace(audit=audit._replace(fall=fall, rise=rise, scatter=scatter)), status
