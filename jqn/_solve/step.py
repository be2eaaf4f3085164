"""One iteration at a time, for a loop that the user writes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.step import Purpose
from jqn._base.tree import pytree, select
from jqn._solve.advance import Carry, iterate
from jqn._solve.observer import Observer
from jqn._solve.problem import Problem
from jqn._solve.run import Run, Snapshot


def _is_same(a: Array, b: Array) -> Array:
    return jnp.all((a == b) | (jnp.isnan(a) & jnp.isnan(b)))


@pytree
class _WithKnownPoint:
    """An objective that is not evaluated again where the caller has evaluated it."""

    objective: Any
    known: Point

    def evaluate(self, x: Array) -> Point:
        is_known = _is_same(x, self.known.x)
        return lax.cond(is_known, lambda: self.known, lambda: self.objective.evaluate(x))

    def hessian(self, x: Array) -> Array:
        return self.objective.hessian(x)


def step(
    problem: Problem, old: Snapshot, iterations: Array, has_new_data: Array, known: tuple | None
) -> tuple[Snapshot, None]:
    """Take 0 or 1 `iterations` from `problem.x0`, where the value and gradient may be `known`.

    Like a whole solve, it returns a snapshot and a trace. It never has a trace.
    """
    algorithm, before = problem.algorithm, old.progress
    x = algorithm.method.feasible_set.project(problem.x0)
    is_same_point = _is_same(x, old.point.x)
    must_evaluate = ~is_same_point | has_new_data | (known is not None)
    objective: Any = problem.objective
    n_evals, last_iteration = before.n_evals, before.n_iter + iterations
    if known is not None:
        value = jnp.asarray(known[0]).astype(old.point.value.dtype)
        objective = _WithKnownPoint(objective, Point(problem.x0, value, known[1], old.point.aux))
        n_evals -= _is_same(x, problem.x0).astype(jnp.int32)

    def is_still_finished(now: Snapshot) -> Array:
        """Whether the first evaluation has shown that a finished solve's problem is unchanged."""
        is_same = jnp.stack(list(map(_is_same, now.point.evaluations, old.point.evaluations))).all()
        return before.done & is_same_point & is_same & (now.progress.n_evals == n_evals + 1)

    def has_stepped(run: Run) -> Array:
        is_busy = run.verification.is_active | (run.search.is_start & ~run.search.ended)
        return (~is_busy & (run.progress.n_iter >= last_iteration)) | is_still_finished(run.visible)

    # An infinite value marks the point as not yet evaluated.
    point = dataclasses.replace(
        old.point, x=x, value=where(is_same_point, old.point.value, jnp.inf)
    )
    status = where(must_evaluate, algorithm.rule.first_status(), before.status)
    run = Run.at(algorithm, old.with_point(point).with_progress(status=status, n_evals=n_evals))
    purpose = where(must_evaluate, run.search.purpose, Purpose.STEP.value)
    run = run._replace(
        search=dataclasses.replace(run.search, purpose=purpose, ended=~must_evaluate)
    )
    limited = dataclasses.replace(algorithm, limits=algorithm.limits.for_one_step(n_evals))
    inner = dataclasses.replace(
        problem, objective=objective, algorithm=limited, observer=Observer()
    )
    new = iterate(inner, Carry(run, None), has_stepped, last_iteration=last_iteration).run.visible

    status, n_evals = select(
        is_still_finished(new),
        (before.status, before.n_evals),
        (new.progress.status, new.progress.n_evals),
    )
    new = new.with_progress(status=status, n_evals=n_evals)
    return new.with_progress(
        status=problem.observer.observe_one(algorithm, None, old, new)[0]
    ), None
