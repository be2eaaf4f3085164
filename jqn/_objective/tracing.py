"""Trace the user's functions, with the values that their closures have at the time of the call."""

import contextlib
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout, static_of, with_static
from jqn._base.tree import PyTree
from jqn._objective.explanations import explain, refuses_a_table
from jqn._objective.function import Function
from jqn._objective.singularities import guarded_at_zeros
from jqn._objective.tables.labelled import labelled
from jqn._objective.tables.order import check_order, marking
from jqn._objective.tables.patching import patched_pandas, with_tracers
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
    """The name of one of the user's functions, what it returns, and how to differentiate it."""

    name: str
    function_type: type[Function]
    has_aux: bool = False
    supplies_derivative: bool = False
    forward_only: bool = False
    meets_bounds: bool = False


def on_vector(f: Callable, layout: Layout, params: PyTree, role: Role) -> Callable:
    """`f(x, args)` on a flat `x`, giving its outputs, their derivative or `None`, and `aux`."""
    others, context = static_of(params), "With `value_and_grad=True`"

    def call(x: Array, args: tuple) -> tuple[PyTree, Array | None, PyTree]:
        value = f(with_static(layout.unflatten(x), others), *args)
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


class TracingMode(NamedTuple):
    """One way to pass `args` and pandas objects to `f` while it is traced."""

    # Arrays and floats in `args` become tracers. Otherwise they are passed unchanged.
    traces_args: bool
    patches_pandas: bool = False  # pandas' operators are patched to accept tracers.
    converts: tuple[str, ...] = ()  # the pandas classes whose objects are replaced by tracers


def tracing_modes(traces_args_first: bool = True) -> list[TracingMode]:
    """The modes to try, starting with those that interfere least with `f`."""
    with_pandas = [(True, ()), (True, ("Series",)), (True, ("Series", "DataFrame"))]
    stages = [(False, ()), *(with_pandas if "pandas" in sys.modules else ())]
    return [
        TracingMode(t, *stage)
        for stage in stages
        for t in (traces_args_first, not traces_args_first)
    ]


def trace_function(
    f: Callable,
    layout: Layout,
    params: PyTree,
    x: Any,
    args: tuple,
    role: Role,
    modes: Iterable[TracingMode] | None = None,
) -> Function:
    """Trace `f` in the first of the `modes` that works, or raise the most informative error."""
    leaves, structure = jax.tree.flatten(args)

    def attempt(mode: TracingMode, data: list[Any]) -> Function:
        def call(x: Array, data: list[Any]) -> Any:
            remaining, own = iter(data), f
            given = [next(remaining) if data and is_data(leaf) else leaf for leaf in leaves]
            if mode.converts:
                given = [labelled(leaf, mode.converts) for leaf in given]
                own = with_tracers(f, mode.converts)
            return on_vector(own, layout, params, role)(x, jax.tree.unflatten(structure, given))

        patches = (
            patched_pandas(bool(mode.converts)) if mode.patches_pandas else contextlib.nullcontext()
        )
        with patches, marking() as marks:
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
    for mode in tracing_modes() if modes is None else modes:
        mode = mode._replace(traces_args=mode.traces_args and bool(data))
        try:
            if mode not in failures:
                return attempt(mode, data if mode.traces_args else [])
        except Exception as error:
            failures[mode] = error
    failure = _most_informative(failures)
    explain(failure, f, params)
    raise failure


def _most_informative(failures: dict[TracingMode, Exception]) -> Exception:
    """Choose the error to report when every mode has failed.

    A `TableError` is preferred, since it says what to write instead. Otherwise we take the error
    from the mode that is closest to a plain call of `f`.
    """
    refusals = [error for error in failures.values() if isinstance(error, TableError)]
    closest = [error for mode, error in failures.items() if not mode.converts][-1]
    if refuses_a_table(closest):
        later = (error for mode, error in failures.items() if mode.converts)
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
