"""`run`, `init` and `step`, written once for every method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn import _checks
from jqn._boundary.compile_cache import call_compiled
from jqn._boundary.layout import Layout, arrays_of, functions_of, with_functions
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
from jqn._loops.step import Start, Step
from jqn._options import checked_options
from jqn._result import Result
from jqn._state import State
from jqn._stopping.rule import Rule
from jqn._tree import PyTree, is_traced, pytree, select, static
from jqn.linesearch._fixed import Fixed
from jqn.linesearch._foreign import Foreign
from jqn.linesearch._protocol import DescentSearch

# (the layout of the parameters, `hess_inv0`) -> the parts of a method
Recipe = Callable[[Layout, Any], Method]

_INT32_MAX = np.iinfo(np.int32).max


@pytree
class _Request:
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
class _Plan:
    """How a whole solve is watched, batched and differentiated."""

    linear_tol: Any
    linear_solver: Any
    rows: int
    with_x: bool
    progress: bool
    lanes: int | str
    unrolled_evaluations: int | None


def _run(request: _Request, plan: _Plan, x0: PyTree, warm_start: State | None) -> Result:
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

    point = state.point
    if state.best is not None:
        point = select(state.success, point, state.best)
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


def _init(request: _Request, params: PyTree, warm_start: State | None) -> State:
    problem, x = request.problem(params)
    start = Start(problem, x, _warm_curvature(problem, x, warm_start), Observer())
    return unrolled(Start.run, Start.run, start)


def _step(request: _Request, state: State, params: PyTree, known: Any) -> tuple[State, PyTree]:
    (problem, x), layout = request.problem(params), request.layout
    check_state("state", state, jax.eval_shape(Problem.first_state, problem, x))
    if known is not None:
        known = known[0], layout.flatten(known[1], conjugate=True)
    step = Step(problem, state, x, known, Observer(callback=request.callback), bool(request.args))
    state = unrolled(Step.run, Step.run, step)
    return state, state.x


class Solver:
    """A method bound to `f` and its options. Get one from a method's `solver` function.

    `init` and `step` are pure, so they work under `jit`, `vmap`, `lax.scan` and `grad`.

    >>> solver = jqn.bfgs.solver(lambda x: jnp.sum((x - 2) ** 2))
    >>> params = jnp.zeros(2)
    >>> state = solver.init(params)
    >>> while not state.done:
    ...     state, params = solver.step(state, params)
    >>> params.round(3).tolist()
    [2.0, 2.0]
    """

    def __init__(
        self, f: Callable, recipe: Recipe, options: Mapping[str, Any], factory: Callable
    ) -> None:
        if not callable(f):
            raise TypeError(f"`f` must be callable, got a {type(f).__name__}.")
        self._f, self._recipe, self._options = f, recipe, checked_options(options, factory)

    def init(self, params: PyTree, args: tuple = ()) -> State:
        """Evaluate `f(params, *args)` and return the first state."""
        for name in ("trace", "progress"):
            if self._options[name]:
                raise ValueError(f"`{name}` is for `run`. In your own loop, read each `state`.")
        request = self._request("params", params, args, self._options)
        return call_compiled(_init, request, arrays_of(params), self._options["warm_start"])

    def step(self, state: State, params: PyTree, args: tuple = ()) -> tuple[State, PyTree]:
        """Take one iteration from `params`, its line search included.

        It evaluates afresh if given `args`, or `params` other than the state's point. A finished
        state stays as it is unless the point or the data is new.
        """
        return self._step(state, params, args, None)

    def _step(self, state: State, params: PyTree, args: tuple, known: Any) -> tuple[State, PyTree]:
        """`known` is the value and gradient at `params`, from a caller that already has them."""
        if not isinstance(state, State):
            raise TypeError(f"`state` must come from `init`, got a {type(state).__name__}.")
        request = self._request("params", params, args, self._options)
        state, moved = call_compiled(_step, request, state, arrays_of(params), known)
        return state, with_functions(moved, request.functions)

    def _run(self, x0: PyTree, args: tuple) -> Result:
        options = _with_budgets(self._options, Layout.of(arrays_of(x0), "x0").size)
        request = self._request("x0", x0, args, options)
        plan = _Plan(
            linear_tol=options["linear_tol"],
            linear_solver=options["linear_solver"],
            rows=_most_iterations(options) + 1 if options["trace"] else 0,
            with_x=options["trace"] == "full",
            progress=options["progress"],
            lanes=options["lanes"],
            unrolled_evaluations=options["max_evals"]
            if options["derivative"] == "unrolled"
            else None,
        )
        result = call_compiled(_run, request, plan, arrays_of(x0), options["warm_start"])
        return dataclasses.replace(result, x=with_functions(result.x, request.functions))

    def _request(self, name: str, params: PyTree, args: tuple, options: Mapping) -> _Request:
        if not isinstance(args, tuple | list):
            kind = type(args).__name__
            raise TypeError(f"`args` must be a tuple, got a {kind}. Write `args=(value,)`.")
        layout = Layout.of(arrays_of(params), name)
        # Concrete options stay concrete under an outer `jit`, so that they can be checked.
        with jax.ensure_compile_time_eval():
            method = self._recipe(layout, options["hess_inv0"])
        if options["line_search"] is not None:
            method = dataclasses.replace(method, search=options["line_search"])
        gtol = options["gtol"]
        if gtol is not None and layout.has_complex:
            gtol = gtol / 2**0.5  # The solver sees real and imaginary parts, not the modulus.
        max_iter, max_evals = (_as_int32(options[name]) for name in ("max_iter", "max_evals"))
        return _Request(
            self._f,
            tuple(args),
            functions_of(params),
            method,
            Rule(gtol, options["xtol"], options["ftol"], max_iter, max_evals, layout.epsilon),
            options["callback"],
            layout,
            options["has_aux"],
            options["value_and_grad"],
        )


def _as_int32(budget: Any) -> Any:
    if is_traced(budget):
        return budget.astype(jnp.int32)
    return None if budget is None else np.int32(min(budget, _INT32_MAX))


def _most_iterations(options: Mapping[str, Any]) -> int:
    """The tighter of the budgets, where it sets the size of an array."""
    given = [name for name in ("max_iter", "max_evals") if options[name] is not None]
    return min(_checks.count(name, options[name], 0) for name in given)


def _with_budgets(options: Mapping[str, Any], n: int) -> dict[str, Any]:
    options = dict(options)
    if options["max_iter"] is None and options["max_evals"] is None:
        options["max_iter"] = min(max(200 * n, 1_000), 15_000)
    if options["derivative"] == "unrolled":
        # Reverse mode needs a loop of known length; no healthy solve comes near this one.
        most = 32 * (_most_iterations(options) + 8)
        options["max_evals"] = options["max_evals"] or most
    return options
