"""One iteration at a time, for a loop that the user writes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.tree import pytree, select
from jqn._methods.search import STEP
from jqn._solve.advance import Carry, iterate
from jqn._solve.observer import Observer
from jqn._solve.problem import Problem
from jqn._solve.run import Run
from jqn._storage.state import State


def _same(a: Array, b: Array) -> Array:
    return jnp.all((a == b) | (jnp.isnan(a) & jnp.isnan(b)))


@pytree
class _Foretold:
    """An objective that is not evaluated again where the caller has evaluated it."""

    objective: Any
    known: Point

    def evaluate(self, x: Array) -> Point:
        known = _same(x, self.known.x)
        return lax.cond(known, lambda: self.known, lambda: self.objective.evaluate(x))

    def hessian(self, x: Array) -> Array:
        return self.objective.hessian(x)


def step(
    problem: Problem, old: State, iterations: Array, new_data: Array, known: tuple | None
) -> State:
    """Take 0 or 1 `iterations` from `problem.x0`, where the value and gradient may be `known`."""
    method, observer = problem.method, problem.observer
    x = method.region.enter(problem.x0)
    same_point = _same(x, old.point.x)
    afresh = ~same_point | new_data | (known is not None)
    objective: Any = problem.objective
    n_evals = old.n_evals
    if known is not None:
        value = jnp.asarray(known[0]).astype(old.fun.dtype)
        objective = _Foretold(objective, Point(problem.x0, value, known[1], old.aux))
        n_evals -= _same(x, problem.x0).astype(jnp.int32)

    def is_old_news(state: State) -> Array:
        same = jnp.stack(list(map(_same, state.point.evaluations, old.point.evaluations))).all()
        return old.done & same_point & same & (state.n_evals == n_evals + 1)

    def until(run: Run) -> Array:
        is_starting = run.search.is_start & ~run.search.ended
        has_stepped = ~run.is_test & ~is_starting & (run.state.n_iter >= last)
        return has_stepped | is_old_news(run.shown)

    # An infinite value marks the point as unseen.
    point = dataclasses.replace(old.point, x=x, value=where(same_point, old.fun, jnp.inf))
    status, last = where(afresh, method.first_status(), old.status), old.n_iter + iterations
    run = Run.at(method, dataclasses.replace(old, point=point, status=status, n_evals=n_evals))
    purpose = where(afresh, run.search.purpose, STEP)
    run = run._replace(search=dataclasses.replace(run.search, purpose=purpose, ended=~afresh))
    method = dataclasses.replace(method, limits=method.limits.for_one_step(n_evals))
    unobserved = dataclasses.replace(
        problem, objective=objective, method=method, observer=Observer()
    )
    state = iterate(unobserved, Carry(run, None), until, last_iteration=last).run.shown
    status, spent = select(
        is_old_news(state), (old.status, old.n_evals), (state.status, state.n_evals)
    )
    state = dataclasses.replace(state, status=status, n_evals=spent)
    return dataclasses.replace(
        state, status=observer.observe_one(method.region, None, old, state)[0]
    )
