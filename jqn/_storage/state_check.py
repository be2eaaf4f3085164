"""Refuse a state that belongs to another problem or method."""

from collections.abc import Callable
from typing import Any

import jax

from jqn._base.tree import PyTree
from jqn._storage.state import State


def named_leaves(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def describe(leaf: Any) -> str:
    return f"{leaf.dtype}{list(leaf.shape)}"


def describe_leaves(tree: PyTree) -> dict[str, str]:
    return {name: describe(leaf) for name, leaf in named_leaves(tree).items()}


def check_leaves(name: str, found: dict[str, str], expected: dict[str, str]) -> None:
    for path in expected | found:
        if found.get(path) != expected.get(path):
            raise ValueError(
                f"{name} does not fit this solver: its `{path}` is {found.get(path, 'missing')}, "
                f"where {expected.get(path, 'nothing')} is needed. A state fits only the method, "
                "`history`, shapes and dtypes that made it."
            )


def check_state(
    name: str, state: State, expected: State, part: Callable[[State], Any] = lambda state: state
) -> None:
    if state.layout != expected.layout:
        raise ValueError(
            f"`{name}` was made for parameters of another shape or dtype: {state.layout}, "
            f"not {expected.layout}."
        )
    check_leaves(f"`{name}`", describe_leaves(part(state)), describe_leaves(part(expected)))
