"""One search along a direction: the line search, the best trial so far, and how it stands."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import varying_like
from jqn._backend.reductions import inner, norm
from jqn._base.numerics import divide, where
from jqn._base.point import Point
from jqn._base.tree import pytree, select, zeros
from jqn._curvature.model import SecantPair
from jqn._iteration.method import Method
from jqn._iteration.state import State
from jqn._verdict.protocol import (
    ACCEPTED,
    FAILED,
    PASSED,
    SEARCHING,
    START,
    STEP,
    Course,
    Memory,
    Trial,
)
from jqn.linesearch._protocol import MOST_TRIALS


@pytree
class Search:
    """With all its leaves zero, it is the search that evaluates `f` where the state stands."""

    course: Course
    outcome: Array
    count: Array  # of the trials that the state has not counted yet
    step: Array  # the next to try
    line: Any  # the state of the line search
    best: Point  # the accepted trial, or else the lowest
    best_step: Array
    best_change: Array
    audit: Any  # the verdict's memory from one search to the next

    @staticmethod
    def at_start(method: Method, state: State) -> "Search":
        x, count = state.point.x, jnp.int32(0)
        zero = jnp.zeros((), x.dtype)
        line = jax.eval_shape(lambda t: method.line_search.start(t, t, t, t).state, zero)
        audit = jax.eval_shape(method.verdict.remember, x, state.point.value).audit
        line, best, audit = zeros((line, state.point, audit))
        course = Course(count, zeros(x), zero, zero)
        return Search(course, count, count, zero, line, best, zero, zero, audit)

    @property
    def ended(self) -> Array:
        return self.outcome != SEARCHING

    @property
    def was_start(self) -> Array:
        return (self.course.purpose == START) & self.ended

    @property
    def is_start(self) -> Array:
        return (self.course.purpose == START) & ~self.ended

    @property
    def went_down(self) -> Array:
        """Whether the solve should move to `best`."""
        lower = (self.outcome == FAILED) & (self.best_change < 0)
        return (self.course.purpose != START) & ((self.outcome == ACCEPTED) | lower)

    def along(self, method: Method, state: State, course: Course) -> "Search":
        """A new search on `course` if this one has ended. If not, `course` is its own again."""
        x, step = state.point.x, jnp.ones_like(course.slope)
        if method.model.starts_at_identity:
            unscaled = state.curvature.blank & (course.purpose == STEP)
            step = where(unscaled, divide(1.0, norm(course.direction), 1.0), step)
        limit = jnp.asarray(method.region.longest_step(x, course.direction), x.dtype)
        first = method.line_search.start(jnp.zeros_like(step), course.slope, step, limit)
        step = where(course.is_probe, step, jnp.asarray(first.step, x.dtype))
        purpose, step, line = select(
            self.ended,
            (course.purpose, step, first.state),
            (self.course.purpose, self.step, self.line),
        )
        course, outcome = course._replace(purpose=purpose), jnp.int32(SEARCHING)
        return dataclasses.replace(self, course=course, outcome=outcome, step=step, line=line)

    def after(self, method: Method, state: State, memory: Memory, point: Point) -> "Search":
        """The search once it has tried `point`."""
        verdict, origin, course, step = method.verdict, state.point, self.course, self.step
        usable = method.region.usable(point)
        # The slope is finite only if the whole gradient is, even along a direction of zeros.
        measured, slope = method.region.measure(origin, usable, step, course.direction)
        finite = jnp.isfinite(measured) & jnp.isfinite(slope)
        if method.reversible:
            usable = select(finite, usable, zeros(usable))
            measured, slope = method.region.measure(origin, usable, step, course.direction)
        slope, measured = where(finite, slope, 0), where(finite, measured, 0)
        trial = Trial(step, slope, measured, step * (course.slope + slope) / 2, finite)
        change = where(finite, verdict.change(memory, origin, course, trial), jnp.inf)

        proposal = method.line_search.advance(self.line, step, change, slope)
        accepted = self.is_start | (proposal.accept & finite)
        best, best_step, best_change = select(
            accepted | (self.count == 0) | (change < self.best_change),
            (point, step, change),
            (self.best, self.best_step, self.best_change),
        )
        count = self.count + 1

        def look_closer(_: Any) -> tuple[Array, Array, Any]:
            following = jnp.asarray(proposal.step, step.dtype)
            following, found, audit = verdict.examine(
                memory, origin, course, trial, (following, best_step)
            )
            failed = proposal.fail | (found == FAILED) | (count >= MOST_TRIALS)
            failed |= verdict.out_of_evaluations(state.n_evals + count)
            if method.model.is_trust_region:
                failed |= course.purpose == STEP
            outcome = where(accepted, ACCEPTED, where(failed, FAILED, jnp.int32(SEARCHING)))
            final = (found == PASSED) | (found == ACCEPTED)
            return following, where(final, found, outcome), audit.scalars()

        usual = varying_like((step, jnp.int32(ACCEPTED), self.audit.scalars()), step)
        step, outcome, audit = lax.cond(
            accepted & ~course.is_audit, lambda usual: usual, look_closer, usual
        )
        audit = self.audit.with_scalars(audit)
        return Search(
            course, outcome, count, step, proposal.state, best, best_step, best_change, audit
        )

    def secant_pair(
        self, method: Method, origin: Point, valid: Array, groping: Array
    ) -> SecantPair:
        finite, usable = jnp.isfinite(self.best_change), method.region.usable
        grad, origin = usable(self.best).grad, usable(origin)
        s = where(finite, self.best.x - origin.x, 0)
        y = method.region.relevant_change(origin.x, s, where(finite, grad - origin.grad, 0))
        pair = SecantPair(
            s=s,
            y=y,
            sy=inner(s, y),
            step=self.best_step,
            predicted=self.best_step * self.course.slope,
            change=self.best_change,
            grad=where(jnp.isfinite(grad), grad, 0) if method.reversible else grad,
            old_grad=origin.grad,
            origin=origin,
            trial=self.best,
            follows_model=self.course.purpose == STEP,
            sets_scale=self.went_down & ~groping,
            valid=valid,
            taken=valid & self.went_down,
        )
        return method.region.secant_pair(pair)
