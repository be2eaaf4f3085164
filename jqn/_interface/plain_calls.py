"""What `run`, `init` and `step` share when no transformation surrounds them.

Such a call is compiled with no more effort than its work merits, and Python itself calls the
callback and draws the progress bar.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.status import Status
from jqn._base.tree import PyTree
from jqn._interface import programs
from jqn._solve.observer import Iterate, Observer, call_back, iterate_of
from jqn._solve.problem import Problem
from jqn._storage.conversion import to_snapshot
from jqn._storage.state import State
from jqn._xla import kernel
from jqn._xla.compiling import eagerly, is_light


def work(problem: Problem) -> float:
    """Roughly how many numbers an iteration touches."""
    n = problem.layout.size
    return problem.objective.work(n) + problem.algorithm.method.work(n)


def without_host_calls(problem: Problem, work: float) -> Problem:
    """The part of the problem that must be compiled."""
    observer = Observer(problem.observer.rows, problem.observer.with_x)
    problem = dataclasses.replace(problem, observer=observer, lanes="auto", most_evaluations=0)
    # A Jacobian holds matrix products as a rule, and one kernel compiles in half the time.
    may_fit = kernel.is_available() and is_light(work)
    return problem.for_kernel() if problem.objective.has_jacobian and may_fit else problem


@contextlib.contextmanager
def passing_on_interrupts() -> Iterator[None]:
    """Ctrl-C may strike in a callback inside `f`, which JAX reports as a failure of its own."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def _iterate(state: State) -> Iterate:
    return iterate_of(to_snapshot(state), state.layout)


def callback_stops(problem: Problem, state: State) -> bool:
    """Call the callback, if there is one, and say whether it stops the solve."""
    callback = problem.observer.callback
    return callback is not None and call_back(callback.value, eagerly(_iterate, state, 0)(state))


def init(problem: Problem, params: PyTree, warm: State | None) -> State:
    """It is a step of no iterations, so that `init` and `step` share their program."""
    compiled = without_host_calls(problem, load := work(problem))
    state = eagerly(programs.first_state, compiled, load)(compiled, params, warm)
    return step(problem, params, state, np.int32(0), np.True_, None)[0]


def step(problem: Problem, params: PyTree, old: State, *rest: Any) -> tuple[State, PyTree]:
    compiled = without_host_calls(problem, load := work(problem))
    state, params = eagerly(programs.step, compiled, load)(compiled, params, old, *rest)
    # Waiting keeps NumPy inputs unchanged, and callbacks in `f` alive, while they are in use.
    state.status.block_until_ready()
    if problem.observer.callback and state.n_iter > old.n_iter and callback_stops(problem, state):
        state = dataclasses.replace(state, status=jnp.int32(Status.STOPPED.value))
    return state, params
