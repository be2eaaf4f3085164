"""The end of a search: move, learn, and decide whether to stop."""

import jax.numpy as jnp
from jax import Array

from jqn._curvature.model import Lesson
from jqn._loops.problem import Problem
from jqn._loops.recovery import recover
from jqn._loops.search import ACCEPTED, FAILED, START, STEP, Search, Trials
from jqn._numerics import divide, max_abs
from jqn._point import Point
from jqn._reductions import product_and_maxima
from jqn._state import State
from jqn._status import Status
from jqn._stopping.rule import first_that_holds
from jqn._tree import select


def _secant_pair(problem: Problem, origin: Point, trials: Trials) -> tuple[Array, Array]:
    finite = jnp.isfinite(trials.best_change)
    s = jnp.where(finite, trials.best.x - origin.x, 0)
    y = jnp.where(finite, trials.best.grad - origin.grad, 0)
    return s, problem.method.region.relevant_change(origin.x, s, y)


def conclude(problem: Problem, state: State, search: Search) -> State:
    """The state after `search`; unchanged while the search goes on, or if the solve is over."""
    method, rule, origin, (course, trials) = problem.method, problem.rule, state.point, search
    ended = trials.ended & ~state.done
    accepted, starting = trials.outcome == ACCEPTED, ended & (course.purpose == START)
    lower = trials.best_change < 0
    moved = ended & ~starting & (accepted | ((trials.outcome == FAILED) & lower))
    point = select(starting | moved, trials.best, origin)
    n_iter = state.n_iter + moved.astype(jnp.int32)
    n_evals = state.n_evals + jnp.where(ended, trials.count, 0)
    afresh = starting
    if problem.resumed:
        afresh &= (point.value != origin.value) | jnp.any(point.grad != origin.grad)

    s, y = _secant_pair(problem, origin, trials)
    residual = method.region.residual(point.x, point.grad)
    peak = jnp.maximum(state.watch.peak, jnp.abs(point.x))
    sy, gradient, top = product_and_maxima(s, y, jnp.abs(residual), peak)
    # After a restart in a narrow valley, the steps that could move are too short to represent.
    taught = ended & (moved | method.model.is_trust_region | (state.watch.retries > 0))
    grad = trials.best.grad
    if problem.reversible:  # A discarded NaN would still spoil the derivative.
        grad = jnp.where(jnp.isfinite(grad), grad, 0)
    lesson = Lesson(
        s=s,
        y=y,
        sy=sy,
        step=trials.best_step,
        predicted=trials.best_step * course.slope,
        change=trials.best_change,
        valid=taught & (course.purpose == STEP),
        x=trials.best.x,
        grad=grad,
        old_grad=origin.grad,
        moved=starting | moved,
    )
    curvature = method.model.update(state.curvature, lesson, problem.objective, problem.flow)
    bend = divide(lesson.sy, (lesson.step * course.reach) ** 2)
    watch = state.watch.after_step(point.value, peak, moved, gradient, bend)

    def unusual(parts: tuple) -> tuple:
        point = select(starting | moved, trials.best, origin)
        after = recover(problem, parts[0], parts[1], search, origin, point, moved, afresh, n_evals)
        return *after, starting | moved

    usual = (course.purpose == STEP) & (moved | method.model.is_trust_region)
    running = jnp.int32(Status.RUNNING.value)
    curvature, watch, verdict, arrived = problem.flow.when(
        ended & ~usual, unusual, (curvature, watch, running, moved)
    )
    # The same point again. Chosen after all that reads the origin, it can overwrite it in place.
    point = select(arrived, trials.best, origin)

    stepped = moved & accepted & (course.purpose == STEP)
    stalled = verdict == Status.SEARCH_FAILED.value
    tests = [
        (verdict == Status.NONFINITE_START.value, Status.NONFINITE_START),
        (moved & lower & watch.has_run_away(top, point.value), Status.UNBOUNDED),
        rule.gradient_test(gradient),
        *rule.step_tests(stepped, point.x, lesson.s, point.value, lesson.change),
    ]
    bundle, best = state.bundle, state.best
    if bundle is not None:
        # The last trial of a failed search lies across the kink, where no iterate may have been.
        seen = afresh | (ended & ~starting & jnp.isfinite(trials.best_change))
        bundle = bundle.record(trials.best.grad, max_abs(lesson.s), seen, moved, afresh)
        scale = jnp.maximum(max_abs(point.x), 1e-2 * top)
        enclosed = bundle.encloses_zero(seen | stalled, scale, stalled, rule)
        tests.append((enclosed, Status.CONVERGED_HULL))
    if rule.is_default:
        tests.append((moved & watch.has_levelled_off(top, point.value, gradient), Status.ROUNDING))
    tests += [(verdict != running, verdict), *rule.budget_tests(n_iter, n_evals)]
    if best is not None:
        best = select(afresh | (point.value <= best.value), point, best)
    status = jnp.where(ended, first_that_holds(tests), state.status)
    return State(
        point, curvature, watch, bundle, best, status, n_iter, n_evals, state.format, state.layout
    )
