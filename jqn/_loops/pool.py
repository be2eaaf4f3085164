"""The loop for a batch: a pool of lanes, each refilled with a new problem when it finishes.

A plain `vmap` makes every problem wait for the slowest, and holds all their states at once.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._control import varying_like
from jqn._knobs import K
from jqn._loops.job import Job
from jqn._loops.observer import Trace, gradient_size
from jqn._loops.progress import report_progress
from jqn._loops.search import Search, begin_afresh
from jqn._loops.single import trip
from jqn._state import State
from jqn._tree import select


@dataclasses.dataclass(frozen=True)
class Batch:
    """The leaves of a job under nested `vmap`s. Each leads with just the axes that it varies on."""

    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]
    structure: Any
    leaves: tuple[Any, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, index: Array) -> list[Array | None]:
        """The leaves of the problems at the flat `index`; `None` for those that all share."""
        index = jnp.minimum(index, self.size - 1)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        places = [index // stride % size for stride, size in zip(strides, self.shape, strict=True)]
        places = [index] if len(places) == 1 else places
        return [
            leaf.at[tuple(p for p, v in zip(places, varies, strict=True) if v)].get(
                mode="promise_in_bounds"
            )
            if any(varies)
            else None
            for leaf, varies in zip(self.leaves, self.varies, strict=True)
        ]

    def job(self, own: list[Array | None]) -> Job:
        leaves = [shared if o is None else o for shared, o in zip(self.leaves, own, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def own_shapes(self) -> list[Any]:
        return [
            jax.ShapeDtypeStruct(leaf.shape[sum(varies) :], leaf.dtype) if any(varies) else None
            for leaf, varies in zip(self.leaves, self.varies, strict=True)
        ]


class _Pool(NamedTuple):
    index: Array  # of each lane's problem; past the end of the batch in an idle lane
    own: list[Array | None]
    state: State
    search: Search
    next_index: Array
    results: State
    trace: Trace | None


def _bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _pool_width(lanes: int | str, problems: int, lane_bytes: int) -> int:
    if isinstance(lanes, int):
        return min(lanes, problems)
    if lanes == "all" or jax.default_backend() != "cpu":
        return problems
    fits_cache = K("cache", 2**20) // lane_bytes
    # A slow problem that comes last holds up the whole pool, so keep it a small share of the batch.
    width = min(K("maxlanes", 256), max(fits_cache, 16), max(problems // K("share", 32), 16))
    return min(2 ** int(np.log2(width)), problems)


def solve_batch(batch: Batch) -> tuple[State, Trace | None]:
    """Solve every problem. The outputs lead with the axes of the batch."""
    settings: Job = batch.job(batch.own_shapes())
    observer = settings.observer

    def start(own: list[Array | None]) -> tuple[State, Search]:
        job = batch.job(own)
        state = job.first_state()
        return state, begin_afresh(job.problem, state)

    def advance(
        own: list[Array | None], state: State, search: Search
    ) -> tuple[State, Search, Array]:
        problem = batch.job(own).problem
        state, search = trip(problem, state, search)
        return state, search, gradient_size(problem.method.region, state)

    def run_trip(pool: _Pool) -> _Pool:
        state, search, gradient = jax.vmap(advance)(pool.own, pool.state, pool.search)
        trace = observer.observe(pool.trace, pool.state, state, gradient, pool.index, batch.shape)
        return pool._replace(state=state, search=search, trace=trace)

    def refill(pool: _Pool) -> _Pool:
        done = pool.state.done
        target = jnp.where(done, pool.index, batch.size)
        results = jax.tree.map(
            lambda stored, new: stored.at[target].set(new, mode="drop"), pool.results, pool.state
        )
        rank = jnp.cumsum(done, dtype=jnp.int32)
        index = jnp.where(done, jnp.minimum(pool.next_index + rank - 1, batch.size), pool.index)
        own = batch.take(index)
        state, search = jax.vmap(select)(
            done & (index < batch.size), jax.vmap(start)(own), (pool.state, pool.search)
        )
        next_index = jnp.minimum(pool.next_index + rank[-1], batch.size)
        return _Pool(index, own, state, search, next_index, results, pool.trace)

    def unfinished(pool: _Pool) -> Array:
        return jnp.any(pool.index < batch.size if refills else ~pool.state.done)

    def run_round(pool: _Pool) -> _Pool:
        first = pool.state.n_evals.max() == 0
        if refills:
            pool = refill(lax.fori_loop(0, K("trips", 4), lambda _, pool: run_trip(pool), pool))
        else:
            pool = run_trip(pool)
        if observer.progress:
            finished = pool.next_index - jnp.sum(~pool.state.done, dtype=jnp.int32)
            report_progress(
                first & (pool.next_index == width) & (finished == 0),
                finished,
                ~unfinished(pool),
                batch.size,
            )
        return pool

    one = jax.eval_shape(start, batch.own_shapes())
    results = jax.tree.map(lambda leaf: jnp.zeros((batch.size, *leaf.shape), leaf.dtype), one[0])
    trace = observer.blank_trace(one[0], batch.size)
    if batch.size:
        width = _pool_width(settings.lanes, batch.size, _bytes((one, batch.own_shapes())))
        refills = width < batch.size
        index = jnp.arange(width, dtype=jnp.int32)
        own = batch.take(index)
        state, search = jax.vmap(start)(own)
        pool = _Pool(index, own, state, search, jnp.int32(width), results, trace)
        pool = lax.while_loop(unfinished, run_round, varying_like(pool, batch.leaves))
        results, trace = pool.results if refills else pool.state, pool.trace
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), (results, trace))
