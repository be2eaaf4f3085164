"""The end of a search: move, learn, and decide whether to stop."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._curvature.model import Lesson
from jqn._loops.problem import Problem
from jqn._loops.search import ACCEPTED, FAILED, SETTLED, START, STATIONARY, STEP, Search
from jqn._numerics import divide, max_abs
from jqn._point import Point
from jqn._reductions import largest, norm, product_and_maxima
from jqn._state import State
from jqn._status import Status
from jqn._stopping import audit
from jqn._stopping.rule import first_that_holds
from jqn._stopping.watch import Watch
from jqn._tree import select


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

    finite = jnp.isfinite(trials.best_change)
    s = jnp.where(finite, trials.best.x - origin.x, 0)
    y = method.region.relevant_change(
        origin.x, s, jnp.where(finite, trials.best.grad - origin.grad, 0)
    )
    residual = method.region.residual(point.x, point.grad)
    peak = jnp.maximum(state.watch.peak, jnp.abs(point.x))
    sy, gradient, top = product_and_maxima(s, y, jnp.abs(residual), peak)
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
        after = _after_unusual(problem, *parts[:2], search, origin, point, moved, afresh, n_evals)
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


def _first_length(x: Array) -> Array:
    """The length of the first trial: 1, unless that is out of proportion to `x`."""
    size = norm(x)
    return jnp.where(size > 0, jnp.clip(1, size / 100, size), 1)


def _after_unusual(
    problem: Problem,
    curvature: Any,
    watch: Watch,
    search: Search,
    origin: Point,
    point: Point,
    moved: Array,
    afresh: Array,
    n_evals: Array,
) -> tuple[Any, Watch, Array]:
    """The model, the watch and a verdict after a first evaluation, a failed search or an audit."""
    model, rule, (course, trials) = problem.method.model, problem.rule, search
    starting, audited = course.purpose == START, course.is_audit
    finite = (trials.outcome == ACCEPTED) & jnp.isfinite(largest(jnp.abs(point.x)))

    # An audit is the last word if it finds no way down, or if the last restart found none.
    stationary = trials.outcome == STATIONARY
    doubted = audit.may_hide_a_valley(trials.rise, origin.value, rule) & ~stationary
    hopeful = moved | doubted
    stalled = audited & (~hopeful | watch.restart_was_in_vain(origin.value))
    stalled &= ~rule.out_of_evaluations(n_evals)
    stationary |= stalled & audit.passes_at_last(trials.rise, -course.slope)
    verdict = first_that_holds(
        [
            (starting & ~finite, Status.NONFINITE_START),
            (
                (stationary | stalled) & watch.has_lost_a_valley(origin.value, -course.slope, rule),
                Status.UNBOUNDED,
            ),
            (stationary & (course.purpose == SETTLED) & rule.is_default, Status.CONVERGED),
            (stationary, Status.ROUNDING),
            (stalled, Status.SEARCH_FAILED),
        ]
    )

    # After an audit the matrix is too large on purpose, so that soft directions get explored.
    residual = problem.method.region.residual(point.x, point.grad)
    _, bold = audit.scaled_gradient(watch.sizes(point, rule), residual, rule)
    diagonal = jnp.where(afresh, divide(_first_length(point.x), norm(residual), 1.0), bold)
    restart = audited & hopeful & ~stalled
    if not model.starts_at_identity:
        restart |= afresh & finite & curvature.blank
    curvature = select(restart, model.restart(curvature, diagonal, afresh), curvature)
    arrived = model.arrive(curvature, point.x, point.grad, problem.objective)
    curvature = select(restart | (afresh & finite), arrived, curvature)

    watch = select(audited, watch.after_audit(origin.value, doubted), watch)
    watch = select(
        ~moved & ~starting & ~restart, watch.after_failure(trials.scatter, point.value), watch
    )
    return curvature, select(afresh, Watch.starting(point.x, point.value), watch), verdict
