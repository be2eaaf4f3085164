"""The loop for a batch: a pool of lanes, each refilled with a new problem when it finishes.

A plain `vmap` makes every problem wait for the slowest, and holds all their states at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.tree import select, total_bytes
from jqn._solve.advance import trip
from jqn._solve.batch import Batch
from jqn._solve.observer import Trace, gradient_size
from jqn._solve.problem import Problem
from jqn._solve.progress_bar import Bar
from jqn._solve.run import Run
from jqn._storage.state import State
from jqn._xla.control import in_lanes, varying_like
from jqn._xla.platforms import for_cpu

_CACHE_BYTES = 2**21
_WIDEST = 512
_TRIPS_PER_REFILL = 4


class _Pool(NamedTuple):
    problems: Array  # the index of each lane's; past the end of the batch in an idle lane
    runs: Run
    next_index: Array
    results: State
    trace: Trace | None


def _pool_width(lanes: int | str, problems: Any, lane_bytes: int) -> Any:
    if jax.export.is_symbolic_dim(problems):
        return problems
    if isinstance(lanes, int):
        return min(lanes, problems)
    if lanes == "all" or not for_cpu():
        return problems
    fits_cache = _CACHE_BYTES // lane_bytes
    # A slow problem that comes last holds up the whole pool, so keep it a small share of the batch.
    width = min(_WIDEST, max(fits_cache, 16), max(problems // 8, 16))
    return min(2 ** int(np.log2(width)), problems)


def _shown(pool: _Pool) -> State:
    return jax.vmap(lambda run: run.shown)(pool.runs)


def solve_pooled(batch: Batch) -> tuple[State, Trace | None]:
    """Solve every problem. The outputs lead with the axes of the batch."""
    settings: Problem = batch.problem(batch.own_shapes())
    observer = settings.observer

    def start(own: list[Array | None]) -> Run:
        problem = batch.problem(own)
        return Run.at(problem.method, problem.first_state())

    def advance(own: list[Array | None], run: Run) -> tuple[Run, State, State, Array]:
        problem = batch.problem(own)
        with in_lanes():
            after = trip(problem, run)
        return after, run.shown, after.shown, gradient_size(problem.method.region, after.shown)

    def run_trip(own: list[Array | None], pool: _Pool) -> _Pool:
        runs, before, after, gradient = jax.vmap(advance)(own, pool.runs)
        status, trace = observer.observe(
            pool.trace, before, after, gradient, pool.problems, batch.shape
        )
        return pool._replace(runs=runs.with_status(status), trace=trace)

    def refill(pool: _Pool) -> _Pool:
        done = pool.runs.state.done
        target = jnp.where(done, pool.problems, batch.size)
        results = jax.tree.map(
            lambda stored, new: stored.at[target].set(new, mode="drop"), pool.results, _shown(pool)
        )
        rank = jnp.cumsum(done, dtype=jnp.int32)
        index = jnp.where(done, jnp.minimum(pool.next_index + rank - 1, batch.size), pool.problems)
        fresh = jax.vmap(start)(batch.take(index))
        runs = jax.vmap(select)(done & (index < batch.size), fresh, pool.runs)
        next_index = jnp.minimum(pool.next_index + rank[-1], batch.size)
        return _Pool(index, runs, next_index, results, pool.trace)

    def unfinished(pool: _Pool) -> Array:
        return jnp.any(pool.problems < batch.size if refills else ~pool.runs.state.done)

    def run_round(pool: _Pool) -> _Pool:
        first = (pool.runs.state.n_evals.max() == 0) & (pool.next_index == width)
        if refills:
            # Gathered in the refill, each entry would work out its lane's index again.
            own = batch.take(pool.problems)
            pool = refill(lax.fori_loop(0, _TRIPS_PER_REFILL, lambda _, p: run_trip(own, p), pool))
        else:
            pool = run_trip(first_own, pool)
        if observer.progress:
            finished = pool.next_index - jnp.sum(~pool.runs.state.done, dtype=jnp.int32)
            jax.debug.callback(Bar(batch.size).show, first, finished, ~unfinished(pool))
        return pool

    one = jax.eval_shape(start, batch.own_shapes())
    results = batch.blank_outputs(one.state)
    trace = observer.blank_trace(one.state, batch.size)
    if batch.size:
        width = _pool_width(settings.lanes, batch.size, total_bytes((one, batch.own_shapes())))
        refills = width != batch.size
        index = jnp.arange(width, dtype=jnp.int32)
        first_own = batch.take(index)
        runs = jax.vmap(start)(first_own)
        pool = _Pool(index, runs, jnp.asarray(width, jnp.int32), results, trace)
        pool = lax.while_loop(unfinished, run_round, varying_like(pool, batch.leaves))
        results, trace = pool.results if refills else _shown(pool), pool.trace
    return batch.unflattened((results, trace))
