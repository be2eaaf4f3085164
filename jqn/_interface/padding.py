"""A run on several devices pads its vectors, so that they divide. No state leaves it padded."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jqn._base.layout import Layout
from jqn._base.tree import PyTree
from jqn._storage.state import State
from jqn._xla.mesh import devices_under
from jqn._xla.traced import Traced

# Fewer parameters cost little to gather, and their number might be that of the stored pairs.
_FEWEST_PADDED = 2**12


def layout_for_devices(layout: Layout, params: PyTree) -> Layout:
    return layout.split_among(devices_under(params)) if layout.size >= _FEWEST_PADDED else layout


def relaid(state: Any, layout: Layout) -> Any:
    """A limited-memory state in another layout of its leaves. All else passes through."""
    if not isinstance(state, State) or state.layout == layout or state.layout.plain != layout.plain:
        return state

    def converted(path: tuple, leaf: Array) -> Array:
        names = {getattr(key, "name", None) for key in path}
        if "aux" in names or leaf.shape[-1:] != (state.layout.size,):
            return leaf

        def of_vector(v: Array) -> Array:
            return layout.converted(v, state.layout, 1 if "diagonal" in names else 0)

        return of_vector(leaf) if leaf.ndim == 1 else jax.vmap(of_vector)(leaf)

    return dataclasses.replace(jax.tree.map_with_path(converted, state), layout=layout)


def unpadded(result: Any) -> Any:
    layout, operator = result.state.layout, result._preconditioner
    if not layout.shares:
        return result
    state = relaid(result.state, plain := layout.plain)

    def precondition(v: Array) -> Array:
        return plain.converted(operator(layout.converted(v, plain)), layout)

    traced = None if operator is None else Traced.of(precondition, state.point.x)
    return dataclasses.replace(result, state=state, _preconditioner=traced)
