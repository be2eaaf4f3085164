"""A call of a method's `run`, from the user's arguments to the result."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, arrays_of, fixed_of, with_fixed
from jqn._base.status import Status
from jqn._base.tree import PyTree
from jqn._derivatives.linear_solve import LinearSolver
from jqn._interface import diagnosis, plain_calls, programs
from jqn._interface.options import LARGEST_COUNT, checked_args, with_budgets
from jqn._interface.padding import layout_for_devices
from jqn._interface.problems import strongly_typed
from jqn._interface.result import Result
from jqn._interface.sharding import automatically_sharded
from jqn._interface.solver import Solver
from jqn._solve import advance
from jqn._solve.advance import Carry
from jqn._solve.observer import finish_trace
from jqn._solve.problem import Problem
from jqn._solve.progress_bar import Bar
from jqn._storage.conversion import saved_curvature
from jqn._storage.migration import adopted
from jqn._storage.state import State
from jqn._xla.compiling import LIGHT_WORK, Setting, eagerly, transformable
from jqn._xla.mesh import setting_of
from jqn._xla.numpy_copies import fresh_copies

# A plain call returns to Python this often, so that Ctrl-C and callbacks get their turn.
_SLICE_SECONDS = 0.1
# So many evaluations of a small problem end well within that time.
_FIRST_LIGHT_SLICE = 1000
# A short slice says little about how long an evaluation takes, so the next is at most this much
# longer.
_SLICE_GROWTH = 32


@fresh_copies()
def solve(solver: Solver, x0: PyTree, args: tuple) -> Result:
    task, layout, args = solver._task, Layout.of(arrays_of(x0), "x0"), checked_args(args)
    options, start = with_budgets(task.options, layout.size), strongly_typed(x0)
    if task.can_shard:
        layout = layout_for_devices(layout, start)
    setting = setting_of((start, options["warm_start"], args))
    problem, setting = task.problem(layout, x0, args, options, setting)
    warm = adopted(options["warm_start"], problem.algorithm)
    if setting is not Setting.EAGER:
        linear: Any = LinearSolver(options["linear_tol"], options["linear_solver"])
        if options["derivative"] == "unrolled":
            most = int(options["max_evals"])
            problem, linear = dataclasses.replace(problem, most_evaluations=most), None
        program = transformable(automatically_sharded(programs.run), problem, setting)
        result = program(problem, start, warm, linear)
        return dataclasses.replace(result, x=with_fixed(result.x, fixed_of(x0)))

    with jax.debug_nans(False):  # The solver makes NaN on purpose.
        result = _in_time_slices(problem, start, warm)
    diagnosis.repeat_if_nan_is_wanted(result.state, lambda: solve(solver, x0, args))
    result = dataclasses.replace(result, x=with_fixed(result.x, fixed_of(x0)))
    if diagnosis.is_due(result.state):
        as_written = task.problem(layout, x0, args, options, Setting.STAGED)[0]
        cause = diagnosis.of_problem(as_written, result.state, list(task.functions or ()))
        object.__setattr__(result, "_cause", cause)
    return result


def _in_time_slices(problem: Problem, x0: PyTree, warm: State | None) -> Result:
    """A solve that no transformation surrounds."""
    observer, work = problem.observer, plain_calls.work(problem)
    compiled = plain_calls.without_host_calls(problem)
    carry = eagerly(_first_carry, compiled, work)(compiled, x0, warm)
    time_slice = eagerly(_time_slice, compiled, work, donated=(1,))
    if work > LIGHT_WORK:  # The data moves to the device once, and not for each slice.
        compiled = jax.device_put(compiled)
    length = _FIRST_LIGHT_SLICE if work <= LIGHT_WORK else 1
    n_evals, n_iter, done, must_stop = 0, 0, False, False
    with Bar(None) as bar:
        while must_stop or not done:
            began, old_n_evals, old_n_iter = time.perf_counter(), n_evals, n_iter
            last_iteration = n_iter + 1 if observer.callback else LARGEST_COUNT
            limits = min(n_evals + length, LARGEST_COUNT), last_iteration, must_stop
            with plain_calls.passing_on_interrupts():
                carry, counts, result = time_slice(compiled, carry, np.array(limits, np.int32))
                n_evals, n_iter, done = np.asarray(counts).tolist()
            fitting = (n_evals - old_n_evals) * _SLICE_SECONDS / (time.perf_counter() - began)
            length = max(1, min(int(fitting), _SLICE_GROWTH * length))
            if observer.progress:
                bar.show(False, n_iter, False, result.fun)
            must_stop = n_iter > old_n_iter and plain_calls.callback_stops(problem, result.state)

    state, trace = (
        dataclasses.replace(result.state, curvature=saved_curvature(carry.run.state)),
        None,
    )
    if carry.trace is not None:
        trace = eagerly(_only_trace, state, work)(carry.trace, state)
    preconditioner = jax.tree.map(jnp.array, problem.algorithm.method.preconditioner())
    return dataclasses.replace(result, state=state, trace=trace, _preconditioner=preconditioner)


def _first_carry(problem: Problem, x0: PyTree, warm: State | None) -> Carry:
    return Carry.first(programs.placed(problem, x0, warm))


def _time_slice(problem: Problem, carry: Carry, limits: Array) -> tuple[Carry, Array, Result]:
    """Iterate until either limit is reached. The integers come in one array, which is faster.

    It also returns the counts so far, and a result that lacks the model, as returning that twice
    would copy it.
    """
    last_evaluation, last_iteration, must_stop = limits
    status = jnp.where(must_stop > 0, Status.STOPPED.value, carry.run.progress.status)
    run, trace = advance.iterate(
        problem,
        Carry(carry.run.with_status(status), carry.trace),
        until=lambda run: run.visible.progress.n_iter >= last_iteration,
        last_evaluation=last_evaluation,
    )
    result = programs.result_of(problem.algorithm, run.visible, None)
    counts = jnp.stack([run.n_evals, result.n_iter, run.progress.done.astype(jnp.int32)])
    state = dataclasses.replace(result.state, curvature=None)
    return Carry(run, trace), counts, dataclasses.replace(result, state=state, _preconditioner=None)


def _only_trace(traces: Any, state: State) -> Any:
    return finish_trace(jax.tree.map(lambda column: column[0], traces), state.n_iter, state.layout)
