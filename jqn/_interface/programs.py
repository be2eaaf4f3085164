"""The functions that `run`, `init` and `step` compile. They take and return the public types."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._base.tree import PyTree, select
from jqn._derivatives.implicit import solve_implicit
from jqn._derivatives.linear_solve import LinearSolver
from jqn._derivatives.unrolled import unrolled
from jqn._interface.padding import relaid, unpadded
from jqn._interface.result import Result
from jqn._methods.method import Hessian
from jqn._objective.function import ScalarFunction
from jqn._solve import advance, dispatch
from jqn._solve import step as stepping
from jqn._solve.algorithm import Algorithm
from jqn._solve.observer import Trace, finish_trace
from jqn._solve.problem import Problem
from jqn._solve.run import Snapshot
from jqn._stopping.constants import SHORT_PHASE
from jqn._storage.conversion import own_state, to_snapshot, to_state
from jqn._storage.state import State
from jqn._storage.state_check import check_state
from jqn._xla.control import varying_like
from jqn._xla.kernel import in_one_kernel_unless_mapped


def state_shapes(problem: Problem) -> State:
    return jax.eval_shape(lambda p: to_state(p.first_snapshot(), p.algorithm), problem)


def warm_state(warm_start: State, expected: State) -> Any:
    """The method's own state without its points, once its model is known to fit."""
    check_state("warm_start", warm_start, expected, lambda state: state.curvature)
    return own_state(dataclasses.replace(warm_start, point=None, best=None, bundle=None))


def placed(problem: Problem, params: PyTree, warm_start: State | None = None) -> Problem:
    """The problem with its start."""
    x = problem.layout.flatten(params)
    # Under `shard_map`, x differs between devices wherever anything that it depends on does.
    x = varying_like(x, (x, problem))
    problem = dataclasses.replace(problem, x0=x, algorithm=problem.algorithm.anchored(x))
    if warm_start is None:
        return problem
    return dataclasses.replace(problem, warm=warm_state(warm_start, state_shapes(problem)))


def result_of(
    algorithm: Algorithm,
    snapshot: Snapshot,
    trace: Trace | None,
    hessian: Hessian | None = None,
    is_implicit: bool = False,
) -> Result:
    (state, progress), layout, point = snapshot, algorithm.layout, snapshot.point
    if state.best is not None:
        point = select(algorithm.rule.returns_best(state, progress), state.best, point)
    if state.best is not None and is_implicit:
        # Only the last point carries the implicit derivative, which is NaN after a failure.
        point = jax.tree.map(_with_derivative_of, point, state.point)
    result_type = algorithm.result_type or Result
    return result_type(
        x=layout.unflatten(point.x),
        fun=point.value,
        grad=layout.unflatten(point.grad, conjugate=True),
        aux=point.aux,
        success=progress.success,
        status=progress.status,
        n_iter=progress.n_iter,
        n_evals=progress.n_evals,
        state=to_state(snapshot, algorithm),
        trace=None if trace is None else finish_trace(trace, progress.n_iter, layout),
        _preconditioner=algorithm.method.for_inverse_hessian(
            hessian, jax.lax.stop_gradient(point.x)
        ),
        **result_type._own_fields(point),
    )


@jax.custom_jvp
def _with_derivative_of(value: Array, other: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))


def run(problem: Problem, x0: PyTree, warm: State | None, linear: LinearSolver | None) -> Result:
    """A solve that can be transformed. With no `linear` solver its derivative is unrolled."""
    problem = placed(problem, x0, relaid(warm, problem.layout))
    if linear is None:
        outputs = unrolled(dispatch.solve, advance.solve_one, problem)
    else:
        outputs = solve_implicit(problem, linear)

    def hessian(x: Array) -> Array:
        return jax.lax.stop_gradient(problem.objective).hessian(x)

    return unpadded(result_of(problem.algorithm, *outputs, hessian, linear is not None))


def first_state(problem: Problem, params: PyTree, warm: State | None) -> State:
    return to_state(placed(problem, params, warm).first_snapshot(), problem.algorithm)


def init(problem: Problem, params: PyTree, warm: State | None) -> State:
    state = first_state(problem, params, warm)
    problem = dataclasses.replace(problem, most_evaluations=SHORT_PHASE)
    return step(problem, params, state, np.int32(0), np.True_, None)[0]


def step(
    problem: Problem, params: PyTree, state: State, iterations: Any, has_new_data: Any, known: Any
) -> tuple[State, PyTree]:
    problem = placed(problem, params)
    check_state("state", state, state_shapes(problem))
    if known is not None:
        if problem.algorithm.problem_type.told_type is not ScalarFunction:
            raise ValueError("`known` holds no Jacobian, which this method needs.")
        value, grad = known
        known = value, ScalarFunction.flat_derivative(grad, value, problem.layout, "In `known`")
    arguments = problem, to_snapshot(state), iterations, has_new_data, known
    if problem.most_evaluations:
        fast = functools.partial(in_one_kernel_unless_mapped, stepping.step)
        snapshot, _ = unrolled(fast, stepping.step, *arguments)
    else:
        snapshot, _ = stepping.step(*arguments)
    state = to_state(snapshot, problem.algorithm)
    return state, state.x
