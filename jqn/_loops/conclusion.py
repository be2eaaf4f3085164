"""The end of a search: move, learn, and decide whether to stop."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._curvature.model import Lesson
from jqn._knobs import K
from jqn._loops.problem import Problem
from jqn._loops.search import (
    ACCEPTED,
    FAILED,
    LOOSE_RATIO,
    SEARCHING,
    SETTLED,
    START,
    STATIONARY,
    STEP,
    Search,
    audit_weights,
)
from jqn._numerics import divide, dot, epsilon, largest, max_abs, norm
from jqn._point import Point
from jqn._state import State
from jqn._status import Status
from jqn._stopping.rule import first_that_holds
from jqn._stopping.watch import Watch
from jqn._tree import select


def conclude(problem: Problem, state: State, search: Search) -> State:
    """The state after `search`. While the search goes on, or if the solve is over, it is unchanged."""
    method, rule, origin = problem.method, problem.rule, state.point
    ended = (search.outcome != SEARCHING) & ~state.done
    starting, audited = ended & (search.purpose == START), ended & search.is_audit
    accepted, failed = search.outcome == ACCEPTED, search.outcome == FAILED
    moved = ended & ~starting & (accepted | (failed & (search.best_change < 0)))
    point = select(starting | moved, search.best, origin)
    n_iter = state.n_iter + moved.astype(jnp.int32)
    residual = method.region.residual(point.x, point.grad)
    gradient = max_abs(residual)

    afresh = starting
    if problem.resumed:
        afresh &= (point.value != origin.value) | jnp.any(point.grad != origin.grad)
    lesson = _lesson(problem, state, search, point, residual, ended, moved, afresh)
    curvature = method.model.update(state.curvature, lesson, problem.objective)

    watch = select(audited, state.watch.after_audit(origin.value), state.watch)
    watch = select(
        moved,
        watch.after_step(
            point.x,
            point.value,
            gradient,
            lesson.change,
            divide(jnp.where(lesson.sy > 0, lesson.sy, 0), (lesson.step * search.reach) ** 2),
        ),
        watch,
    )
    gave_up = failed & ~moved if K("failmoved", 1) else failed
    gave_up &= search.is_audit if method.model.is_trust_region else True
    watch = select(
        ended & ~starting, watch.after_search(gave_up, search.scatter, point.value, n_iter), watch
    )
    watch = select(afresh, Watch.starting(point.x, point.value), watch)

    # An audit is the last word if it finds no way down, or if restarts have stopped paying.
    stalled = audited & ~rule.out_of_evaluations(state.n_evals)
    stalled &= ~moved | state.watch.is_final_audit(origin.value)
    stationary = (ended & (search.outcome == STATIONARY)) | (
        stalled & search.turned_up(LOOSE_RATIO)
    )
    stepped = moved & accepted & (search.purpose == STEP)
    tests = [
        (starting & failed, Status.NONFINITE_START),
        (
            moved & (search.best_change < 0) & watch.has_run_away(point.x, point.value),
            Status.UNBOUNDED,
        ),
        rule.gradient_test(gradient),
        *rule.step_tests(stepped, point.x, lesson.s, point.value, lesson.change),
        (stationary & (search.purpose == SETTLED) & rule.is_default, Status.CONVERGED),
        (stationary, Status.ROUNDING),
    ]
    bundle = state.bundle
    if bundle is not None:
        bundle = bundle.record(residual, max_abs(lesson.s), afresh | moved, afresh)
        scale = jnp.maximum(max_abs(point.x), 1e-2 * largest(watch.peak))
        tests.append(
            (bundle.encloses_zero(moved | stalled, scale, stalled, rule), Status.CONVERGED_HULL)
        )
    if rule.is_default:
        tests.append((moved & _is_flat(watch, point, residual), Status.ROUNDING))
    tests += [(stalled, Status.SEARCH_FAILED), *rule.budget_tests(n_iter, state.n_evals)]

    best = state.best
    if best is not None:
        best = select(afresh | (point.value <= best.value), point, best)
    return dataclasses.replace(
        state,
        point=point,
        curvature=curvature,
        watch=watch,
        bundle=bundle,
        best=best,
        status=jnp.where(ended, first_that_holds(tests), state.status),
        n_iter=n_iter,
    )


def _is_flat(watch: Watch, point: Point, residual: Array) -> Array:
    """Whether `f` has levelled off: to first order, doubling `x` would not change its last bit."""
    level = jnp.minimum(jnp.abs(point.value).astype(residual.dtype), watch.descent(point.value))
    return max_abs(residual) * largest(watch.peak) * residual.size < epsilon(point.value) * level


def _first_length(x: Array) -> Array:
    """The length of the first trial: 1, unless that is out of proportion to `x`."""
    size = norm(x)
    return jnp.where(size > 0, jnp.clip(1, K("lo", 0.01) * size, K("hi", 1.0) * size), 1)


def _lesson(
    problem: Problem,
    state: State,
    search: Search,
    point: Point,
    residual: Array,
    ended: Array,
    moved: Array,
    afresh: Array,
) -> Lesson:
    method, origin, trial = problem.method, state.point, search.best
    finite = jnp.isfinite(search.best_change)
    s = jnp.where(finite, trial.x - origin.x, 0)
    y = method.region.relevant_change(origin.x, s, jnp.where(finite, trial.grad - origin.grad, 0))
    sy = dot(s, y)

    # After an audit that found a way down, the model starts again in the parameters' own scales.
    shape = jnp.where(afresh, 1, audit_weights(problem, state) ** 2)
    slope = jnp.where(afresh, residual, y)
    shaped = shape * slope
    length = jnp.where(afresh, _first_length(point.x), norm(s))
    scale = divide(length, norm(shaped), 1.0)
    restart = moved & search.is_audit
    if K("bold", 1):
        pass
        scale = jnp.where(
            afresh,
            scale,
            divide(K("bold", 1) * norm(search.direction), norm(shape * residual), 1.0),
        )
    if not method.model.starts_at_identity:
        restart |= afresh & state.curvature.blank & (search.outcome == ACCEPTED)

    taught = ended if method.model.is_trust_region else moved
    return Lesson(
        s=s,
        y=y,
        sy=sy,
        step=search.best_step,
        predicted=search.best_step * search.slope,
        change=search.best_change,
        valid=taught & (search.purpose == STEP),
        x=point.x,
        grad=point.grad,
        old_grad=origin.grad,
        moved=moved,
        starting=afresh,
        restart=restart,
        diagonal=scale * shape,
    )
