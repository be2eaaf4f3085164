"""The loops for one problem: searches within iterations, or one evaluation a trip."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._control import reversible_loop, varying_like
from jqn._loops.conclusion import conclude
from jqn._loops.probe import probe
from jqn._loops.problem import Problem
from jqn._loops.search import Search, begin
from jqn._state import State
from jqn._tree import select

# (record, state before, state after) -> record
Observe = Callable[[Any, State, State], Any]


def trip(problem: Problem, state: State, search: Search) -> tuple[State, Search]:
    """One evaluation and all that follows from it, with no branch: what batches run."""
    search = search._replace(trials=probe(problem, state, search))
    state = conclude(problem, state, search)
    return state, select(search.trials.ended, begin(problem, state), search)


def iterate(
    problem: Problem,
    state: State,
    evaluate_first: Array | bool,
    until: Callable[[State], Array],
    record: Any,
    observe: Observe,
    most_evaluations: int,
) -> tuple[State, Any]:
    """Run searches until the solve is done or `until(state)` holds.

    `most_evaluations` bounds the loop of a reversible problem; the other loop has no need of it.
    """

    def unfinished(carry: tuple[State, Any, Any]) -> Array:
        return ~(carry[0].done | until(carry[0]))

    def one_trip(carry: tuple[State, Search, Any]) -> tuple[State, Search, Any]:
        before, search, record = carry
        state, search = trip(problem, before, search)
        return state, search, observe(record, before, state)

    def one_search(carry: tuple[State, tuple, Any]) -> tuple[State, tuple, Any]:
        # The first trial overwrites `best`, so the last search's saves clearing new vectors.
        before, (afresh, best), record = carry
        course, trials = begin(problem, before, afresh)
        trials = lax.while_loop(
            lambda trials: ~trials.ended,
            lambda trials: probe(problem, before, Search(course, trials)),
            varying_like(dataclasses.replace(trials, best=best), before),
        )
        state = conclude(problem, before, Search(course, trials))
        return state, (jnp.zeros_like(afresh), trials.best), observe(record, before, state)

    if problem.reversible:
        carry = varying_like(
            (state, begin(problem, state, evaluate_first), record), (problem, state)
        )
        state, _, record = reversible_loop(unfinished, one_trip, carry, most_evaluations)
    else:
        first = jnp.asarray(evaluate_first), state.point
        start = varying_like((state, first, record), (problem, state))
        state, _, record = lax.while_loop(unfinished, one_search, start)
    return state, record
