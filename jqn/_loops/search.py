"""The start of a search: its purpose, its direction and its first step.

The first evaluation at a new point is a search too, of one trial with no step. So a compiled
solve holds one copy of `f`, and a lane of a batch can start while the others are under way.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._loops.problem import Problem
from jqn._numerics import divide, dot
from jqn._point import Point
from jqn._reductions import norm, product_and_maxima
from jqn._state import State
from jqn._stopping import audit
from jqn._tree import pytree, select

# What a search is for. The last two are audits: the model's step is negligible, or it is no use.
START, STEP, SETTLED, STUCK = range(4)
# How it stands. ASIDE is an audit that has passed but for a look aside; STATIONARY has passed.
SEARCHING, ASIDE, ACCEPTED, FAILED, STATIONARY = range(5)


class Course(NamedTuple):
    """What stays fixed during a search."""

    purpose: Array
    direction: Array
    slope: Array  # at the origin
    reach: Array  # the largest relative change in a parameter, per unit step

    @property
    def is_audit(self) -> Array:
        return self.purpose >= SETTLED


@pytree
class Trials:
    """What changes with each trial."""

    outcome: Array
    count: Array
    step: Array  # the next to try
    line: Any  # the state of the line search
    best: Point  # the accepted trial, or else the lowest
    best_step: Array
    best_change: Array
    rise: Array  # the steepest that an audit has seen
    scatter: Array  # the largest gap between the values and what the slopes imply

    @property
    def ended(self) -> Array:
        return self.outcome > ASIDE


class Search(NamedTuple):
    course: Course
    trials: Trials


def _open(problem: Problem, state: State, course: Course, step: Array, limit: Array) -> Search:
    zero = jnp.zeros_like(step)
    proposal = problem.method.search.start(zero, course.slope, step, limit)
    trials = Trials(
        outcome=jnp.int32(SEARCHING),
        count=jnp.int32(0),
        step=jnp.asarray(proposal.step, step.dtype),
        line=proposal.state,
        best=jax.tree.map(jnp.zeros_like, state.point),
        best_step=zero,
        best_change=zero,
        rise=zero,
        scatter=zero,
    )
    return Search(course, trials)


def begin_afresh(problem: Problem, state: State) -> Search:
    """The search that evaluates `f` where the state stands."""
    one = jnp.ones((), problem.layout.dtype)
    course = Course(jnp.int32(START), jnp.zeros_like(state.point.x), -one, one)
    return _open(problem, state, course, one, one)


def begin(problem: Problem, state: State, afresh: Array | bool = False) -> Search:
    """The model's next search; or an audit if that is due, or `begin_afresh` if `afresh`."""
    method, rule, watch, point = problem.method, problem.rule, state.watch, state.point
    region, x = method.region, point.x
    if problem.reversible:
        point = dataclasses.replace(point, grad=jnp.where(state.done, 0, point.grad))
    residual = region.residual(x, point.grad)
    direction = region.direction(method.model, state.curvature, x, point.grad, problem.flow)
    slope, reach = product_and_maxima(residual, direction, watch.least_reaches(x, direction, rule))

    stuck = watch.is_stuck(state.n_iter) | ~((slope < 0) & jnp.isfinite(slope))
    tiny_step = reach <= 2 * rule.epsilon
    # The default rule asks for a negligible gain too: a step can be tiny beside a parameter with
    # a large offset, such as a date, and still matter.
    gain = rule.step_tolerance**2 * watch.descent(point.value) + watch.rounding(point.value)
    spent = (-slope <= gain) & (watch.retries == 0) if rule.is_default and method.smooth else False

    def unusual(course: Course) -> Course:
        negligible = watch.reach(point, course.direction, rule) <= 2 * rule.epsilon
        if spent is not False:
            negligible |= spent & watch.is_negligible(x, course.direction, rule)
        probe = region.confine(
            x, audit.scaled_gradient(watch.sizes(point, rule), residual, rule)[0]
        )
        purpose = jnp.where(negligible, jnp.int32(SETTLED), STUCK)
        length = jnp.full_like(reach, rule.probe_length)
        course = select(
            negligible | stuck, Course(purpose, probe, dot(residual, probe), length), course
        )
        return select(jnp.asarray(afresh), begin_afresh(problem, state).course, course)

    course = Course(jnp.int32(STEP), direction, slope, reach)
    course = problem.flow.when(~state.done & (afresh | stuck | tiny_step | spent), unusual, course)
    step = jnp.ones_like(slope)
    if method.model.starts_at_identity:
        unscaled = state.curvature.blank & (course.purpose == STEP)
        step = jnp.where(unscaled, divide(1.0, norm(course.direction), 1.0), step)
    return _open(
        problem, state, course, step, jnp.asarray(region.longest_step(x, course.direction), x.dtype)
    )
