"""Dataclasses as pytrees, and small operations on whole trees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jqn._base.numerics import where

T = TypeVar("T")
PyTree = Any


def static(**options: Any) -> Any:
    """A field that belongs to the structure of a pytree and not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """A field that is no argument of the constructor is no part of the pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = [field for field in dataclasses.fields(made) if field.init]
    data, meta = (
        [field.name for field in fields if field.metadata.get("static", False) == wanted]
        for wanted in (False, True)
    )
    return jax.tree_util.register_dataclass(made, data, meta)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def zeros(shapes: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def over_batch(function: Callable, axes: int) -> Callable:
    """`function`, mapped over so many leading axes of its arguments."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def total_bytes(shapes: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
