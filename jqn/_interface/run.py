"""Calls that no transformation surrounds. Small ones compile quickly, and Python runs the loop in
short spells, so that Ctrl-C and callbacks get their turn."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout
from jqn._base.status import Status
from jqn._base.tree import PyTree, select
from jqn._interface import programs
from jqn._interface.result import Result
from jqn._methods.method import Method
from jqn._solve import advance as loop
from jqn._solve.advance import Carry
from jqn._solve.observer import Iterate, Observer, finish_trace, hear, iterate_of
from jqn._solve.problem import Problem
from jqn._solve.progress_bar import Bar
from jqn._solve.run import Run
from jqn._storage.state import State
from jqn._xla import kernel
from jqn._xla.compiling import LIGHT_WORK, eagerly

_SPELL_SECONDS = 0.1
_FIRST_LIGHT_SPELL = 1000  # So many evaluations of light work end well within a spell.
_GROWTH = 32  # A short spell says little about how long an evaluation takes.
# An entry of a dense matrix counts for more: unoptimised code takes 30 times as long to update it.
_DENSE_WEIGHT = 12
_NO_LIMIT = np.iinfo(np.int32).max


def model_work(method: Method, layout: Layout) -> float:
    """An iteration passes twice over both buffers, or reads and rewrites the matrix."""
    history = getattr(method.model, "history", None)
    return layout.size * (_DENSE_WEIGHT * layout.size if history is None else 4 * history)


def _work(problem: Problem) -> float:
    return problem.objective.work(problem.layout.size) + model_work(problem.method, problem.layout)


def _unheard(problem: Problem) -> Problem:
    """The problem without what the host sees to, which need not be compiled."""
    observer = Observer(problem.observer.rows, problem.observer.with_x)
    problem = dataclasses.replace(problem, observer=observer, lanes="auto", most_evaluations=0)
    # A Jacobian holds matrix products as a rule, and one kernel compiles in half the time.
    has_jacobian = problem.objective.has_jacobian
    may_fit = kernel.is_available() and _work(problem) <= LIGHT_WORK
    return problem.for_kernel() if has_jacobian and may_fit else problem


def _start(problem: Problem, x0: PyTree, warm: State | None) -> Carry:
    return loop.start(programs.placed(problem, x0, warm))


def _spell(problem: Problem, carry: Carry, orders: Array) -> tuple[Carry, Array, Result]:
    """Follow `orders`: the most evaluations and iterations in all, and whether to stop instead.

    It also returns the counts so far and whether the solve is done, and a result that lacks the
    state: returning that twice would copy it.
    """
    status = jnp.where(orders[2] > 0, Status.STOPPED.value, carry.run.state.status)
    carry = Carry(carry.run.with_status(status), carry.trace)
    run, trace = loop.iterate(problem, carry, lambda run: run.shown.n_iter >= orders[1], orders[0])
    state = run.shown
    tally = jnp.stack(
        [state.n_evals + run.search.count, state.n_iter, state.done.astype(jnp.int32)]
    )
    result: Any = programs.result_of(problem.method, state, None)
    result = dataclasses.replace(result, state=None, _preconditioner=None)
    return Carry(select(state.done, run.finished, run), trace), tally, result


@contextlib.contextmanager
def _passing_on_interrupts() -> Iterator[None]:
    """Ctrl-C may strike in a callback inside `f`, which JAX reports as a failure of its own."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def run(problem: Problem, x0: PyTree, warm: State | None) -> Result:
    callback, load, unheard = problem.observer.callback, _work(problem), _unheard(problem)
    carry = eagerly(_start, unheard, load)(unheard, x0, warm)
    # The data moves to the device once, and not for each spell.
    placed = unheard if load <= LIGHT_WORK else jax.device_put(unheard)
    spell = eagerly(_spell, unheard, load, donated=(1,))
    length = _FIRST_LIGHT_SPELL if load <= LIGHT_WORK else 1
    spent, n_iter, done, stop = 0, 0, False, False
    with Bar(None) as bar:
        while stop or not done:
            began, before = time.perf_counter(), (spent, n_iter)
            limits = min(spent + length, _NO_LIMIT), n_iter + 1 if callback else _NO_LIMIT
            with _passing_on_interrupts():
                carry, tally, result = spell(placed, carry, np.array([*limits, stop], np.int32))
                spent, n_iter, done = np.asarray(tally).tolist()
            fitting = (spent - before[0]) * _SPELL_SECONDS / (time.perf_counter() - began)
            length = max(1, min(int(fitting), _GROWTH * length))
            if problem.observer.progress:
                bar.show(False, n_iter, False, result.fun)
            stop = callback is not None and n_iter > before[1] and _stops(callback.value, carry.run)

    state, trace = carry.run.state, carry.trace
    if trace is not None:
        trace = eagerly(_only_trace, state, load)(trace, state)
    preconditioner = jax.tree.map(jnp.array, problem.method.model.preconditioner())
    return dataclasses.replace(result, state=state, trace=trace, _preconditioner=preconditioner)


def _iterate(now: Run | State) -> Iterate:
    return iterate_of(now.shown if isinstance(now, Run) else now)


def _stops(callback: Callable, now: Run | State) -> bool:
    return hear(callback, eagerly(_iterate, now, 0)(now))


def _only_trace(traces: Any, state: State) -> Any:
    return finish_trace(jax.tree.map(lambda column: column[0], traces), state)


def init(problem: Problem, params: PyTree, warm: State | None) -> State:
    """A step of no iterations, so that the iteration is compiled once."""
    unheard = _unheard(problem)
    state = eagerly(_start, unheard, _work(problem))(unheard, params, warm).run.state
    return step(problem, params, state, np.int32(0), np.True_, None)[0]


def step(problem: Problem, params: PyTree, old: State, *rest: Any) -> tuple[State, PyTree]:
    unheard, callback = _unheard(problem), problem.observer.callback
    state, params = eagerly(programs.step, unheard, _work(problem))(unheard, params, old, *rest)
    # Waiting keeps NumPy inputs unchanged, and callbacks in `f` alive, while they are in use.
    state.status.block_until_ready()
    if callback is not None and state.n_iter > old.n_iter and _stops(callback.value, state):
        state = dataclasses.replace(state, status=jnp.int32(Status.STOPPED.value))
    return state, params
