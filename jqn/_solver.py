"""A method bound to `f` and its options: the Python side of `run`, `init` and `step`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jqn import _programs
from jqn._boundary.compile_cache import call_compiled
from jqn._boundary.layout import Layout, arrays_of, functions_of, with_functions
from jqn._budgets import as_int32, most_iterations, with_budgets
from jqn._loops.problem import Method
from jqn._options import checked_options
from jqn._programs import Plan, Request
from jqn._result import Result
from jqn._state import State
from jqn._stopping.rule import Rule
from jqn._tree import PyTree

# (the layout of the parameters, `hess_inv0`) -> the parts of a method
Recipe = Callable[[Layout, Any], Method]


def _layout(name: str, params: PyTree) -> Layout:
    return Layout.of(arrays_of(params), name)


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
        request = self._request(_layout("params", params), params, args, self._options)
        return call_compiled(
            _programs.init, request, arrays_of(params), self._options["warm_start"]
        )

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
        request = self._request(_layout("params", params), params, args, self._options)
        state, moved = call_compiled(_programs.step, request, state, arrays_of(params), known)
        return state, with_functions(moved, request.functions)

    def _run(self, x0: PyTree, args: tuple) -> Result:
        layout = _layout("x0", x0)
        options = with_budgets(self._options, layout.size)
        unrolls = options["derivative"] == "unrolled"
        request = self._request(layout, x0, args, options)
        plan = Plan(
            linear_tol=options["linear_tol"],
            linear_solver=options["linear_solver"],
            rows=most_iterations(options) + 1 if options["trace"] else 0,
            with_x=options["trace"] == "full",
            progress=options["progress"],
            lanes=options["lanes"],
            unrolled_evaluations=options["max_evals"] if unrolls else None,
        )
        result = call_compiled(_programs.run, request, plan, arrays_of(x0), options["warm_start"])
        return dataclasses.replace(result, x=with_functions(result.x, request.functions))

    def _request(self, layout: Layout, params: PyTree, args: tuple, options: Mapping) -> Request:
        if not isinstance(args, tuple | list):
            kind = type(args).__name__
            raise TypeError(f"`args` must be a tuple, got a {kind}. Write `args=(value,)`.")
        # Concrete options stay concrete under an outer `jit`, so that they can be checked.
        with jax.ensure_compile_time_eval():
            method = self._recipe(layout, options["hess_inv0"])
        if options["line_search"] is not None:
            method = dataclasses.replace(method, search=options["line_search"])
        gtol = options["gtol"]
        if gtol is not None and layout.has_complex:
            gtol = gtol / 2**0.5  # The solver sees real and imaginary parts, not the modulus.
        max_iter, max_evals = (as_int32(options[name]) for name in ("max_iter", "max_evals"))
        return Request(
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
