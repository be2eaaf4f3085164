"""One trial of a search: evaluate `f`, and decide what follows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._control import varying_like
from jqn._loops.problem import Problem
from jqn._loops.search import (
    ACCEPTED,
    ASIDE,
    FAILED,
    SEARCHING,
    SETTLED,
    START,
    STATIONARY,
    STEP,
    Search,
    Trials,
)
from jqn._numerics import divide, epsilon, max_abs
from jqn._point import Point
from jqn._reductions import product_and_maxima
from jqn._state import State
from jqn._stopping import audit
from jqn._tree import is_inexact, select
from jqn.linesearch._protocol import MOST_TRIALS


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


def _audited(
    problem: Problem,
    state: State,
    search: Search,
    trial: Point,
    change: Array,
    rise: Array,
    exhausted: Array,
    outcome: Array,
) -> Array:
    """The line search's `outcome`, unless the search is an audit that `trial` decides."""
    rule, watch, origin, (course, trials) = problem.rule, state.watch, state.point, search
    settled = course.purpose == SETTLED
    passed = course.is_audit & audit.passes(rise, -course.slope, settled, watch, origin.value, rule)
    doubted = audit.may_hide_a_valley(rise, origin.value, rule) & (origin.x.size > 1)
    doubted &= ~exhausted & ~watch.restart_was_in_vain(origin.value)
    outcome = jnp.where(passed, jnp.where(doubted, ASIDE, jnp.int32(STATIONARY)), outcome)

    s = trial.x - origin.x
    bend, distance = product_and_maxima(trial.grad - origin.grad, s, jnp.abs(s))
    news = audit.is_news(bend, rise, watch, rule) & (distance > 0)
    news |= change < -watch.rounding(origin.value)
    after_aside = jnp.where(news, FAILED, jnp.int32(STATIONARY))
    return jnp.where(trials.outcome == ASIDE, after_aside, outcome)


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

        outcome = jnp.where(accepted, ACCEPTED, jnp.where(failed, FAILED, jnp.int32(SEARCHING)))

        rise = jnp.where(aside, 0, audit.rise(step, slope, change, implied))
        rise = jnp.maximum(trials.rise, rise)
        outcome = _audited(problem, state, search, trial, change, rise, exhausted, outcome)
        straight = sound & ~aside & (jnp.abs(slope - course.slope) <= -0.5 * course.slope)
        scatter = jnp.maximum(trials.scatter, jnp.where(straight, jnp.abs(measured - implied), 0))
        return outcome, following, rise, scatter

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
