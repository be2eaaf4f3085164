"""What `run`, `init` and `step` compile, written once for every method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jqn._boundary.layout import Layout
from jqn._boundary.objective import Objective, trace_objective, trace_operator
from jqn._boundary.state_check import check_state
from jqn._control import varying_like
from jqn._derivatives.implicit import solve_implicit
from jqn._derivatives.linear_solve import LinearSolver
from jqn._derivatives.unrolled import unrolled
from jqn._loops.dispatch import solve
from jqn._loops.job import Job
from jqn._loops.observer import Observer, finish_trace
from jqn._loops.problem import Method, Problem
from jqn._loops.step import Step
from jqn._result import Result
from jqn._state import State
from jqn._stopping.rule import Rule
from jqn._tree import PyTree, pytree, select, static
from jqn.linesearch._fixed import Fixed
from jqn.linesearch._foreign import Foreign
from jqn.linesearch._protocol import DescentSearch


@pytree
class Request:
    """All that defines a problem. It crosses into `jit`, where `f` is traced."""

    f: Callable
    args: tuple
    functions: PyTree
    method: Method
    rule: Rule
    callback: Callable | None
    layout: Layout = static()
    has_aux: bool = static()
    value_and_grad: bool = static()

    def problem(self, params: PyTree) -> tuple[Problem, jax.Array]:
        """The problem, and `params` as a vector."""
        layout, method, x = self.layout, self.method, self.layout.flatten(params)

        def trace(x: jax.Array) -> Objective:
            flags = self.has_aux, self.value_and_grad
            return trace_objective(self.f, x, self.args, layout, self.functions, *flags)

        objective = trace(x)
        # Under `shard_map`, x differs between devices wherever anything that it depends on does.
        varying = varying_like(x, (x, objective, method, self.rule))
        if jax.typeof(varying) != jax.typeof(x):
            x, objective = varying, trace(varying)
        model, search = method.model, method.search
        if callable(model.first):
            model = dataclasses.replace(model, first=trace_operator(model.first, x, layout))
        if isinstance(search, Fixed):  # A fixed step is meant in the problem's own units.
            model = dataclasses.replace(model, starts_at_identity=True)
        elif not isinstance(search, DescentSearch):
            search = Foreign.of(search)
        method = dataclasses.replace(method, model=model, search=search)
        return Problem(objective, method, self.rule, layout), x


def _warm_curvature(problem: Problem, x0: jax.Array, warm_start: State | None) -> Any:
    if warm_start is None:
        return None
    expected = jax.eval_shape(Problem.first_state, problem, x0)
    check_state("warm_start", warm_start, expected, lambda state: state.curvature)
    return warm_start.curvature


@pytree
class Plan:
    """How a whole solve is watched, batched and differentiated."""

    linear_tol: Any
    linear_solver: Any
    rows: int
    with_x: bool
    progress: bool
    lanes: int | str
    unrolled_evaluations: int | None


def run(request: Request, plan: Plan, x0: PyTree, warm_start: State | None) -> Result:
    (problem, x), layout = request.problem(x0), request.layout
    job = Job(
        problem,
        x,
        _warm_curvature(problem, x, warm_start),
        Observer(plan.rows, plan.with_x, request.callback, plan.progress),
        plan.lanes,
        plan.unrolled_evaluations or 0,
    )
    if plan.unrolled_evaluations is None:
        state, trace = solve_implicit(job, LinearSolver(plan.linear_tol, plan.linear_solver))
    else:
        state, trace = unrolled(solve, Job.solve, job)

    point = state.point if state.best is None else select(state.success, state.point, state.best)
    if state.best is not None and plan.unrolled_evaluations is None:
        # Only `state.point` carries the implicit derivative, which is NaN after a failure.
        point = jax.tree.map(_with_derivative_of, point, state.point)
    return Result(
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
        _preconditioner=problem.method.model.preconditioner(),
    )


@jax.custom_jvp
def _with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))


def init(request: Request, params: PyTree, warm_start: State | None) -> State:
    problem, x = request.problem(params)
    job = Job(problem, x, _warm_curvature(problem, x, warm_start), Observer())
    return unrolled(Job.start, Job.start, job)


def step(request: Request, state: State, params: PyTree, known: Any) -> tuple[State, PyTree]:
    (problem, x), layout = request.problem(params), request.layout
    check_state("state", state, jax.eval_shape(Problem.first_state, problem, x))
    if known is not None:
        known = known[0], layout.flatten(known[1], conjugate=True)
    step = Step(problem, state, x, known, Observer(callback=request.callback), bool(request.args))
    state = unrolled(Step.run, Step.run, step)
    return state, state.x
