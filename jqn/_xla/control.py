"""Branches that still save work under `vmap`, and loops that reverse mode can differentiate.

A lane is one element of a batch under `vmap`.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jqn._base.context import set_to
from jqn._base.tree import T, select

# Each further level of nested scans saves memory, and costs one more recomputation of the loop.
_LONGEST_SINGLE_SCAN, _LONGEST_DOUBLE_SCAN = 16, 1024


@custom_vmap
def any_lane(condition: Array) -> Array:
    """Whether `condition` holds anywhere in the batch, as a value that is not batched."""
    return jnp.any(condition)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_lane(condition), False


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` if `condition` holds, and otherwise `value`.

    Under `vmap`, `lax.cond` always runs both branches. This skips `change` if no lane needs it.
    """
    value = varying_like(value, (condition, value))
    return lax.cond(
        any_lane(condition), lambda v: select(condition, change(v), v), lambda v: v, value
    )


def _is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


_in_lanes = contextvars.ContextVar("in_lanes", default=False)


def in_lanes() -> contextlib.AbstractContextManager:
    """Declare that the code traced in this block will be batched.

    `branch` and `one_of` then use `when`, because `vmap` would turn their `cond` into a `select`.
    """
    return set_to(_in_lanes, True)


def _may_be_batched() -> bool:
    # Under `shard_map`, JAX infers the wrong type for a `cond` whose condition is batched.
    return _in_lanes.get() or _is_in_shard_map()


def branch(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Like `when`, for a `value` that consists of a few scalars.

    XLA recomputes all the arithmetic that leads to each scalar that it stores. It does not do so
    across a `cond`, so the branch also limits that duplication.
    """
    if _may_be_batched():
        return when(condition, change, value)
    return lax.cond(condition, lambda: change(value), lambda: value)


def one_of(index: Array, choices: Sequence[Callable[[], T]]) -> T:
    """Return `choices[index]()`. This is `branch` with more than two alternatives."""
    if not _may_be_batched():
        return lax.switch(index, choices)
    found = choices[0]()
    for i, choice in enumerate(choices[1:], 1):
        found = when(index == i, lambda _, choice=choice: choice(), found)  # type: ignore[misc]
    return found


def when_in_place(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`when` as a loop of at most one pass, because XLA copies what passes through a `cond`."""

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carry[0]), select(condition, change(carry[1]), carry[1])

    return while_loop(lambda carry: carry[0], once, (any_lane(condition), value), 1)[1]


def varying_like(carry: T, inputs: Any) -> T:
    """Under `shard_map`, type every leaf of a loop's carry as varying wherever an input does."""
    if not _is_in_shard_map():
        return carry
    flags = [
        jnp.zeros_like(leaf, shape=(), dtype=bool)
        for leaf in jax.tree.leaves(inputs)
        if isinstance(leaf, Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    ]
    flag = jnp.stack(flags).any()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), carry)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T, bound: int) -> T:
    """`lax.while_loop` with the signature of `reversible_loop`.

    `bound` is not enforced: `condition` must itself end the loop within that many passes.
    """
    return lax.while_loop(condition, body, varying_like(carry, carry))


def reversible_loop(
    condition: Callable[[T], Array], body: Callable[[T], T], carry: T, bound: int
) -> T:
    """A `while_loop` that reverse mode can differentiate: up to three nested, checkpointed scans.

    Memory grows as the cube root of `bound`. Once `condition` is false, the remaining blocks of
    passes are skipped whole.
    """
    depth = 1 if bound <= _LONGEST_SINGLE_SCAN else 2 if bound <= _LONGEST_DOUBLE_SCAN else 3
    length = math.ceil(bound ** (1 / depth) - 1e-9)

    def block(carry: T, level: int) -> T:
        def inner(carry: T) -> T:
            if level > 1:
                return block(carry, level - 1)
            return select(condition(carry), body(carry), carry)

        def unless_done(carry: T, _: None) -> tuple[T, None]:
            return lax.cond(any_lane(condition(carry)), inner, lambda c: c, carry), None

        return lax.scan(jax.checkpoint(unless_done, prevent_cse=False), carry, length=length)[0]

    return block(varying_like(carry, carry), depth)


class ControlFlow(NamedTuple):
    """A control-flow mode: the implementations of loops and branches that a method should use."""

    loop: Callable[[Callable[[Any], Array], Callable[[Any], Any], Any, int], Any]
    when: Callable[[Array, Callable[[Any], Any], Any], Any]


FAST = ControlFlow(while_loop, when_in_place)
REVERSIBLE = ControlFlow(reversible_loop, when)
