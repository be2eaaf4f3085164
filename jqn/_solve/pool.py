"""The driver for a batch: a pool of lanes, which all take one evaluation in each pass of a loop.

A lane is one position of a `vmap`, and is given a new problem when its own has finished. A plain
`vmap` would make every problem wait for the slowest, and would hold all their states at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.tree import select, total_bytes
from jqn._solve.advance import evaluate_and_advance
from jqn._solve.batch import Batch
from jqn._solve.observer import Observation, Trace
from jqn._solve.problem import Problem
from jqn._solve.progress_bar import Bar
from jqn._solve.run import Run, Snapshot
from jqn._xla.control import in_lanes, varying_like
from jqn._xla.platforms import for_cpu

# The lanes together should fit a CPU's cache of this size.
_CACHE_BYTES = 2**21
# Fewer lanes pay too much for dispatching each operation, and more gain nothing.
_NARROWEST, _WIDEST = 16, 512
# A refill costs about as much as a pass, so finished lanes wait for up to so many.
_PASSES_PER_REFILL = 4


class _Pool(NamedTuple):
    problems: Array  # the index of each lane's problem; in an idle lane, the size of the batch
    runs: Run
    next_index: Array
    results: Snapshot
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
    width = min(_WIDEST, max(fits_cache, _NARROWEST), max(problems // 8, _NARROWEST))
    return min(2 ** int(np.log2(width)), problems)


def _visible(pool: _Pool) -> Snapshot:
    return jax.vmap(lambda run: run.visible)(pool.runs)


def solve_pooled(batch: Batch) -> tuple[Snapshot, Trace | None]:
    """Solve every problem. The outputs lead with the axes of the batch."""
    settings: Problem = batch.problem(batch.own_shapes())
    observer = settings.observer

    def start(own: list[Array | None]) -> Run:
        return batch.problem(own).first_run()

    def advance(own: list[Array | None], run: Run) -> tuple[Run, Observation]:
        problem = batch.problem(own)
        with in_lanes():
            after = evaluate_and_advance(problem, run)
        return after, Observation.of(problem.algorithm, run.visible, after.visible)

    def run_pass(own: list[Array | None], pool: _Pool) -> _Pool:
        runs, seen = jax.vmap(advance)(own, pool.runs)
        status, trace = observer.observe(pool.trace, seen, pool.problems, batch.shape)
        return pool._replace(runs=runs.with_status(status), trace=trace)

    def refill(pool: _Pool) -> _Pool:
        done = pool.runs.progress.done
        target = jnp.where(done, pool.problems, batch.size)
        results = jax.tree.map(
            lambda stored, new: stored.at[target].set(new, mode="drop"),
            pool.results,
            _visible(pool),
        )
        rank = jnp.cumsum(done, dtype=jnp.int32)
        index = jnp.where(done, jnp.minimum(pool.next_index + rank - 1, batch.size), pool.problems)
        fresh = jax.vmap(start)(batch.take(index))
        runs = jax.vmap(select)(done & (index < batch.size), fresh, pool.runs)
        next_index = jnp.minimum(pool.next_index + rank[-1], batch.size)
        return pool._replace(problems=index, runs=runs, next_index=next_index, results=results)

    def unfinished(pool: _Pool) -> Array:
        return jnp.any(pool.problems < batch.size if refills else ~pool.runs.progress.done)

    def run_round(pool: _Pool) -> _Pool:
        first = (pool.runs.progress.n_evals.max() == 0) & (pool.next_index == width)
        if refills:
            # If the refill gathered these, XLA would compute its lane's index again for each entry.
            own = batch.take(pool.problems)
            pool = refill(lax.fori_loop(0, _PASSES_PER_REFILL, lambda _, p: run_pass(own, p), pool))
        else:
            pool = run_pass(first_own, pool)
        if observer.progress:
            finished = pool.next_index - jnp.sum(~pool.runs.progress.done, dtype=jnp.int32)
            jax.debug.callback(Bar(batch.size).show, first, finished, ~unfinished(pool))
        return pool

    one = jax.eval_shape(start, batch.own_shapes())
    results = batch.zero_outputs(Snapshot(one.state, one.progress))
    trace = observer.empty_trace(one.state.point, batch.size)
    if batch.size:
        width = _pool_width(settings.lanes, batch.size, total_bytes((one, batch.own_shapes())))
        refills = width != batch.size
        index = jnp.arange(width, dtype=jnp.int32)
        first_own = batch.take(index)
        runs = jax.vmap(start)(first_own)
        pool = _Pool(
            problems=index,
            runs=runs,
            next_index=jnp.asarray(width, jnp.int32),
            results=results,
            trace=trace,
        )
        pool = lax.while_loop(unfinished, run_round, varying_like(pool, batch.leaves))
        results, trace = pool.results if refills else _visible(pool), pool.trace
    return batch.unflattened((results, trace))
