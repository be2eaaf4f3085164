"""Which leaves of a pytree a derivative is being taken against."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jqn._base.tree import T, is_inexact


def perturbed(primal: T, tangent: T) -> tuple[list[Array], list[Array], Callable[[list], T]]:
    """The leaves with a tangent, their tangents, and a function that puts such leaves back."""
    leaves, structure = jax.tree.flatten(primal)
    tangents = jax.tree.leaves(tangent)
    chosen = [
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and is_inexact(leaves[i])
    ]

    def rebuild(values: list[Any]) -> T:
        replaced = dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, v) for i, v in enumerate(leaves)])

    return [leaves[i] for i in chosen], [tangents[i] for i in chosen], rebuild
