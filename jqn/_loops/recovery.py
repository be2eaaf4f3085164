"""The rare ends of a search: a first evaluation, a failure or an audit."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._loops.problem import Problem
from jqn._loops.search import ACCEPTED, SETTLED, START, STATIONARY, Search
from jqn._numerics import divide
from jqn._point import Point
from jqn._reductions import largest, norm
from jqn._status import Status
from jqn._stopping import audit
from jqn._stopping.rule import first_that_holds
from jqn._stopping.watch import Watch
from jqn._tree import select


def _first_length(x: Array) -> Array:
    """The length of the first trial: 1, unless that is out of proportion to `x`."""
    size = norm(x)
    return jnp.where(size > 0, jnp.clip(1, size / 100, size), 1)


def recover(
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

    # An audit is the last word if it finds no way down and suspects none, or if the last restart
    # found none.
    stationary = trials.outcome == STATIONARY
    doubted = audit.may_hide_a_valley(trials.rise, origin.value, rule) & ~stationary
    hopeful = moved | doubted
    stalled = audited & (~hopeful | watch.restart_was_in_vain(origin.value))
    stalled &= ~rule.out_of_evaluations(n_evals)
    stationary |= stalled & audit.passes_at_last(trials.rise, -course.slope)
    lost = watch.has_lost_a_valley(origin.value, -course.slope, rule)
    verdict = first_that_holds(
        [
            (starting & ~finite, Status.NONFINITE_START),
            ((stationary | stalled) & lost, Status.UNBOUNDED),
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
    failed = ~moved & ~starting & ~restart
    watch = select(failed, watch.after_failure(trials.scatter, point.value), watch)
    return curvature, select(afresh, Watch.starting(point.x, point.value), watch), verdict
