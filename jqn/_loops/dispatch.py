"""Send one solve to the nested loops, and a `vmap` of solves to the pool."""

from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jqn._loops.job import Job
from jqn._loops.observer import Trace
from jqn._loops.pool import Batch, solve_batch
from jqn._state import State


def solve(job: Job) -> tuple[State, Trace | None]:
    leaves, structure = jax.tree.flatten(job)
    return _solve(structure, (), ((),) * len(leaves), leaves)


def _solve(
    structure: Any, shape: tuple[int, ...], varies: tuple[tuple[bool, ...], ...], leaves: Any
) -> Any:
    @custom_vmap
    def at_this_depth(*leaves: Any) -> Any:
        if not shape:
            return jax.tree.unflatten(structure, leaves).solve()
        return solve_batch(Batch(shape, varies, structure, leaves))

    @at_this_depth.def_vmap
    def one_deeper(size: int, batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        deeper = tuple((new, *old) for new, old in zip(batched, varies, strict=True))
        outputs = _solve(structure, (size, *shape), deeper, leaves)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return at_this_depth(*leaves)
