"""What `run`, `init` and `step` compile, written once for every method."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import PyTree, select
from jqn._derivatives.implicit import solve_implicit
from jqn._derivatives.linear_solve import LinearSolver
from jqn._derivatives.unrolled import unrolled
from jqn._interface.padding import relaid, unpadded
from jqn._interface.result import ConstrainedResult, Result
from jqn._methods.method import Method
from jqn._methods.sqp.problem import Constrained
from jqn._objective.function import ScalarFunction
from jqn._solve import advance as loop
from jqn._solve import step as stepping
from jqn._solve.dispatch import solve
from jqn._solve.observer import Trace, finish_trace
from jqn._solve.problem import Problem
from jqn._stopping.constants import SHORT_LEG
from jqn._storage.state import State
from jqn._storage.state_check import check_state
from jqn._xla.control import varying_like
from jqn._xla.kernel import in_one_kernel_unless_mapped


def placed(problem: Problem, params: PyTree, warm_start: State | None = None) -> Problem:
    """The problem with its start."""
    x = problem.layout.flatten(params)
    # Under `shard_map`, x differs between devices wherever anything that it depends on does.
    problem = dataclasses.replace(problem, x0=varying_like(x, (x, problem)))
    if warm_start is None:
        return problem
    check_state("warm_start", warm_start, problem.state_shapes(), lambda state: state.curvature)
    return dataclasses.replace(problem, warm_curvature=warm_start.curvature)


def result_of(method: Method, state: State, trace: Trace | None, implicit: bool = False) -> Result:
    layout = state.layout
    point = state.point
    if state.best is not None:
        point = select(method.returns_best(state), state.best, point)
    if state.best is not None and implicit:
        # Only `state.point` carries the implicit derivative, which is NaN after a failure.
        point = jax.tree.map(_with_derivative_of, point, state.point)
    kind: Any = Result
    if isinstance(point, Constrained):
        own: dict[str, Any] = {"multipliers": point.multipliers, "violation": point.violation}
        kind = functools.partial(ConstrainedResult, **own)
    return kind(
        x=layout.unflatten(point.x),
        fun=point.value,
        grad=layout.unflatten(point.grad, conjugate=True),
        aux=point.aux,
        success=state.success,
        status=state.status,
        n_iter=state.n_iter,
        n_evals=state.n_evals,
        state=state,
        trace=None if trace is None else finish_trace(trace, state),
        _preconditioner=method.model.preconditioner(),
    )


@jax.custom_jvp
def _with_derivative_of(value: Array, other: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))


def run(problem: Problem, x0: PyTree, warm: State | None, linear: LinearSolver | None) -> Result:
    """A solve that can be transformed. With no `linear` solver its derivative is unrolled."""
    problem = placed(problem, x0, relaid(warm, problem.layout))
    if linear is None:
        result = result_of(problem.method, *unrolled(solve, loop.solve_one, problem))
    else:
        result = result_of(problem.method, *solve_implicit(problem, linear), implicit=True)
    return unpadded(result)


def init(problem: Problem, params: PyTree, warm: State | None) -> State:
    state = placed(problem, params, warm).first_state()
    problem = dataclasses.replace(problem, most_evaluations=SHORT_LEG)
    return step(problem, params, state, np.int32(0), np.True_, None)[0]


def step(
    problem: Problem, params: PyTree, state: State, iterations: Any, new_data: Any, known: Any
) -> tuple[State, PyTree]:
    problem = placed(problem, params)
    check_state("state", state, problem.state_shapes())
    if known is not None and type(state.point) is not Point:
        raise ValueError("`known` holds no Jacobian, which this method needs.")
    if known is not None:
        known = (
            known[0],
            ScalarFunction.flat_derivative(known[1], None, problem.layout, "In `known`"),
        )
    if problem.most_evaluations:
        fast = functools.partial(in_one_kernel_unless_mapped, stepping.step)
        state = unrolled(fast, stepping.step, problem, state, iterations, new_data, known)
    else:
        state = stepping.step(problem, state, iterations, new_data, known)
    return state, state.x
