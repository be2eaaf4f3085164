"""The driver for a batch whose problems gain nothing from lanes: it solves one after another.

Small problems are solved inside one kernel, where no operation is dispatched on its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.tree import T, total_bytes
from jqn._solve.batch import Batch
from jqn._solve.problem import Problem
from jqn._xla.control import varying_like
from jqn._xla.kernel import as_one_kernel

# One call of the kernel solves as many problems as keep their outputs in a cache, up to a limit.
_CHUNK_BYTES = 2**17
_LONGEST_CHUNK = 64


def solve_queued(batch: Batch, solve_one: Callable[[Problem], T], in_kernel: bool) -> T:
    """The outputs are stored outside the kernel, where XLA can drop those that go unused."""
    one = jax.eval_shape(solve_one, batch.problem(batch.own_shapes()))
    fits_cache = _CHUNK_BYTES // total_bytes(one)
    chunks = -(-batch.size // max(min(fits_cache, _LONGEST_CHUNK), 1))
    length = -(-batch.size // chunks)

    def solve_chunk(first: Array) -> T:
        indices = first + jnp.arange(length, dtype=jnp.int32)
        return lax.map(lambda index: solve_one(batch.problem(batch.take(index))), indices)

    def store_chunk(chunk: Array, outputs: Any) -> T:
        # The last chunk overlaps the one before it, so that all have one length.
        first = jnp.minimum(chunk * length, batch.size - length)
        solved = as_one_kernel(solve_chunk, first) if in_kernel else solve_chunk(first)
        return jax.tree.map(
            lambda stored, new: lax.dynamic_update_slice_in_dim(stored, new, first, 0),
            outputs,
            solved,
        )

    outputs = varying_like(batch.zero_outputs(one), batch.leaves)
    return batch.unflattened(lax.fori_loop(jnp.int32(0), jnp.int32(chunks), store_chunk, outputs))
