"""The user's functions, traced as they stand at the moment of the call."""

import contextlib
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._backend.jacobians import lacks_reverse_mode
from jqn._backend.traced import Traced
from jqn._base.layout import Layout, arrays_of, fixed_of, is_numeric, with_fixed
from jqn._base.tree import PyTree
from jqn._drivers.objective import Function
from jqn._forms.form import row_count
from jqn._reading.explanations import explain, refuses_a_table
from jqn._sharding.mesh import example_of
from jqn._tables.labelled import labelled
from jqn._tables.lending import pandas_meeting_jax, with_tracers
from jqn._tables.order import check_order, marking
from jqn._tables.table import TableError, is_table, to_array


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. Any other reaches `f` as it is."""
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, Array | float | complex)


def _pair(output: Any, reason: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {reason}; it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def _checked_value(value: Any) -> Array:
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"`f` must return a real scalar, got a {type(value).__name__}. For `(value, aux)` "
            "pass `has_aux=True`, and for `(value, gradient)` pass `value_and_grad=True`."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise TypeError(f"`f` must return a scalar, got an array of shape {value.shape}.")
    if value.dtype not in (jnp.float32, jnp.float64):
        raise TypeError(
            f"`f` must return a real scalar in float32 or float64, got {value.dtype}. Complex, "
            "integer and half precision values cannot be minimised."
        )
    return jax.lax.convert_element_type(value, value.dtype)


def flat_gradient(grad: PyTree, layout: Layout, context: str) -> Array:
    if not layout.matches(grad):
        raise TypeError(
            f"{context}, the gradient must be shaped like the parameters, {layout}; got "
            f"{jax.tree.map(np.shape, grad)}."
        )
    return layout.flatten(grad, conjugate=True)


def checked_rows(rows: PyTree, name: str) -> PyTree:
    def checked(leaf: Any) -> Array:
        leaf = to_array(leaf) if is_table(leaf) else leaf
        if not is_numeric(leaf):
            raise TypeError(
                f"`{name}` must return a pytree of arrays, got a {type(leaf).__name__}."
            )
        leaf = jnp.asarray(leaf)
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf.astype(float)
        if jnp.finfo(leaf.dtype).bits < 32:
            raise TypeError(f"`{name}` must return float32 or float64 values, got {leaf.dtype}.")
        return jax.lax.convert_element_type(leaf, leaf.dtype)

    return jax.tree.map(checked, rows)


def flat_jacobian(matrix: Any, rows: PyTree, layout: Layout, context: str) -> Array:
    matrix, shape = jnp.asarray(matrix), (row_count(rows), layout.size)
    if matrix.shape != shape or jnp.iscomplexobj(matrix):
        raise TypeError(
            f"{context}, the Jacobian must be a real matrix of shape {shape}, with a column for "
            f"each parameter; got {matrix.dtype}{list(matrix.shape)}."
        )
    return layout.columns(matrix.astype(layout.dtype))


class Role(NamedTuple):
    """What one of the user's functions returns."""

    name: str
    has_rows: bool
    has_aux: bool = False
    supplies_derivative: bool = False
    forward: bool = False
    meets_bounds: bool = False


def on_vector(f: Callable, layout: Layout, params: PyTree, role: Role) -> Callable:
    """`f(x, args)` on a flat `x`, giving its outputs, their derivative or `None`, and `aux`."""
    fixed, context = fixed_of(params), "With `value_and_grad=True`"

    def call(x: Array, args: tuple) -> tuple[PyTree, Array | None, PyTree]:
        value = f(with_fixed(layout.unflatten(x), fixed), *args)
        grad = aux = None
        if role.supplies_derivative:
            value, grad = _pair(value, "`value_and_grad=True`, `f` must return (value, gradient)")
        if role.has_aux:
            value, aux = _pair(value, "`has_aux=True`, `f` must return (value, aux)")
        value = checked_rows(value, role.name) if role.has_rows else _checked_value(value)
        if not role.supplies_derivative:
            return value, None, aux
        if role.has_rows:
            return value, flat_jacobian(grad, value, layout, context), aux
        return value, flat_gradient(arrays_of(grad), layout, context), aux

    return call


class Way(NamedTuple):
    """One way to hand `f` what it reads."""

    traces_args: bool  # its arrays and floats; otherwise they go as Python would pass them
    meets_pandas: bool = False
    converts: tuple[str, ...] = ()  # the kinds of pandas object that it finds as tracers


def ways_to_read(traces_args_first: bool = True) -> list[Way]:
    """Those that do least to `f` come first."""
    with_pandas = [(True, ()), (True, ("Series",)), (True, ("Series", "DataFrame"))]
    stages = [(False, ()), *(with_pandas if "pandas" in sys.modules else ())]
    return [Way(t, *stage) for stage in stages for t in (traces_args_first, not traces_args_first)]


def trace_function(
    f: Callable,
    layout: Layout,
    params: PyTree,
    x: Any,
    args: tuple,
    role: Role,
    ways: Iterable[Way] | None = None,
) -> Function:
    """In the first of the `ways` that works."""
    leaves, structure = jax.tree.flatten(args)

    def attempt(way: Way, data: list[Any]) -> Function:
        def call(x: Array, data: list[Any]) -> Any:
            remaining, own = iter(data), f
            given = [next(remaining) if data and is_data(leaf) else leaf for leaf in leaves]
            if way.converts:
                given = [labelled(leaf, way.converts) for leaf in given]
                own = with_tracers(f, way.converts)
            return on_vector(own, layout, params, role)(x, jax.tree.unflatten(structure, given))

        lent = (
            pandas_meeting_jax(bool(way.converts)) if way.meets_pandas else contextlib.nullcontext()
        )
        with lent, marking() as marks:
            traced = Traced.of(call, x, list(map(example_of, data)))
        if marks:
            check_order(traced.jaxpr, marks)
        if not role.supplies_derivative:
            traced = traced.guarded_at_zeros()
        forward = role.forward or (role.has_rows and lacks_reverse_mode(traced.jaxpr))
        return Function(
            traced, data, role.has_rows, role.supplies_derivative, forward, role.meets_bounds
        )

    data, failures = list(filter(is_data, leaves)), {}
    for way in ways_to_read() if ways is None else ways:
        way = way._replace(traces_args=way.traces_args and bool(data))
        try:
            if way not in failures:
                return attempt(way, data if way.traces_args else [])
        except Exception as error:
            failures[way] = error
    failure = _most_telling(failures)
    explain(failure, f, params)
    raise failure


def _most_telling(failures: dict[Way, Exception]) -> Exception:
    """A refusal says what to write. Otherwise the one closest to the user's own call does."""
    refusals = [error for error in failures.values() if isinstance(error, TableError)]
    closest = [error for way, error in failures.items() if not way.converts][-1]
    if refuses_a_table(closest):
        later = (error for way, error in failures.items() if way.converts)
        closest = next((error for error in later if not refuses_a_table(error)), closest)
    return refusals[-1] if refusals else closest


def trace_operator(operator: Callable[[PyTree], PyTree], x: Any, layout: Layout) -> Traced:
    """A function given as `hess_inv0`, on flat vectors."""

    def apply(v: Array) -> Array:
        image = operator(layout.unflatten(v))
        if not layout.matches(image):
            raise TypeError(
                f"A function given as `hess_inv0` must return a pytree like the parameters, "
                f"{layout}; got {jax.tree.map(jnp.shape, image)}."
            )
        return layout.flatten(image)

    return Traced.of(apply, x)
