"""A call of a method's `run`, from the user's arguments to the result."""

import dataclasses
from typing import Any

import jax

from jqn._base.layout import Layout, arrays_of, static_of, with_static
from jqn._base.tree import PyTree
from jqn._derivatives.linear_solve import LinearSolver
from jqn._interface import diagnosis, plain_run, programs
from jqn._interface.options import checked_args, with_budgets
from jqn._interface.padding import layout_for_devices
from jqn._interface.problems import Use, strongly_typed
from jqn._interface.result import Result
from jqn._interface.sharding import automatically_sharded
from jqn._interface.solver import Solver
from jqn._storage.migration import adopted
from jqn._xla.compiling import Setting, transformable
from jqn._xla.mesh import setting_of
from jqn._xla.numpy_copies import fresh_copies


@fresh_copies()
def solve(solver: Solver, x0: PyTree, args: tuple) -> Result:
    task, layout, args = solver._task, Layout.of(arrays_of(x0), "x0"), checked_args(args)
    options, start = with_budgets(task.options, layout.size), strongly_typed(x0)
    if task.can_shard:
        layout = layout_for_devices(layout, start)
    setting = setting_of((start, options["warm_start"], args))
    use = Use(state=options["warm_start"], is_unrolled=options["derivative"] == "unrolled")
    problem, setting = task.problem(layout, x0, args, options, setting, use)
    warm = adopted(options["warm_start"], problem.algorithm)
    if setting is not Setting.EAGER:
        linear: Any = LinearSolver(options["linear_tol"], options["linear_solver"])
        if use.is_unrolled:
            most = int(options["max_evals"])
            problem, linear = dataclasses.replace(problem, most_evaluations=most), None
        program = transformable(automatically_sharded(programs.run), problem, setting)
        result = program(problem, start, warm, linear)
        return dataclasses.replace(result, x=with_static(result.x, static_of(x0)))

    with jax.debug_nans(False):  # The solver makes NaN on purpose.
        result = plain_run.run(problem, start, warm)
    diagnosis.repeat_if_nan_is_wanted(result.state, lambda: solve(solver, x0, args))
    result = dataclasses.replace(result, x=with_static(result.x, static_of(x0)))
    if diagnosis.is_due(result.state):
        as_written = task.problem(layout, x0, args, options, Setting.STAGED, use)[0]
        cause = diagnosis.of_problem(as_written, result.state, list(task.functions or ()))
        object.__setattr__(result, "_cause", cause)
    return result
