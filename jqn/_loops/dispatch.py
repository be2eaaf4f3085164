"""Send a solve, or a `vmap` of solves, to the loop that suits it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jqn._loops.batch import Batch
from jqn._loops.job import Job
from jqn._loops.kernel import as_one_kernel, fits_one_kernel
from jqn._loops.observer import Trace
from jqn._loops.pool import solve_pooled
from jqn._loops.queue import solve_queued
from jqn._loops.sharded import solve_on_each_device
from jqn._state import State
from jqn._tree import total_bytes

Outputs = tuple[State, Trace | None]

_BULKY_BYTES = 2**20


def solve(job: Job) -> Outputs:
    leaves, structure = jax.tree.flatten(job)
    solve_one = jax.jit(lambda job: job.solve())

    def at_depth(
        shape: tuple[int, ...], varies: tuple[tuple[bool, ...], ...], leaves: Any
    ) -> Outputs:
        @custom_vmap
        def here(*leaves: Any) -> Outputs:
            return _route(Batch(shape, varies, structure, leaves), solve_one)

        @here.def_vmap
        def one_deeper(size: int, batched: list[bool], *leaves: Any) -> tuple[Outputs, Any]:
            deeper = tuple((new, *old) for new, old in zip(batched, varies, strict=True))
            outputs = at_depth((size, *shape), deeper, leaves)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return here(*leaves)

    return at_depth((), ((),) * len(leaves), leaves)


def _route(batch: Batch, solve_one: Callable[[Job], Outputs]) -> Outputs:
    job = batch.job(batch.own_shapes())
    if not batch.shape:
        return as_one_kernel(solve_one, job) if fits_one_kernel(solve_one, job) else solve_one(job)

    # A callback or a bar speaks of the whole batch, so that stays in one loop.
    if job.observer.calls_host:
        return solve_pooled(batch)
    shapes = jax.eval_shape(lambda job: job, job)

    def solve_share(batch: Batch, local: bool) -> Outputs:
        if batch.size and shapes.lanes == "auto":
            in_kernel = fits_one_kernel(solve_one, shapes, local)
            if in_kernel or _is_bulky(shapes):
                return solve_queued(batch, solve_one, in_kernel)
        return solve_pooled(batch)

    return solve_on_each_device(batch, solve_share)


def _is_bulky(job: Job) -> bool:
    """Whether a problem's state fills a CPU's cache and outweighs the data that `f` reads."""
    state = total_bytes(jax.eval_shape(Job.first_state, job))
    return jax.default_backend() == "cpu" and state > max(_BULKY_BYTES, total_bytes(job.problem))
