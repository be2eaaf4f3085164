"""A solve whose caller evaluates `f`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, with_fixed
from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.tree import PyTree, pytree, select, static
from jqn._interface.programs import result_of
from jqn._interface.result import Result
from jqn._methods.method import Method
from jqn._methods.search import Search
from jqn._solve.run import Run
from jqn._stopping.phases import Leg, swapped
from jqn._storage.migration import adopted
from jqn._storage.state import State
from jqn._storage.state_check import check_state


@pytree
class Solve:
    """A solve that waits for an evaluation: a pytree of arrays, which `jqn.save` can write.

    Read `done`, `status`, `n_iter` and `n_evals`. `state` is the `jqn.State` after the last search.
    """

    state: State
    _search: tuple[Search, Leg]
    _asked: PyTree
    _functions: Any = static(default=None)  # those among the parameters: (structure, leaves)
    _constants: PyTree = None  # the arrays among them that are not optimised

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return self.state.done

    @property
    def status(self) -> Array:
        """A `jqn.Status` value."""
        return self.state.status

    @property
    def n_iter(self) -> Array:
        """The steps taken."""
        return self.state.n_iter

    @property
    def n_evals(self) -> Array:
        """The evaluations told so far."""
        return self.state.n_evals + self._search[0].count

    def _with_fixed(self, arrays: PyTree) -> PyTree:
        functions = self._functions and jax.tree.unflatten(self._functions[0], self._functions[1:])
        return with_fixed(with_fixed(arrays, functions), self._constants)

    def _holding(self, fixed: PyTree) -> "Solve":
        functions = jax.tree.map(lambda leaf: leaf if callable(leaf) else None, fixed)
        constants = jax.tree.map(lambda leaf: None if callable(leaf) else leaf, fixed)
        leaves, structure = jax.tree.flatten(functions)
        return dataclasses.replace(
            self,
            _functions=(structure, *leaves) if leaves else None,
            _constants=constants if jax.tree.leaves(constants) else None,
        )


def _first_state(method: Method, layout: Layout, x: Array, curvature: Any = None) -> State:
    blank = method.form.zero_told_point(x)
    return method.first_state(layout, x, blank, curvature)


def _check(name: str, state: State, method: Method, layout: Layout, *part: Any) -> None:
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    check_state(name, state, jax.eval_shape(lambda x: _first_state(method, layout, x), x), *part)


def start(method: Method, x0: PyTree, warm: State | None) -> Solve:
    layout = Layout.of(x0, "x0")
    method.form.check_size(layout.size, [])
    if warm is not None:
        warm = adopted(warm, method)
        _check("warm_start", warm, method, layout, lambda state: state.curvature)
    state = _first_state(method, layout, layout.flatten(x0), warm and warm.curvature)
    return Solve(state, Run.at(method, state)[1:], state.x)


def tell(method: Method, solve: Solve, value: Array, grad: PyTree) -> Solve:
    state, layout = solve.state, solve.state.layout
    _check("solve", state, method, layout)
    value = jnp.asarray(value, layout.dtype)
    grad = method.form.told_type.flat_derivative(grad, value, layout, "In `tell`")
    trial = method.form.point(
        layout.flatten(solve._asked), *method.form.told_evaluations(value, grad)
    )
    state, leg = swapped(state, solve._search[1])
    run = Run(state, method.tell(state, solve._search[0], trial), leg)
    run = run.concluded(method).aimed(method).judged(method, ~state.done)
    state, leg = swapped(run.state, run.leg)
    asked = layout.unflatten(where(state.done, state.point.x, method.ask(run.state, run.search)))
    told = dataclasses.replace(solve, state=state, _search=(run.search, leg), _asked=asked)
    return select(solve.done, solve, told)


def _is_told_rows(solve: Solve) -> bool:
    return type(solve.state.point) is not Point


def checked_evaluation(solve: Solve, value: Any, grad: Any) -> tuple[Any, PyTree]:
    """What another library may return, such as lists and tensors, as arrays."""

    def as_array(v: Any) -> Any:
        return v if isinstance(v, Array) else np.asarray(v)

    value, layout = as_array(value), solve.state.layout
    if _is_told_rows(solve):
        if value.ndim != 1 or not value.size or value.dtype.kind not in "fiu":
            raise TypeError(
                f"In `tell`, the values must be a vector; got {value.dtype}{list(value.shape)}."
            )
        return value, as_array(grad)
    if value.shape != () or value.dtype.kind not in "fiu":
        raise TypeError(
            f"In `tell`, the value must be a real scalar; got {value.dtype}{list(value.shape)}."
        )
    try:
        leaves = list(map(as_array, layout.structure.flatten_up_to(grad)))
    except ValueError:
        return value, grad
    for leaf, dtype in zip(leaves, layout.dtypes, strict=True):
        if leaf.dtype.kind not in "fiu" + dtype.kind:
            raise TypeError(f"In `tell`, the gradient must hold {dtype} values; got {leaf.dtype}.")
    return value, jax.tree.unflatten(layout.structure, leaves)


def result(method: Method, solve: Solve) -> Result:
    return result_of(method, dataclasses.replace(solve.state, n_evals=solve.n_evals), None)


def checked_solve(solve: Any) -> Solve:
    if not isinstance(solve, Solve):
        raise TypeError(f"`solve` must come from `start`, got a {type(solve).__name__}.")
    return solve
