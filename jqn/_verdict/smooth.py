"""The verdict on a smooth function.

A tiny step, a failed search or a long run without progress does not end a solve. It only calls
for an audit, which looks at `f` itself.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import Flow
from jqn._backend.reductions import in_one_pass, inner, max_abs, norm
from jqn._base.numerics import divide, epsilon
from jqn._base.point import Point
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, select
from jqn._curvature.model import Restart
from jqn._regions.region import Region
from jqn._verdict import audit as audits
from jqn._verdict import thresholds as at
from jqn._verdict.audit import Audit
from jqn._verdict.protocol import (
    FAILED,
    PASSED,
    PROBE,
    SEARCHING,
    SETTLED,
    START,
    STEP,
    STUCK,
    Course,
    Ending,
    Memory,
    Trial,
)
from jqn._verdict.thresholds import Precision
from jqn._verdict.tolerances import Tolerances
from jqn._verdict.watch import Watch, relative


def _first_length(x: Array) -> Array:
    """The length of the first trial: 1, unless that is out of proportion to `x`."""
    size = norm(x)
    return jnp.where(size > 0, jnp.clip(1, at.SHRUNK_SHARE * size, size), 1)


@pytree
class Smooth(Tolerances):
    """See `Verdict` for what each method is for."""

    allows_kinks = False

    def remember(self, x: Array, value: Array) -> Memory:
        return Memory(Watch.starting(x, value), None, Audit.blank(x), jnp.int32(0))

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
        stuck = watch.is_stuck(memory.n_iter) | ~((slope < 0) & jnp.isfinite(slope))
        # The default rule asks for a negligible gain too: a step can be tiny beside a parameter
        # with a large offset, such as a date, and still matter.
        gain = precision.step_tolerance**2 * watch.descent(point.value) + watch.rounding(
            point.value
        )
        spent = (
            (-slope <= gain) & (watch.retries == 0) & (self.is_default and not self.allows_kinks)
        )

        def audited(course: Course) -> Course:
            sizes = watch.sizes(point, precision)
            allowed = precision.step_tolerance * jnp.abs(x) + precision.epsilon * watch.peak
            negligible = max_abs(relative(course.direction, sizes)) <= 2 * precision.epsilon
            negligible |= spent & (jnp.max(jnp.abs(course.direction) - allowed) <= 0)
            down = audits.scaled_gradient(sizes, residual, precision)[0]
            probe = region.confine(x, jnp.where(audit.probing, audit.probe, down))
            purpose = jnp.where(
                audit.probing, PROBE, jnp.where(negligible, jnp.int32(SETTLED), STUCK)
            )
            length = jnp.full_like(reach, precision.probe_length)
            instead = Course(purpose, probe, inner(residual, probe), length)
            return select(negligible | stuck | audit.probing, instead, course)

        suspect = stuck | spent | audit.probing | (reach <= 2 * precision.epsilon)
        return flow.when(live & suspect, audited, Course(jnp.int32(STEP), direction, slope, reach))

    def change(self, memory: Memory, origin: Point, course: Course, trial: Trial) -> Array:
        """From the slopes where the values are rounding.

        With the trapezoid rule in place of the values, Armijo's test is Hager and Zhang's
        approximate Wolfe test. So every line search goes on working near a minimiser.
        """
        watch, value, measured, implied = memory.watch, origin.value, trial.measured, trial.implied
        rounding = watch.rounding(value)
        wide = (Precision(epsilon(value)).most_noise * jnp.abs(value)).astype(measured.dtype)
        short = trial.step * course.reach <= self.precision.straight_length
        band = jnp.where(short, jnp.maximum(rounding, wide), rounding)
        lost = (jnp.maximum(jnp.abs(measured), jnp.abs(implied)) <= band) | (measured == 0)
        lost &= (measured <= watch.descent(value) + rounding) & (course.purpose != PROBE)
        return jnp.where(lost, implied, measured)

    def examine(
        self, memory: Memory, origin: Point, course: Course, trial: Trial, steps: tuple
    ) -> tuple[Array, Array, Audit]:
        watch, audit, precision, (following, best) = (
            memory.watch,
            memory.audit,
            self.precision,
            steps,
        )
        to_horizon = lax.stop_gradient(divide(watch.horizon, max_abs(course.direction), 1.0))
        following = jnp.minimum(following, to_horizon)
        # The next trial must differ from the origin, the last trial and the best.
        gap = jnp.minimum(jnp.abs(following - trial.step), jnp.abs(following - best))
        reach = max_abs(relative(course.direction, watch.sizes(origin, precision)))
        repeats = ~(jnp.minimum(gap, following) * reach > precision.epsilon)

        probe = course.purpose == PROBE
        change = self.change(memory, origin, course, trial)
        in_a_bowl = (trial.step <= 1) & (change >= at.BOWL_SHARE * trial.implied)
        straight = trial.finite & (jnp.abs(trial.slope - course.slope) <= -course.slope / 2)
        scatter = jnp.where(straight, jnp.abs(trial.measured - trial.implied), 0)
        seen = audit._replace(
            settled=course.purpose == SETTLED,
            fall=-course.slope,
            rise=jnp.maximum(audit.rise, jnp.where(in_a_bowl, trial.slope, 0)),
            scatter=jnp.maximum(audit.scatter, scatter),
        )
        trusted = seen.settled & self.is_default
        passed = course.is_audit & audits.passes(seen, trusted, watch, origin.value, precision)
        lower = trial.measured < -watch.rounding(origin.value)
        outcome = jnp.where(
            jnp.where(probe, ~lower, passed),
            PASSED,
            jnp.where(probe | repeats, FAILED, jnp.int32(SEARCHING)),
        )
        return following, outcome, select(probe, audit, seen)

    def retries(self, memory: Memory) -> Array:
        """Whether even a failed search should teach the model."""
        return memory.watch.retries > 0

    def note(self, memory: Memory, region: Region, end: Ending) -> tuple[Memory, Any]:
        point, pair = end.point, end.pair
        peak = jnp.maximum(memory.watch.peak, jnp.abs(point.x))
        gradient, top = in_one_pass([], [jnp.abs(region.residual(point.x, point.grad)), peak])
        curvature = divide(pair.sy, (pair.step * end.course.reach) ** 2)
        watch = memory.watch.after_step(point.value, peak, end.moved, gradient, curvature)
        return memory._replace(watch=watch), (gradient, top)

    def recover(self, memory: Memory, region: Region, end: Ending) -> tuple[Memory, Array, Restart]:
        watch, audit, precision, point = memory.watch, memory.audit, self.precision, end.point
        purpose, audited, value = end.course.purpose, end.course.is_audit, end.origin.value
        starting, afresh, passed = purpose == START, end.is_afresh, end.outcome == PASSED
        finite = jnp.isfinite(point.value) & jnp.isfinite(point.x).all()
        finite &= jnp.isfinite(point.grad).all()
        residual, sizes = region.residual(point.x, point.grad), watch.sizes(point, precision)

        in_vain, probed = watch.restart_was_in_vain(value), purpose == PROBE
        doubted = audits.may_hide_a_valley(audit.rise, value, precision)
        probing = passed & ~probed & doubted & ~in_vain & (point.x.size > 1)
        y = jnp.where(residual == 0, 0, end.pair.y)
        probe = audits.aside(sizes, residual, end.course.direction, y, precision)
        news = audits.is_news(end.pair.sy, audit.rise, watch, precision) & (max_abs(end.pair.s) > 0)
        stationary = passed & ~probing & ~(probed & news)

        # An audit is the last word if it finds no way down and suspects none, or if the last
        # restart found none.
        audited &= ~probing
        doubted &= ~stationary
        hopeful = end.moved | doubted
        stalled = audited & (~hopeful | in_vain) & ~self.out_of_evaluations(end.n_evals)
        stationary |= stalled & audits.is_smooth(audit)
        lost = watch.has_lost_a_valley(value, audit.fall, precision)
        status = first_that_holds(
            [
                (starting & ~finite, Status.NONFINITE_START),
                ((stationary | stalled) & lost, Status.UNBOUNDED),
                (stationary & audit.settled & self.is_default, Status.CONVERGED),
                (stationary, Status.ROUNDING),
                (stalled, Status.SEARCH_FAILED),
            ]
        )

        # After an audit the matrix is too large on purpose, so that soft directions get explored.
        bold = audits.scaled_gradient(sizes, residual, precision)[1]
        diagonal = jnp.where(afresh, divide(_first_length(point.x), norm(residual), 1.0), bold)
        restart = Restart(audited & hopeful & ~stalled, afresh & finite, end.moved, diagonal)

        watch = select(audited, watch.after_audit(value, doubted), watch)
        failed = ~end.moved & ~starting & ~restart.wanted & ~probing
        watch = select(failed, watch.after_failure(audit.scatter, point.value), watch)
        watch = select(afresh, Watch.starting(point.x, point.value), watch)
        audit = audit._replace(probing=probing, probe=jnp.where(probing, probe, 0))
        return memory._replace(watch=watch, audit=audit), status, restart

    def decide(
        self, memory: Memory, measures: Any, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        watch, value, (gradient, top) = memory.watch, end.point.value, measures
        fell = end.moved & (end.pair.change < 0)
        tests: list[tuple[Array, Any]] = [
            (found == Status.NONFINITE_START.value, found),
            (fell & watch.has_run_away(top, value), Status.UNBOUNDED),
            *self.tolerance_tests(end, gradient),
        ]
        if self.is_default:
            tests += [(end.moved & watch.has_levelled_off(top, value, gradient), Status.ROUNDING)]
        tests += [(found != Status.RUNNING.value, found), *self.budget_tests(end)]
        audit, over = memory.audit, end.ended & ~memory.audit.probing
        rise, scatter = (jnp.where(over, 0, v) for v in (audit.rise, audit.scatter))
        audit = audit._replace(rise=rise, scatter=scatter)
        return memory._replace(audit=audit), first_that_holds(tests)
