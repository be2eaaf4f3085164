"""How time and memory grow when a job is ten times as large."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import report, workloads
from benchmarks.timing import duration, race

_BATCHES = [
    (functools.partial(workloads.rosenbrocks, 2), 16_384),
    (functools.partial(workloads.rosenbrocks, 10), 4_096),
    (workloads.peaks, 8_192),
    (workloads.logistics, 2_048),
    (workloads.factorisations, 1_024),
    (workloads.processes, 64),
    (workloads.clusters, 256),
]


def _solve(method: Any, f: Callable, x0: jax.Array, *args: jax.Array, **options: Any) -> tuple:
    result = method.run(f, x0, args, **options)
    return result.x, result.success


def _row(name: str, solve: Callable, small: tuple, large: tuple, ends: bool) -> list[str]:
    functions = {i: lambda both, i=i: solve(*both[i]) for i in range(2)}
    one, ten = race(functions, (small, large), rounds=3).values()
    return [
        name,
        *(duration(t.seconds) for t in (one, ten)),
        f"{ten.seconds / one.seconds:.1f}×",
        f"{one.working_bytes / 1e6:.3g} to {ten.working_bytes / 1e6:.4g} MB",
        f"{100 * np.mean(ten.output[1]):.1f}%" if ends else "",
    ]


def run() -> None:
    rows = []
    for make, size in _BATCHES:
        small, large = make(size), make(10 * size)
        solve = jax.vmap(functools.partial(_solve, jqn.bfgs, small.f))
        inputs = [(work.x0, *work.args) for work in (small, large)]
        rows.append(_row(f"{small.name} × {size:,}", solve, *inputs, ends=True))
    for name, method, sizes, options in [
        ("L-BFGS, n = 1e6", jqn.lbfgs, (10**6, 10**7), {}),
        ("L-BFGS-B, n = 1e5", jqn.lbfgsb, (10**5, 10**6), {"bounds": (-1, 0.9)}),
        ("BFGS, n = 1,000", jqn.bfgs, (1_000, 3_162), {}),
    ]:
        solve = functools.partial(
            _solve, method, workloads.diagonal_quadratic, max_iter=30, **options
        )
        inputs = [(jnp.zeros(n), jnp.geomspace(1e-4, 1, n)) for n in sizes]
        rows.append(_row(name, solve, *inputs, ends=False))
    header = ["job", "time", "ten times the job", "growth", "working memory", "success"]
    report.table("growth", header, rows)
