"""Derivatives of any order and mode for a function that has only forward mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jqn._base.layout import Layout
from jqn._base.numerics import dot
from jqn._base.tree import PyTree, T, is_inexact
from jqn._xla.perturbed import perturbed


def through_jacobians(function: Callable[[PyTree], T], inputs: PyTree) -> T:
    """`function(inputs)`, with a derivative rule that forms the Jacobian in forward mode.

    The tangent is then a product with a matrix, which JAX can transpose for reverse mode.
    """

    def differentiate(primals: tuple, tangents: tuple) -> tuple[T, T]:
        layout = Layout.of(perturbed(primals[0], tangents[0])[0], "args")

        def with_jacobians(inputs: PyTree) -> tuple[list[Array], T]:
            values, _, rebuild = perturbed(inputs, tangents[0])

            def on_vector(flat: Array) -> tuple[list[Array], T]:
                outputs = function(rebuild(layout.unflatten(flat)))
                return list(filter(is_inexact, jax.tree.leaves(outputs))), outputs

            return jax.jacfwd(on_vector, has_aux=True)(layout.flatten(values))

        jacobians, outputs = through_jacobians(with_jacobians, primals[0])
        change, remaining = layout.flatten(perturbed(primals[0], tangents[0])[1]), iter(jacobians)

        def tangent(output: Any) -> Any:
            if not is_inexact(output):
                return zero_from_primal(output, symbolic_zeros=True)
            return dot(next(remaining), jnp.asarray(change, output.dtype))

        return outputs, jax.tree.map(tangent, outputs)

    call = jax.custom_jvp(function)
    call.defjvp(differentiate, symbolic_zeros=True)
    return call(inputs)
