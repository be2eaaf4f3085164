"""One search: choose a direction, then evaluate one trial at a time.

The first evaluation at a new point is a search too, of one trial with no step. So a compiled
solve holds one copy of `f`, and a lane of a batch can start while the others are under way.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._knobs import K
from jqn._loops.problem import Problem
from jqn._numerics import divide, dot, epsilon, largest, max_abs, norm, tiny, total
from jqn._point import Point
from jqn._state import State
from jqn._tree import is_inexact, pytree, select
from jqn.linesearch._protocol import MOST_TRIALS

# What a search is for. An audit goes along the scaled gradient, to see whether a point that the
# model finds SETTLED, or at which the solver is STUCK, is a minimiser.
START, STEP, SETTLED, STUCK = range(4)
# How it stands. STATIONARY is an audit that needs to look no further.
SEARCHING, ACCEPTED, FAILED, STATIONARY = range(4)


@pytree
class Search:
    purpose: Array
    outcome: Array
    direction: Array
    slope: Array  # at the origin
    reach: Array  # the largest relative change in a parameter, per unit step
    step: Array  # the next to try
    line: Any  # the state of the line search
    trials: Array
    best: Point  # the accepted trial, or else the lowest
    best_step: Array
    best_change: Array
    top_slope: Array  # the highest slope of any trial
    scatter: Array  # the largest gap between the values and what the slopes imply

    @property
    def is_audit(self) -> Array:
        return self.purpose >= SETTLED

    def turned_up(self, factor: Array | float) -> Array:
        """Whether some trial rose `factor` times as steeply as the origin falls.

        A smooth minimiser then lies within `1/factor` of that trial's step. At a kink, at the
        edge of the domain or with a wrong gradient, the two slopes are of one size.
        """
        return self.top_slope > -factor * self.slope


def audit_weights(problem: Problem, state: State) -> Array:
    """The size of each parameter, relative to the largest."""
    sizes = state.watch.sizes(state.point, problem.rule)
    return jnp.where(sizes > 0, sizes * divide(1.0, largest(sizes)), 1)


def _audit_direction(problem: Problem, state: State, residual: Array, sizes: Array) -> Array:
    weights, top = audit_weights(problem, state), largest(sizes)
    scaled = weights * residual
    length = problem.rule.probe_length * jnp.where(top > 0, top, 1)
    direction = -length * (weights * (scaled * divide(1.0, max_abs(scaled))))
    return problem.method.region.confine(state.point.x, direction)


def _has_settled(
    problem: Problem, state: State, direction: Array, slope: Array, reach: Array
) -> Array:
    rule, value = problem.rule, state.point.value
    settled = reach <= 2 * rule.epsilon
    if rule.is_default and problem.method.smooth:
        # The second test is for parameters with a large offset, such as a date.
        gain = rule.step_tolerance**2 * state.watch.descent(value) + state.watch.rounding(value)
        settled |= state.watch.is_negligible(state.point.x, direction, rule) & (-slope <= gain)
    return settled


def _first_step(problem: Problem, state: State, direction: Array, slope: Array) -> Array:
    step = jnp.ones_like(slope)
    if problem.method.model.starts_at_identity:
        step = jnp.where(state.curvature.blank, divide(1.0, norm(direction), 1.0), step)
    if K("fletcher", 0):
        guess = divide(K("fletcher", 0) * state.watch.last_change, slope, 1.0)
        step = jnp.where(guess > 0, jnp.clip(guess, K("fmin", 0.0), step), step)
    return step


def _fresh(problem: Problem, state: State, slope: Array, step: Array, limit: Array) -> Search:
    zero = jnp.zeros_like(slope)
    proposal = problem.method.search.start(zero, slope, step, limit)
    return Search(
        purpose=jnp.int32(START),
        outcome=jnp.where(state.done, jnp.int32(FAILED), SEARCHING),
        direction=jnp.zeros_like(state.point.x),
        slope=slope,
        reach=zero,
        step=jnp.asarray(proposal.step, slope.dtype),
        line=proposal.state,
        trials=jnp.int32(0),
        best=state.point,
        best_step=zero,
        best_change=zero,
        top_slope=zero,
        scatter=zero,
    )


def begin_afresh(problem: Problem, state: State) -> Search:
    """The search that evaluates `f` where the state stands."""
    one = jnp.ones((), problem.layout.dtype)
    return _fresh(problem, state, -one, one, one)


def begin(problem: Problem, state: State) -> Search:
    method, x, grad = problem.method, state.point.x, state.point.grad
    region = method.region
    grad = jnp.where(state.done, 0, grad) if problem.reversible else grad
    residual, sizes = region.residual(x, grad), state.watch.sizes(state.point, problem.rule)

    def measure(direction: Array) -> tuple[Array, Array]:
        relative = lax.stop_gradient(jnp.abs(direction) / (sizes + tiny(x)))
        return dot(residual, direction), largest(relative)

    direction = region.direction(method.model, state.curvature, x, grad, problem.loop)
    slope, reach = measure(direction)
    stuck = state.watch.doubt | ~((slope < 0) & jnp.isfinite(slope))
    settled = _has_settled(problem, state, direction, slope, reach)
    audit = stuck | settled
    step = jnp.where(audit, 1, _first_step(problem, state, direction, slope))

    direction = jnp.where(audit, _audit_direction(problem, state, residual, sizes), direction)
    slope, reach = dot(residual, direction), jnp.where(audit, problem.rule.probe_length, reach)
    to_horizon = lax.stop_gradient(divide(state.watch.horizon, max_abs(direction), 1.0))
    limit = jnp.minimum(region.longest_step(x, direction), to_horizon)
    return dataclasses.replace(
        _fresh(problem, state, slope, step, limit),
        purpose=jnp.where(settled, SETTLED, jnp.where(stuck, STUCK, jnp.int32(STEP))),
        direction=direction,
        reach=reach,
    )


def _evaluate(problem: Problem, x: Array) -> tuple[Point, Array]:
    def at(problem: Problem, x: Array) -> tuple[Point, Array]:
        value, grad, aux = problem.objective.evaluate(x)
        value = problem.method.region.penalised(value, x)
        return Point(x, value, grad, aux), jnp.isfinite(value) & jnp.isfinite(
            total(0 * grad + 0 * x)
        )

    if not problem.reversible:
        return at(problem, x)
    # A discarded trial gets a zero cotangent, but zero times the NaN in its Jacobian is NaN.
    _, finite = at(*lax.stop_gradient((problem, x)))

    def shield(leaf: Any) -> Any:
        return jnp.where(finite, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    objective, x = jax.tree.map(shield, (problem.objective, x))
    point, _ = at(dataclasses.replace(problem, objective=objective), x)
    return jax.tree.map(shield, point), finite


def _trusted_change(
    problem: Problem, state: State, search: Search, measured: Array, implied: Array
) -> Array:
    """The change in `f`; taken from the slopes where the values are lost in rounding.

    With the trapezoid rule in place of the values, Armijo's test is Hager and Zhang's
    approximate Wolfe test. So every line search goes on working near a minimiser.
    """
    if not problem.method.smooth:
        return measured
    value = state.point.value
    rounding = state.watch.rounding(value)
    # Over a very short step the trapezoid rule is exact, so a larger gap is rounding too.
    short = search.step * search.reach <= problem.rule.epsilon ** K("short", 1 / 3)
    wide = (epsilon(value) ** K("wide", 0.5) * jnp.abs(value)).astype(measured.dtype)
    band = jnp.where(short, jnp.maximum(rounding, wide), rounding)
    lost = (jnp.maximum(jnp.abs(measured), jnp.abs(implied)) <= band) | (measured == 0)
    return jnp.where(lost & (measured <= state.watch.descent(value) + rounding), implied, measured)


def probe(problem: Problem, state: State, search: Search) -> tuple[State, Search]:
    """Evaluate `f` once and advance the search."""
    method, rule, origin, step = problem.method, problem.rule, state.point, search.step
    starting = search.purpose == START
    resting = starting | state.done
    x = problem.layout.representable(method.region.move(origin.x, step * search.direction))
    x = jnp.where(resting, origin.x, x)
    trial, finite = _evaluate(problem, x)
    n_evals = state.n_evals + (~state.done).astype(jnp.int32)

    slope = method.region.slope(x, jnp.where(finite, trial.grad, 0), search.direction)
    measured = (trial.value - origin.value).astype(x.dtype)
    sound = finite & jnp.isfinite(slope) & jnp.isfinite(measured)
    slope, measured = jnp.where(sound, slope, 0), jnp.where(sound, measured, 0)
    implied = step * (search.slope + slope) / 2
    change = jnp.where(sound, _trusted_change(problem, state, search, measured, implied), jnp.inf)
    proposal = method.search.advance(search.line, step, change, slope)
    next_step = jnp.asarray(proposal.step, x.dtype)

    accepted = jnp.where(starting, finite, proposal.accept & sound)
    keep = accepted | (search.trials == 0) | (change < search.best_change)
    best, best_step, best_change = select(
        keep, (trial, step, change), (search.best, search.best_step, search.best_change)
    )
    straight = sound & (jnp.abs(slope - search.slope) <= -0.5 * search.slope)
    # Far off, or on a wall that no low power fits, a steep slope says nothing about the origin.
    bowl = (step <= 1) & (change >= K("bowl", 0.2) * implied)
    search = dataclasses.replace(
        search,
        step=next_step,
        line=proposal.state,
        trials=search.trials + 1,
        best=best,
        best_step=best_step,
        best_change=best_change,
        top_slope=jnp.maximum(search.top_slope, jnp.where(bowl, slope, 0)),
        scatter=jnp.maximum(search.scatter, jnp.where(straight, jnp.abs(measured - implied), 0)),
    )

    # The next trial must differ from the origin, the last trial and the best, or it is a repeat.
    gap = jnp.minimum(jnp.abs(next_step - step), jnp.abs(next_step - best_step))
    distinct = jnp.minimum(gap, next_step) * search.reach > rule.epsilon
    failed = starting | proposal.fail | ~distinct | (search.trials >= MOST_TRIALS)
    failed |= rule.out_of_evaluations(n_evals)
    if method.model.is_trust_region:
        failed |= search.purpose == STEP
    stationary = search.is_audit & _is_convincing(problem, state, search)
    outcome = jnp.where(
        stationary,
        STATIONARY,
        jnp.where(accepted, ACCEPTED, jnp.where(failed, FAILED, jnp.int32(SEARCHING))),
    )
    return dataclasses.replace(state, n_evals=n_evals), dataclasses.replace(search, outcome=outcome)


def _is_convincing(problem: Problem, state: State, search: Search) -> Array:
    """Whether an audit has shown enough to end the solve, with no restart."""
    rule, watch = problem.rule, state.watch
    strict = search.turned_up(rule.probe_length / (K("strictf", 4.0) * rule.epsilon**0.62))
    # The gradient shows only the stiffest directions. Where the steps have met far softer ones,
    # softer still may hide below its rounding, and only a restart can find them.
    stiffness = search.top_slope / rule.probe_length**2
    tame = stiffness * rule.epsilon ** K("tame", 0.4) <= watch.softest
    if rule.is_default and K("trustsettled", 1):
        tame |= search.purpose == SETTLED
    final = watch.is_final_audit(state.point.value)
    return jnp.where(final, search.turned_up(LOOSE_RATIO), strict & tame)


LOOSE_RATIO = 20.0
