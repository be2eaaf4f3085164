"""A method bound to `f` and its options: from the user's call to arrays, and back."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jqn._base.layout import Layout, arrays_of, fixed_of, with_fixed
from jqn._base.points import Linearised
from jqn._base.tree import PyTree, is_traced
from jqn._derivatives.linear_solve import LinearSolver
from jqn._interface import ask_and_tell, programs
from jqn._interface import diagnosis as blame
from jqn._interface import run as eager
from jqn._interface.ask_and_tell import Solve, checked_solve
from jqn._interface.diagnosis import blaming_f
from jqn._interface.options import checked_args, checked_options, with_budgets
from jqn._interface.padding import layout_for_devices
from jqn._interface.problems import Recipe, method_of, problem_of, strongly_typed
from jqn._interface.result import Result
from jqn._interface.sharding import automatically_sharded
from jqn._methods.exact_hessian import needs_hessians
from jqn._objective.tracing import is_data
from jqn._solve.problem import Problem
from jqn._stopping.limits import EVALUATIONS_PER_STEP
from jqn._storage.migration import adopted
from jqn._storage.state import State
from jqn._xla.compiling import Setting, eagerly, jit_is_disabled, transformable
from jqn._xla.fingerprint import Same
from jqn._xla.mesh import setting_of
from jqn._xla.numpy_copies import fresh_copies

_KEPT_TRACES = 8


class Solver:
    """A method bound to `f` and its options. Get one from a method's `solver` function.

    Its functions are pure, so they work under `jit`, `vmap` and `lax.scan`; `init` and `step` also
    under `grad`. `init` traces `f`, and `step` may use that trace, as a jitted function would.

    >>> solver = jqn.bfgs.solver(lambda x: jnp.sum((x - 2) ** 2))
    >>> params = jnp.zeros(2)
    >>> state = solver.init(params)
    >>> while not state.done:
    ...     state, params = solver.step(state, params)
    >>> params.round(3).tolist()
    [2.0, 2.0]

    With no `f`, you evaluate it:

    >>> solver = jqn.bfgs.solver(None)
    >>> solve = solver.start(jnp.zeros(2))
    >>> while not solve.done:
    ...     x = solver.ask(solve)
    ...     solve = solver.tell(solve, sum((x - 2) ** 2), 2 * (x - 2))
    >>> solver.result(solve).x.round(3).tolist()
    [2.0, 2.0]
    """

    def __init__(
        self,
        f: Callable | None,
        recipe: Recipe,
        options: Mapping[str, Any],
        factory: Callable,
        *,
        shards: bool = False,
        **constraints: Callable,
    ) -> None:
        name = next(iter(inspect.signature(factory).parameters))
        if not (f is None or callable(f)):
            raise TypeError(f"`{name}` must be callable, got a {type(f).__name__}.")
        self._functions = None if f is None else {name: f, **constraints}
        self._recipe, self._options = recipe, checked_options(options, factory)
        self._kept: dict[Any, Any] = {}
        self._gradient_noise = 0.0  # as a share of the gradient's terms, if beyond rounding
        self._shards = shards  # Its state is made of vectors, which devices can share.

    def init(self, params: PyTree, args: tuple = ()) -> State:
        """Evaluate `f(params, *args)` and return the first state."""
        self._refuse("trace", "progress", why="is for `run`. In your own loop, read each `state`.")
        self._kept.clear()
        return self._stepping(programs.init, eager.init, params, args, self._options["warm_start"])

    def step(
        self, state: State, params: PyTree, args: tuple = (), *, known: tuple | None = None
    ) -> tuple[State, PyTree]:
        """Take one iteration from `params`, its line search included.

        It evaluates afresh if given `args`, or `params` other than the state's point, unless the
        value and gradient there are `known`. A finished state stays as it is unless the point or
        the data is new. A step that has taken 8,000 evaluations ends with `MAX_EVALS`.
        """
        if not isinstance(state, State):
            raise TypeError(f"`state` must come from `init`, got a {type(state).__name__}.")
        if known is not None:
            self._refuse("has_aux", why="needs `f` evaluated, so `known` cannot stand for it.")
        rest = state, np.int32(1), np.bool_(bool(args)), known
        state, moved = self._stepping(programs.step, eager.step, params, args, *rest)
        return state, with_fixed(moved, fixed_of(params))

    def start(self, x0: PyTree) -> Solve:
        """Begin a solve by `ask` and `tell`, with the budgets of `run`."""
        self._refuse("has_aux", "trace", "progress", "callback", why="is not for `ask` and `tell`.")
        self._kept.clear()
        layout, warm = Layout.of(arrays_of(x0), "x0"), self._options["warm_start"]
        solve = self._told(ask_and_tell.start, layout, strongly_typed(x0), warm)
        return solve._holding(fixed_of(x0))

    def ask(self, solve: Solve) -> PyTree:
        """The point at which to evaluate `f` next. Once the solve is done, its last point."""
        return checked_solve(solve)._with_fixed(solve._asked)

    def tell(self, solve: Solve, value: Any, grad: PyTree) -> Solve:
        """Go on with the value and gradient at `ask(solve)`; NaN if `f` is undefined there.

        For least squares these are the residuals and their Jacobian matrix. A solve that is done
        stays as it is.
        """
        layout = checked_solve(solve).state.layout
        if isinstance(solve.state.point, Linearised):
            self._check_size(solve._asked, np.size(value))
        told = ask_and_tell.checked_evaluation(solve, value, arrays_of(grad))
        return self._told(ask_and_tell.tell, layout, solve, *told)

    def result(self, solve: Solve) -> Result:
        """The outcome, or the best accepted point so far."""
        result = self._told(ask_and_tell.result, checked_solve(solve).state.layout, solve)
        return dataclasses.replace(result, x=solve._with_fixed(result.x))

    def _refuse(self, *names: str, why: str) -> None:
        for name in names:
            if self._options[name]:
                raise ValueError(f"`{name}` {why}")

    def _keep(self, key: Any, made: Any) -> None:
        if len(self._kept) >= _KEPT_TRACES:
            self._kept.clear()
        if key is not None and not is_traced(made):
            self._kept[key] = made

    @fresh_copies()
    def _told(self, program: Callable, layout: Layout, *arguments: Any) -> Any:
        setting = setting_of(arguments)
        key = None if setting is Setting.STAGED else layout
        method = self._kept.get(key)
        if method is None:
            options = with_budgets(self._options, layout.size) | {"value_and_grad": True}
            method = method_of(self._recipe, layout, options, setting, arguments)
            method = dataclasses.replace(method, epsilon=max(method.epsilon, self._gradient_noise))
            if needs_hessians(method.model):
                raise ValueError("`ask` and `tell` give no Hessians: use a quasi-Newton method.")
            self._keep(key, method)
        setting = setting_of(method, setting)
        if setting is not Setting.EAGER:
            return transformable(automatically_sharded(program), method, setting)(
                method, *arguments
            )
        with jax.debug_nans(False):  # The caller may tell NaN; it comes from no operation here.
            compiled = eagerly(program, method, eager.model_work(method, layout))
            return jax.block_until_ready(compiled(method, *arguments))

    def _problem(self, *call: Any) -> tuple[Problem, Setting]:
        if self._functions is None:
            raise TypeError(
                "`f` must be callable, got None. With no `f`, use `start`, `ask`, `tell`."
            )
        return problem_of(self._functions, self._recipe, *call)

    @fresh_copies()
    def _stepping(
        self, program: Callable, on_host: Callable, params: PyTree, args: tuple, *rest: Any
    ) -> Any:
        layout, args = Layout.of(arrays_of(params), "params"), checked_args(args)
        setting, data = (
            setting_of((params, args, rest)),
            list(filter(is_data, jax.tree.leaves(args))),
        )
        key = _signature(params, args, setting, layout)
        problem = self._kept.get(key)
        if problem is not None:
            problem = _with_args(problem, data)
        else:
            given = setting
            problem, setting = self._problem(layout, params, args, self._options, setting)
            traces_all = all(len(f.args) == len(data) for f in problem.objective.functions)
            if traces_all and setting is given:
                self._keep(key, _with_args(problem, []))
        arguments = strongly_typed(params), adopted(rest[0], problem.method), *rest[1:]
        if setting is Setting.EAGER:
            again = functools.partial(self._stepping, program, on_host, params, args, *rest)
            return blaming_f(lambda: on_host(problem, *arguments), again)
        problem = dataclasses.replace(problem, most_evaluations=EVALUATIONS_PER_STEP)
        return transformable(automatically_sharded(program), problem, setting)(problem, *arguments)

    @fresh_copies()
    def _run(self, x0: PyTree, args: tuple) -> Result:
        layout, args = Layout.of(arrays_of(x0), "x0"), checked_args(args)
        options = with_budgets(self._options, layout.size)
        start = strongly_typed(x0), options["warm_start"]
        if self._shards:
            layout = layout_for_devices(layout, start[0])
        problem, setting = self._problem(layout, x0, args, options, setting_of((start, args)))
        start = start[0], adopted(start[1], problem.method)
        if setting is Setting.EAGER:
            result = blaming_f(lambda: eager.run(problem, *start), lambda: self._run(x0, args))
        else:
            linear: Any = LinearSolver(options["linear_tol"], options["linear_solver"])
            if options["derivative"] == "unrolled":
                most = int(options["max_evals"])
                problem, linear = dataclasses.replace(problem, most_evaluations=most), None
            program = transformable(automatically_sharded(programs.run), problem, setting)
            result = program(problem, *start, linear)
        result = dataclasses.replace(result, x=with_fixed(result.x, fixed_of(x0)))
        if setting is Setting.EAGER and blame.is_due(result.state):
            as_written = self._problem(layout, x0, args, options, Setting.STAGED)[0]
            cause = blame.of_problem(as_written, result.state, list(self._functions or ()))
            object.__setattr__(result, "_cause", cause)
        return result

    def _state_structure(self, params: PyTree) -> Any:
        layout = Layout.of(arrays_of(params), "params")
        problem = self._problem(layout, params, (), self._options, Setting.STAGED)[0]
        x: Any = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return jax.tree.structure(dataclasses.replace(problem, x0=x).state_shapes())

    def _check_size(self, x0: PyTree, rows: int) -> None:
        layout = Layout.of(arrays_of(x0), "x0")
        self._recipe(layout, self._options["hess_inv0"]).form.check_size(layout.size, [rows])


def _with_args(problem: Problem, data: list[Any]) -> Problem:
    objective = problem.objective.with_each(lambda f: dataclasses.replace(f, args=data))
    return dataclasses.replace(problem, objective=objective)


def _signature(params: PyTree, args: tuple, setting: Setting, layout: Layout) -> Any:
    """What a trace of `f` holds good for; `None` if it holds data that may have changed."""
    if not all(map(callable, jax.tree.leaves(fixed := fixed_of(params)))):
        return None
    leaves, structure = jax.tree.flatten((fixed, args))
    key: list[Any] = [setting, layout, structure, jax.enable_x64.value]
    for leaf in leaves:
        if is_data(leaf):
            key.append(jax.typeof(leaf))
        elif isinstance(leaf, int | str | bytes):
            key.append((type(leaf), leaf))
        elif callable(leaf):
            key.append(Same(leaf))
        else:
            return None
    return None if setting is Setting.STAGED or jit_is_disabled() else tuple(key)
