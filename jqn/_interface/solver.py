"""`jqn.Solver`: a method bound to `f` and its options, for a loop that the user writes."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jqn._base.layout import Layout, arrays_of, static_of, with_static
from jqn._base.tree import PyTree, is_traced
from jqn._interface import ask_and_tell, diagnosis, plain_calls, programs
from jqn._interface.ask_and_tell import checked_solve
from jqn._interface.host_solve import ToldSolve
from jqn._interface.options import checked_args, checked_options, with_budgets
from jqn._interface.problems import Adaptation, Recipe, Task, Use, strongly_typed, unadapted
from jqn._interface.result import Result
from jqn._interface.sharding import automatically_sharded
from jqn._objective.tracing import is_data
from jqn._solve.algorithm import Algorithm
from jqn._solve.problem import Problem
from jqn._stopping.limits import EVALUATIONS_PER_STEP
from jqn._storage.migration import adopted
from jqn._storage.state import Solve, State, state_among
from jqn._xla.compiling import Setting, eagerly, jit_is_disabled, transformable
from jqn._xla.fingerprint import Same
from jqn._xla.mesh import setting_of
from jqn._xla.numpy_copies import fresh_copies

# A solver keeps so many traces of `f`, for arguments of different shapes.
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
        adapted: Adaptation = unadapted,
        **constraints: Callable,
    ) -> None:
        name = next(iter(inspect.signature(factory).parameters))
        if not (f is None or callable(f)):
            raise TypeError(f"`{name}` must be callable, got a {type(f).__name__}.")
        functions = None if f is None else {name: f, **constraints}
        self._task = Task(functions, recipe, checked_options(options, factory), shards, adapted)
        self._options = self._task.options
        self._kept: dict[Any, Any] = {}

    def init(self, params: PyTree, args: tuple = ()) -> State:
        """Evaluate `f(params, *args)` and return the first state."""
        self._refuse("trace", "progress", why="is for `run`. In your own loop, read each `state`.")
        self._kept.clear()
        return self._stepping(
            programs.init, plain_calls.init, params, args, self._options["warm_start"]
        )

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
        state, moved = self._stepping(programs.step, plain_calls.step, params, args, *rest)
        return state, with_static(moved, static_of(params))

    def start(self, x0: PyTree) -> Solve:
        """Begin a solve by `ask` and `tell`, with the budgets of `run`."""
        self._refuse("has_aux", "trace", "progress", "callback", why="is not for `ask` and `tell`.")
        self._kept.clear()
        layout, warm = Layout.of(arrays_of(x0), "x0"), self._options["warm_start"]
        arguments = strongly_typed(x0), warm
        solve = _compiled(ask_and_tell.start, self._algorithm(layout, arguments), *arguments)
        return solve._keeping(static_of(x0))

    def ask(self, solve: Solve) -> PyTree:
        """The point at which to evaluate `f` next. Once the solve is done, its last point."""
        return checked_solve(solve)._with_static(solve._asked)

    def tell(self, solve: Solve, value: Any, grad: PyTree = None) -> Solve:
        """Go on with the value and gradient at `ask(solve)`; NaN if `f` is undefined there.

        For least squares these are the residuals and their Jacobian matrix. Methods for equations
        that need no derivative take the value alone. A solve that is done stays as it is.
        """
        algorithm = self._algorithm(checked_solve(solve).state.layout, (solve, value, grad))
        told = ask_and_tell.checked_evaluation(algorithm, value, arrays_of(grad))
        return _compiled(ask_and_tell.tell, algorithm, solve, *told)

    def result(self, solve: Solve) -> Result:
        """The outcome, or the best accepted point so far."""
        algorithm = self._algorithm(checked_solve(solve).state.layout, solve)
        result = _compiled(ask_and_tell.result, algorithm, solve)
        return dataclasses.replace(result, x=solve._with_static(result.x))

    def _told_solve(self, x0: np.ndarray, gradient_noise: float) -> ToldSolve:
        """A quicker `start`, for plain values. The gradients may have this relative error."""
        layout = Layout.of(x0, "x0")
        algorithm = self._algorithm(layout, x0)
        return ToldSolve(algorithm.with_method(epsilon=max(layout.epsilon, gradient_noise)), x0)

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
    def _algorithm(self, layout: Layout, arguments: PyTree) -> Algorithm:
        """The algorithm for ask and tell."""
        setting = setting_of(arguments)
        key = None if setting is Setting.STAGED else layout
        if (algorithm := self._kept.get(key)) is None:
            options = with_budgets(self._options, layout.size) | {"value_and_grad": True}
            algorithm = self._task.algorithm(layout, options, setting, arguments)
            if algorithm.method.needs_hessian:
                raise ValueError(
                    "`ask` and `tell` give no Hessians and no products with a Jacobian: use a "
                    "quasi-Newton method."
                )
            self._keep(key, algorithm)
        return algorithm

    @fresh_copies()
    def _stepping(
        self, program: Callable, plain_call: Callable, params: PyTree, args: tuple, *rest: Any
    ) -> Any:
        layout, args = Layout.of(arrays_of(params), "params"), checked_args(args)
        setting, data = (
            setting_of((params, args, rest)),
            list(filter(is_data, jax.tree.leaves(args))),
        )
        use = Use(state=rest[0], is_stepping=True)
        key = _signature(params, args, setting, layout)
        key = key and (key, use.has_large_state)
        problem = self._kept.get(key)
        if problem is not None:
            problem = _with_args(problem, data)
            parts = self._task.adapted(problem.algorithm, problem.objective, params, use)
            problem = dataclasses.replace(problem, algorithm=parts[0], objective=parts[1])
        else:
            given = setting
            problem, setting = self._task.problem(layout, params, args, self._options, setting, use)
            traces_all = all(len(f.args) == len(data) for f in problem.objective.functions)
            if traces_all and setting is given:
                self._keep(key, _with_args(problem, []))
        arguments = strongly_typed(params), adopted(rest[0], problem.algorithm), *rest[1:]
        if setting is Setting.EAGER:
            again = functools.partial(self._stepping, program, plain_call, params, args, *rest)
            with jax.debug_nans(False):  # The solver makes NaN on purpose.
                outputs = plain_call(problem, *arguments)
            diagnosis.repeat_if_nan_is_wanted(state_among(outputs), again)
            return outputs
        problem = dataclasses.replace(problem, most_evaluations=EVALUATIONS_PER_STEP)
        return transformable(automatically_sharded(program), problem, setting)(problem, *arguments)

    def _state_structure(self, params: PyTree) -> Any:
        layout = Layout.of(arrays_of(params), "params")
        problem = self._task.problem(layout, params, (), self._options, Setting.STAGED, Use())[0]
        x: Any = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return jax.tree.structure(programs.state_shapes(dataclasses.replace(problem, x0=x)))

    def _check_size(self, x0: PyTree, size: int) -> None:
        layout = Layout.of(arrays_of(x0), "x0")
        algorithm = self._task.recipe(layout, self._options["hess_inv0"])
        algorithm.problem_type.check_size(layout.size, [size])


@fresh_copies()
def _compiled(program: Callable, algorithm: Algorithm, *arguments: Any) -> Any:
    """Run one of the programs of ask and tell."""
    setting = setting_of((algorithm, arguments))
    if setting is not Setting.EAGER:
        jitted = transformable(automatically_sharded(program), algorithm, setting)
        return jitted(algorithm, *arguments)
    with jax.debug_nans(False):  # The caller may tell NaN, which comes from no operation here.
        jitted = eagerly(program, algorithm, algorithm.method.work(algorithm.layout.size))
        return jax.block_until_ready(jitted(algorithm, *arguments))


def _with_args(problem: Problem, data: list[Any]) -> Problem:
    objective = problem.objective.with_each(lambda f: dataclasses.replace(f, args=data))
    return dataclasses.replace(problem, objective=objective)


def _signature(params: PyTree, args: tuple, setting: Setting, layout: Layout) -> Any:
    """The key under which a trace of `f` is kept; `None` if it holds data that may change."""
    if not all(map(callable, jax.tree.leaves(others := static_of(params)))):
        return None
    leaves, structure = jax.tree.flatten((others, args))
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
