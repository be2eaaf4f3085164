"""One search: choose a direction, then evaluate one trial at a time.

The first evaluation at a new point is a search too, of one trial with no step. So a compiled
solve holds one copy of `f`, and a lane of a batch can start while the others are under way.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._control import varying_like
from jqn._loops.problem import Problem
from jqn._numerics import divide, dot, epsilon, max_abs
from jqn._point import Point
from jqn._reductions import norm, product_and_maxima
from jqn._state import State
from jqn._stopping import audit
from jqn._tree import is_inexact, pytree, select
from jqn.linesearch._protocol import MOST_TRIALS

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


def _evaluate(problem: Problem, x: Array) -> Point:
    def at(problem: Problem, x: Array) -> Point:
        value, grad, aux = problem.objective.evaluate(x)
        return Point(x, problem.method.region.penalised(value, x), grad, aux)

    if not problem.reversible:
        return at(problem, x)

    # A discarded trial gets a zero cotangent, but zero times the NaN in its Jacobian is NaN.
    point = at(*lax.stop_gradient((problem, x)))
    finite = jnp.isfinite(point.value) & jnp.isfinite(point.grad).all()

    def shield(leaf: Any) -> Any:
        return jnp.where(finite, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    objective, x = jax.tree.map(shield, (problem.objective, x))
    return jax.tree.map(shield, at(dataclasses.replace(problem, objective=objective), x))


def _trusted_change(
    problem: Problem, state: State, length: Array, measured: Array, implied: Array
) -> Array:
    """The change in `f` over a relative `length`; from the slopes where the values are rounding.

    With the trapezoid rule in place of the values, Armijo's test is Hager and Zhang's
    approximate Wolfe test. So every line search goes on working near a minimiser.
    """
    if not problem.method.smooth:
        return measured
    value = state.point.value
    rounding = state.watch.rounding(value)
    # Over a very short step the trapezoid rule is exact, so a larger gap is rounding too.
    wide = (epsilon(value) ** 0.5 * jnp.abs(value)).astype(measured.dtype)
    band = jnp.where(
        length <= problem.rule.epsilon ** (1 / 3), jnp.maximum(rounding, wide), rounding
    )
    lost = (jnp.maximum(jnp.abs(measured), jnp.abs(implied)) <= band) | (measured == 0)
    return jnp.where(lost & (measured <= state.watch.descent(value) + rounding), implied, measured)


def _point_aside(problem: Problem, state: State, search: Search) -> Array:
    """Where an audit looks once its first trial has shown it the stiffest direction."""
    region, origin = problem.method.region, state.point
    residual, s = region.residual(origin.x, origin.grad), search.course.direction
    y = jnp.where(residual == 0, 0, search.trials.best.grad - origin.grad)
    sizes = state.watch.sizes(origin, problem.rule)
    return region.move(origin.x, audit.aside(sizes, residual, s, y, problem.rule))


def probe(problem: Problem, state: State, search: Search) -> Trials:
    """Evaluate `f` once and advance the search."""
    method, rule, origin, (course, trials) = problem.method, problem.rule, state.point, search
    starting, step = course.purpose == START, trials.step
    aside = trials.outcome == ASIDE
    x = method.region.move(origin.x, step * course.direction)
    x = jnp.where(starting | state.done, origin.x, x)
    x = problem.flow.when(aside, lambda _: _point_aside(problem, state, search), x)
    trial = _evaluate(problem, problem.layout.representable(x))

    # The slope is finite only if the whole gradient is, even along a direction of zeros.
    slope = method.region.slope(trial.x, trial.grad, course.direction)
    finite = jnp.isfinite(trial.value) & jnp.isfinite(slope)
    if problem.reversible:
        slope = method.region.slope(trial.x, jnp.where(finite, trial.grad, 0), course.direction)
    measured = (trial.value - origin.value).astype(x.dtype)
    sound = finite & jnp.isfinite(measured)
    slope, measured = jnp.where(sound, slope, 0), jnp.where(sound, measured, 0)
    implied = step * (course.slope + slope) / 2
    change = _trusted_change(problem, state, step * course.reach, measured, implied)
    change = jnp.where(sound, jnp.where(aside, measured, change), jnp.inf)

    proposal = method.search.advance(trials.line, step, change, slope)
    accepted = jnp.where(starting, finite, proposal.accept & sound & ~aside)
    best, best_step, best_change = select(
        accepted | (trials.count == 0) | (change < trials.best_change),
        (trial, step, change),
        (trials.best, trials.best_step, trials.best_change),
    )

    def look_closer(_: Any) -> tuple[Array, Array, Array, Array]:
        to_horizon = lax.stop_gradient(divide(state.watch.horizon, max_abs(course.direction), 1.0))
        following = jnp.minimum(jnp.asarray(proposal.step, x.dtype), to_horizon)
        # The next trial must differ from the origin, the last trial and the best.
        gap = jnp.minimum(jnp.abs(following - step), jnp.abs(following - best_step))
        reach = state.watch.reach(origin, course.direction, rule)
        repeats = ~(jnp.minimum(gap, following) * reach > rule.epsilon)
        failed = starting | proposal.fail | repeats | (trials.count + 1 >= MOST_TRIALS)
        exhausted = rule.out_of_evaluations(state.n_evals + trials.count + 1)
        failed |= exhausted
        if method.model.is_trust_region:
            failed |= course.purpose == STEP

        rise = jnp.maximum(trials.rise, audit.rise(step, slope, change, implied))
        settled = course.purpose == SETTLED
        passed = audit.passes(rise, -course.slope, settled, state.watch, origin.value, rule)
        outcome = jnp.where(accepted, ACCEPTED, jnp.where(failed, FAILED, jnp.int32(SEARCHING)))
        straight = sound & (jnp.abs(slope - course.slope) <= -0.5 * course.slope)
        scatter = jnp.maximum(trials.scatter, jnp.where(straight, jnp.abs(measured - implied), 0))
        doubted = audit.may_hide_a_valley(rise, origin.value, rule) & (x.size > 1) & ~exhausted
        doubted &= ~state.watch.restart_was_in_vain(origin.value)
        outcome = jnp.where(
            course.is_audit & passed, jnp.where(doubted, ASIDE, STATIONARY), outcome
        )
        moved = trial.x - origin.x
        bend, distance = product_and_maxima(trial.grad - origin.grad, moved, jnp.abs(moved))
        news = audit.is_news(bend, trials.rise, state.watch, rule) & (distance > 0)
        news |= change < -state.watch.rounding(origin.value)
        outcome = jnp.where(aside, jnp.where(news, FAILED, STATIONARY), outcome).astype(jnp.int32)
        return outcome, following, jnp.where(aside, trials.rise, rise), jnp.where(aside, 0, scatter)

    usual = varying_like((jnp.int32(ACCEPTED), step, trials.rise, trials.scatter), step)
    outcome, following, rise, scatter = lax.cond(
        accepted & ~course.is_audit, lambda usual: usual, look_closer, usual
    )
    return Trials(
        outcome,
        trials.count + 1,
        following,
        proposal.state,
        best,
        best_step,
        best_change,
        rise,
        scatter,
    )
