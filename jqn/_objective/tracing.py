"""The user's functions, traced as they stand at the moment of the call."""

import contextlib
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, fixed_of, with_fixed
from jqn._base.tree import PyTree
from jqn._objective.explanations import explain, refuses_a_table
from jqn._objective.function import Function
from jqn._objective.singularities import guarded_at_zeros
from jqn._objective.tables.labelled import labelled
from jqn._objective.tables.lending import pandas_meeting_jax, with_tracers
from jqn._objective.tables.order import check_order, marking
from jqn._objective.tables.table import TableError
from jqn._xla.mesh import example_of
from jqn._xla.traced import Traced


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. Any other reaches `f` as it is."""
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, Array | float | complex)


def _pair(output: Any, reason: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {reason}; it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


class Role(NamedTuple):
    """What one of the user's functions returns."""

    name: str
    function_type: type[Function]
    has_aux: bool = False
    supplies_derivative: bool = False
    forward_only: bool = False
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
        value = role.function_type.checked_outputs(value, role.name)
        if role.supplies_derivative:
            grad = role.function_type.flat_derivative(grad, value, layout, context)
        return value, grad, aux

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
            traced = guarded_at_zeros(traced)
        return role.function_type(
            traced=traced,
            args=data,
            supplies_derivative=role.supplies_derivative,
            forward_only=role.forward_only or role.function_type.needs_forward_mode(traced.jaxpr),
            meets_bounds=role.meets_bounds,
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
