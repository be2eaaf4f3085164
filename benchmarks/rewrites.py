"""The speed-up from each rewrite of a primitive, on a batch that needs it."""

from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import report, workloads
from benchmarks.timing import duration, race
from benchmarks.workloads import Workload
from jqn._xla.rewriting import REWRITES


def _log_normal(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((jnp.log(jnp.exp(p[0]) + jnp.exp(p[1]) * t) - y) ** 2)


def _log_normals(batch: int = 4_096) -> Workload:
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 9, (batch, 128))
    y = np.log(2 + 3 * t) + 0.1 * rng.normal(size=t.shape)
    return Workload("line with log-normal errors", _log_normal, jnp.zeros((batch, 2)), (t, y))


def _pinned_chain(x: jax.Array, loads: jax.Array) -> jax.Array:
    heights = x.at[np.array([0, 5, 11])].set(0.0)
    return jnp.sum(jnp.cosh(jnp.diff(heights))) + loads @ heights + 0.01 * (x @ x)


def _chains(batch: int = 4_096) -> Workload:
    loads = np.random.default_rng(0).uniform(0, 1, (batch, 12))
    return Workload("pinned chain", _pinned_chain, jnp.zeros((batch, 12)), (loads,))


def _batch(work: Workload, without: str | None) -> Callable:
    def solve(x0: jax.Array, *args: jax.Array) -> tuple:
        result = jqn.bfgs.run(work.f, x0, args)
        return result.x, result.success

    def batch(*arguments: jax.Array) -> tuple:
        kept = {name: rewrite for name, rewrite in REWRITES.items() if name != without}
        with mock.patch.dict(REWRITES, kept, clear=True):
            return jax.vmap(solve)(*arguments)

    return batch


def run() -> None:
    processes, clusters = workloads.processes(), workloads.clusters()
    works = {
        "log": _log_normals(),
        "log1p": workloads.logistics(),
        "dot_general": workloads.factorisations(),
        "gather": clusters,
        "scatter-add": clusters,
        "scatter": _chains(),
        "cholesky": processes,
        "triangular_solve": processes,
    }
    rows = []
    for name in REWRITES:
        work = works[name]
        functions = {without: _batch(work, without) for without in (None, name)}
        ours, plain = race(functions, work.x0, *work.args, rounds=5).values()
        speedup, solved = plain.seconds / ours.seconds, 100 * np.mean(ours.output[1])
        cells = f"{speedup:.2f}×", duration(ours.seconds), f"{solved:.1f}%"
        rows.append([f"`{name}`", work.name, *cells])
    report.table("rewrites", ["primitive", "batch", "earns", "time", "success"], rows)
