"""The compiled loops for one problem: trials within searches, or one evaluation a trip."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.points import Point
from jqn._base.status import Status
from jqn._base.tree import is_inexact, select
from jqn._methods.exact_hessian import Exact, definite_inverse
from jqn._methods.quasi_newton.deferred import DenseInverse
from jqn._methods.search import NEW, RESTART, Search
from jqn._solve.observer import Trace
from jqn._solve.problem import Problem
from jqn._solve.run import Run
from jqn._storage.state import State
from jqn._xla.control import reversible_loop, varying_like


class Carry(NamedTuple):
    run: Run
    trace: Trace | None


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
    return method.tell(state, search, _evaluate(problem, method.ask(state, search)))


def _to_its_end(problem: Problem, state: State, search: Search) -> Search:
    trial = functools.partial(_try, problem, state)
    if problem.method.tries_once:
        return trial(search)
    search = lax.while_loop(lambda search: ~search.ended, trial, varying_like(search, state))
    return dataclasses.replace(search, ended=jnp.asarray(True))


def _after_trials(problem: Problem, before: Run, last_iteration: Array | None = None) -> Run:
    """All that follows the trials, with the Hessian at a new point for a model that asks for it."""
    method, search = problem.method, before.search
    run = before.concluded(method)
    if isinstance(method.model, Exact):
        is_given = (
            (search.purpose == NEW) & (run.state.n_iter == 0) & (method.model.first is not None)
        )
        arrived = search.went_down | (search.is_start & (search.purpose != RESTART) & ~is_given)

        def inverse(old: DenseInverse) -> DenseInverse:
            hessian = problem.objective.hessian(run.state.point.x)
            return DenseInverse(definite_inverse(hessian), old.blank)

        wanted = arrived & search.is_due & ~before.state.done & ~before.is_test
        curvature = method.control.when(wanted, inverse, run.state.curvature)
        run = run._replace(state=dataclasses.replace(run.state, curvature=curvature))
    return run.aimed(method, last_iteration)


def trip(problem: Problem, run: Run, last_iteration: Array | None = None) -> Run:
    """One evaluation and all that follows from it, with no inner loop: what batches run."""
    search = _try(problem, run.state, run.search)
    if last_iteration is not None:  # A step may begin with a search that is spent.
        search = select(run.search.ended, run.search, search)
    after = _after_trials(problem, run._replace(search=search), last_iteration)
    return after.judged(problem.method, ~run.state.done)


def start(problem: Problem) -> Carry:
    state = problem.first_state()
    return Carry(Run.at(problem.method, state), problem.observer.blank_trace(state, 1))


def iterate(
    problem: Problem,
    carry: Carry,
    until: Callable[[Run], Array] | None = None,
    last_evaluation: Array | None = None,
    last_iteration: Array | None = None,
) -> Carry:
    """Go on to the end, or `until` holds between two searches, or to the `last_evaluation`.

    After the `last_iteration` no search is opened.
    """
    method = problem.method

    def may_evaluate(state: State, search: Search) -> Array:
        if last_evaluation is None:
            return ~state.done
        return ~state.done & (state.n_evals + search.count < last_evaluation)

    def unfinished(carry: Carry) -> Array:
        going = may_evaluate(carry.run.state, carry.run.search)
        return going if until is None else going & ~until(carry.run)

    def observed(carry: Carry, run: Run) -> Carry:
        if not problem.observer.is_on:
            return Carry(run, None)
        states = carry.run.shown, run.shown
        status, trace = problem.observer.observe_one(method.region, carry.trace, *states)
        return Carry(run.with_status(status), trace)

    def one_trip(carry: Carry) -> Carry:
        return observed(carry, trip(problem, carry.run, last_iteration))

    def one_search(run: Run) -> Run:
        search = lax.while_loop(
            lambda search: ~search.ended & may_evaluate(run.state, search),
            lambda search: _try(problem, run.state, search),
            varying_like(run.search, run.state),
        )
        return _after_trials(problem, run._replace(search=search), last_iteration)

    def one_iteration(carry: Carry) -> Carry:
        return observed(carry, one_search(carry.run).judged(method, jnp.asarray(True)))

    def one_descent(carry: Carry) -> Carry:
        """A descent runs to its end, and a test for one search, with no leg in the loop."""

        def go_on(descent: tuple) -> tuple:
            # What is known here is said in constants, which spares the loop their masks.
            state = dataclasses.replace(descent[0], status=jnp.int32(Status.RUNNING.value))
            search = _to_its_end(problem, state, descent[1].untried())
            state, search, _ = _after_trials(problem, Run(state, search, carry.run.leg))
            return varying_like((state, search, ~(state.done | carry.run.is_test)), descent)

        first = varying_like((*carry.run[:2], jnp.asarray(True)), carry)
        state, search, _ = lax.while_loop(lambda descent: descent[2], go_on, first)
        return Carry(Run(state, search, carry.run.leg).judged(method), None)

    carry = varying_like(carry, (problem, carry))
    if method.reversible:
        return reversible_loop(unfinished, one_trip, carry, problem.most_evaluations)
    is_watched = problem.observer.is_on or until is not None or last_evaluation is not None
    body = one_iteration if is_watched else one_descent
    return lax.while_loop(unfinished, lambda carry: varying_like(body(carry), carry), carry)


def solve_one(problem: Problem) -> tuple[State, Trace | None]:
    run, trace = iterate(problem, start(problem))
    return run.shown, jax.tree.map(lambda column: column[0], trace)
