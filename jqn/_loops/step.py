"""One iteration at a time, for a loop that the user writes."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jqn._loops.conclusion import conclude
from jqn._loops.observer import Observer
from jqn._loops.problem import Problem
from jqn._loops.search import ACCEPTED, FAILED, Search, begin_afresh
from jqn._loops.single import iterate
from jqn._point import Point
from jqn._state import State
from jqn._status import Status
from jqn._stopping.rule import first_that_holds
from jqn._tree import pytree, select, static

# Covers a failed search and an audit, or a trust region that shrinks to nothing.
_MOST_EVALUATIONS = 512


def _same(a: Array, b: Array) -> Array:
    return jnp.all((a == b) | (jnp.isnan(a) & jnp.isnan(b)))


@pytree
class Step:
    problem: Problem
    state: State
    x: Array
    known: tuple[Array, Array] | None  # the value and gradient at x, if the caller has them
    observer: Observer
    has_args: bool = static()

    def run(self) -> State:
        problem, old = dataclasses.replace(self.problem, resumed=True), self.state
        region = problem.method.region
        x = region.enter(self.x)
        same_point = _same(x, old.point.x)
        afresh = ~same_point | self.has_args | (self.known is not None)

        def is_old_news(state: State) -> Array:
            same = _same(state.point.value, old.point.value) & _same(
                state.point.grad, old.point.grad
            )
            return old.done & same_point & same & (state.n_iter == old.n_iter)

        # An infinite value marks the point as unseen.
        value = jnp.where(same_point, old.point.value, jnp.inf)
        reopened = first_that_holds([(~region.is_valid(), Status.INVALID_OPTION)])
        state = dataclasses.replace(
            old,
            point=dataclasses.replace(old.point, x=x, value=value),
            status=jnp.where(afresh, reopened, old.status),
        )
        if self.known is not None:
            state, afresh = _told(problem, state, *self.known), jnp.asarray(False)

        def until(state: State) -> Array:
            looked = ~afresh | (state.n_evals > old.n_evals)
            return (state.n_iter > old.n_iter) | (looked & is_old_news(state))

        observe = functools.partial(self.observer.observe_one, region)
        state, _ = iterate(problem, state, afresh, until, None, observe, _MOST_EVALUATIONS)
        status, n_evals = select(
            is_old_news(state) & (state.n_evals <= old.n_evals + 1),
            (old.status, old.n_evals),
            (state.status, state.n_evals),
        )
        return dataclasses.replace(state, status=status, n_evals=n_evals)


def _told(problem: Problem, state: State, value: Array, grad: Array) -> State:
    """The state as if it had just evaluated `f` and found `value` and `grad`."""
    finite = jnp.isfinite(value) & jnp.isfinite(grad).all()
    course, trials = begin_afresh(problem, state)
    trials = dataclasses.replace(
        trials,
        best=Point(state.point.x, value, grad, state.point.aux),
        outcome=jnp.where(finite, jnp.int32(ACCEPTED), FAILED),
    )
    return conclude(problem, state, Search(course, trials))
