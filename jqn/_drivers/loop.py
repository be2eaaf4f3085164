"""The compiled loops for one problem: trials within searches, or one evaluation a trip."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import reversible_loop, varying_like
from jqn._base.point import Point
from jqn._base.tree import is_inexact
from jqn._curvature.dense import DenseInverse
from jqn._curvature.exact import Exact, definite_inverse
from jqn._drivers.observer import Trace
from jqn._drivers.problem import Problem
from jqn._iteration.iteration import aim, ask, conclude, tell
from jqn._iteration.search import Search
from jqn._iteration.state import State

Carry = tuple[State, Search, Trace | None]
Test = Callable[[State, Search], Array]


def _evaluate(problem: Problem, x: Array) -> Point:
    objective = problem.objective
    if not problem.method.reversible:
        return objective.evaluate(x)

    # A discarded trial gets a zero cotangent, but zero times the NaN in its Jacobian is NaN.
    point = lax.stop_gradient(objective).evaluate(lax.stop_gradient(x))
    finite = jnp.isfinite(point.value) & jnp.isfinite(point.grad).all()

    def shield(leaf: Any) -> Any:
        return jnp.where(finite, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    objective, x = jax.tree.map(shield, (objective, x))
    return jax.tree.map(shield, objective.evaluate(x))


def _try(problem: Problem, state: State, search: Search) -> Search:
    method = problem.method
    return tell(method, state, search, _evaluate(problem, ask(method, state, search)))


def _conclude(problem: Problem, before: State, search: Search) -> tuple[State, Search]:
    """`conclude`, and the Hessian at a new point for a model that asks for it."""
    method = problem.method
    state, search = conclude(method, before, search)
    if not isinstance(method.model, Exact):
        return state, search
    stepped = state.n_iter > before.n_iter
    started = (state.n_evals > before.n_evals) & search.was_start
    wanted = stepped | (started & ((state.n_iter > 0) | (method.model.first is None)))

    def inverse(old: DenseInverse) -> DenseInverse:
        return DenseInverse(definite_inverse(problem.objective.hessian(state.point.x)), old.blank)

    curvature = method.flow.when(wanted, inverse, state.curvature)
    return dataclasses.replace(state, curvature=curvature), search


def trip(problem: Problem, state: State, search: Search) -> tuple[State, Search]:
    """One evaluation and all that follows from it, with no branch: what batches run."""
    search = aim(problem.method, state, search)
    return _conclude(problem, state, _try(problem, state, search))


def start(problem: Problem) -> Carry:
    state = problem.first_state()
    return state, Search.at_start(problem.method, state), problem.observer.blank_trace(state, 1)


def iterate(
    problem: Problem, carry: Carry, until: Test | None = None, pause: Test | None = None
) -> Carry:
    """Go on to the end, or `until` holds between two searches, or `pause` between two trials."""
    method = problem.method

    def holds(test: Test | None, state: State, search: Search) -> Array:
        return jnp.asarray(False) if test is None else test(state, search)

    def unfinished(carry: Carry) -> Array:
        return ~(carry[0].done | holds(until, *carry[:2]) | holds(pause, *carry[:2]))

    def observed(carry: Carry, state: State, search: Search) -> Carry:
        state, trace = problem.observer.observe_one(method.region, carry[2], carry[0], state)
        return state, search, trace

    def one_trip(carry: Carry) -> Carry:
        return observed(carry, *trip(problem, *carry[:2]))

    def one_search(carry: Carry) -> Carry:
        state = carry[0]
        search = lax.while_loop(
            lambda search: ~(search.ended | holds(pause, state, search)),
            lambda search: _try(problem, state, search),
            varying_like(aim(method, *carry[:2]), state),
        )
        return observed(carry, *_conclude(problem, state, search))

    carry = varying_like(carry, (problem, carry))
    if method.reversible:
        return reversible_loop(unfinished, one_trip, carry, problem.most_evaluations)
    return lax.while_loop(unfinished, one_search, carry)


def solve_one(problem: Problem) -> tuple[State, Trace | None]:
    state, _, trace = iterate(problem, start(problem))
    return state, jax.tree.map(lambda column: column[0], trace)
