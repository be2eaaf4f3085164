"""The user's functions, traced once, with all that they close over made explicit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jqn._boundary.layout import Layout, arrays_of, with_functions
from jqn._tree import PyTree, pytree, static


@pytree
class Traced:
    """A function of one vector, as a pytree whose leaves are the values that it closed over.

    Custom derivative and batching rules see only explicit arguments; this makes closures so.
    """

    closure: list[Any]
    jaxpr: Any = static()
    structure: Any = static()

    @staticmethod
    def of(function: Callable[[Array], PyTree], vector: Array) -> "Traced":
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(vector)
        closure = [c if isinstance(c, jax.Array) else jnp.asarray(c) for c in closed.consts]
        # A newer JAX keeps the constants in the jaxpr, and those may be tracers.
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        return Traced(closure, jaxpr, jax.tree.structure(shapes))

    def output_shapes(self) -> PyTree:
        return jax.tree.unflatten(self.structure, [v.aval for v in self.jaxpr.outvars])

    def __call__(self, x: Array) -> PyTree:
        outputs = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*self.closure, x)
        return jax.tree.unflatten(self.structure, outputs)


@pytree
class Objective:
    """`function` gives the value, the user's own gradient or `None`, and `aux`."""

    function: Traced
    supplies_gradient: bool = static()

    def value(self, x: Array) -> Array:
        return self.function(x)[0]

    def aux(self, x: Array) -> PyTree:
        return self.function(x)[2]

    def gradient(self, x: Array) -> Array:
        return self.evaluate(x)[1]

    def evaluate(self, x: Array) -> tuple[Array, Array, PyTree]:
        if self.supplies_gradient:
            return self.function(x)
        (value, aux), grad = jax.value_and_grad(lambda x: self.function(x)[::2], has_aux=True)(x)
        return value, grad, aux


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


def trace_objective(
    f: Callable,
    x: Array,
    args: tuple,
    layout: Layout,
    functions: PyTree,
    has_aux: bool,
    has_gradient: bool,
) -> Objective:
    def on_vector(x: Array) -> tuple[Array, Array | None, PyTree]:
        value = f(with_functions(layout.unflatten(x), functions), *args)
        grad = aux = None
        if has_gradient:
            value, grad = _pair(value, "`value_and_grad=True`, `f` must return (value, gradient)")
            grad = arrays_of(grad)
            if not layout.matches(grad):
                raise TypeError(
                    f"With `value_and_grad=True`, the gradient must be shaped like the "
                    f"parameters, {layout}; got {jax.tree.map(jnp.shape, grad)}."
                )
            grad = layout.flatten(grad, conjugate=True)
        if has_aux:
            value, aux = _pair(value, "`has_aux=True`, `f` must return (value, aux)")
        return _checked_value(value), grad, aux

    try:
        return Objective(Traced.of(on_vector, x), has_gradient)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "jqn compiles `f`, so write it with `jax.numpy`: no NumPy or `math` call, `float` or "
            "`if` may act on the parameters, or on arrays and floats in `args`."
        )
        raise


def trace_operator(operator: Callable[[PyTree], PyTree], x: Array, layout: Layout) -> Traced:
    """A function given as `hess_inv0`, on flat vectors."""

    def on_vector(v: Array) -> Array:
        image = operator(layout.unflatten(v))
        if not layout.matches(image):
            raise TypeError(
                f"A function given as `hess_inv0` must return a pytree like the parameters, "
                f"{layout}; got {jax.tree.map(jnp.shape, image)}."
            )
        return layout.flatten(image)

    return Traced.of(on_vector, x)
