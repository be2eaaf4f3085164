"""Calls that no transformation surrounds. The host drives them, and small ones compile quickly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqn._backend import kernel
from jqn._backend.compiling import LIGHT_WORK, eagerly
from jqn._base.layout import Layout
from jqn._base.status import Status
from jqn._base.tree import PyTree
from jqn._boundary import programs
from jqn._boundary.result import Result
from jqn._drivers import host
from jqn._drivers.observer import Observer, finish_trace, hear, iterate_of
from jqn._drivers.problem import Problem
from jqn._drivers.run import Run
from jqn._iteration.method import Method
from jqn._iteration.state import State

# So many evaluations of light work end well within a spell.
_FIRST_LIGHT_SPELL = 1000


def model_work(method: Method, layout: Layout) -> float:
    """An iteration passes twice over the matrix, or over both buffers."""
    history = getattr(method.model, "history", None)
    return 2 * layout.size * (layout.size if history is None else 2 * history)


def _work(problem: Problem) -> float:
    return problem.objective.work(problem.layout.size) + model_work(problem.method, problem.layout)


def _unheard(problem: Problem) -> Problem:
    """The problem without what the host sees to, which need not be compiled."""
    observer = Observer(problem.observer.rows, problem.observer.with_x)
    problem = dataclasses.replace(problem, observer=observer, lanes="auto", most_evaluations=0)
    # A Jacobian holds matrix products as a rule, and one kernel compiles in half the time.
    has_jacobian = any(function.has_rows for function in problem.objective.functions)
    may_fit = kernel.is_available() and _work(problem) <= LIGHT_WORK
    return problem.for_kernel() if has_jacobian and may_fit else problem


def _iterate(run: Run) -> Any:
    return iterate_of(run.shown)


def _stops(callback: Callable, run: Run) -> bool:
    return hear(callback, eagerly(_iterate, run, 0)(run))


def run(problem: Problem, x0: PyTree, warm: State | None) -> Result:
    callback, load = problem.observer.callback, _work(problem)
    unheard = _unheard(problem)
    carry = eagerly(programs.start, unheard, load)(unheard, x0, warm)
    # The data moves to the device once, and not for each spell.
    placed = unheard if load <= LIGHT_WORK else jax.device_put(unheard)
    advance = eagerly(programs.spell, unheard, load, donated=(1,))
    carry, result = host.drive(
        lambda carry, orders: advance(placed, carry, orders),
        carry,
        _FIRST_LIGHT_SPELL if load <= LIGHT_WORK else 1,
        None if callback is None else lambda carry: _stops(callback.value, carry.run),
        problem.observer.progress,
    )
    state, trace = carry.run.state, carry.trace
    if trace is not None:
        trace = eagerly(_only_trace, state, load)(trace, state)
    preconditioner = jax.tree.map(jax.numpy.array, problem.method.model.preconditioner())
    return dataclasses.replace(result, state=state, trace=trace, _preconditioner=preconditioner)


def _only_trace(traces: Any, state: State) -> Any:
    return finish_trace(jax.tree.map(lambda column: column[0], traces), state)


def init(problem: Problem, params: PyTree, warm: State | None) -> State:
    """A step of no iterations, so that the iteration is compiled once."""
    unheard = _unheard(problem)
    state = eagerly(programs.start, unheard, _work(problem))(unheard, params, warm).run.state
    return step(problem, params, state, np.int32(0), np.True_, None)[0]


def step(problem: Problem, params: PyTree, old: State, *rest: Any) -> tuple[State, PyTree]:
    unheard, callback = _unheard(problem), problem.observer.callback
    state, params = eagerly(programs.step, unheard, _work(problem))(unheard, params, old, *rest)
    # Waiting keeps NumPy inputs unchanged, and callbacks in `f` alive, while they are in use.
    state.status.block_until_ready()
    if (
        callback is not None
        and state.n_iter > old.n_iter
        and _stops(callback.value, Run(state, None, None))
    ):
        state = dataclasses.replace(state, status=jax.numpy.int32(Status.STOPPED.value))
    return state, params
