"""Batches of small problems through `jqn.batched`, and the peers through `jit(vmap(run))`."""

import functools
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jqn
from benchmarks import peers, report, workloads
from benchmarks.timing import Plain, Timed, duration, measure, race
from benchmarks.workloads import Workload

_BUDGET = 1_000
_PEERS = {"optimistix BFGS": peers.optimistix_bfgs, "optax L-BFGS": peers.optax_lbfgs}
_SLOW_PEERS = {"jaxopt BFGS": peers.jaxopt_bfgs, "jax.scipy BFGS": peers.jax_scipy_bfgs}


def _batched(solve: Callable, f: Callable, gtol: float, **own: Any) -> Callable:
    return jax.vmap(lambda x0, *args: solve(f, x0, args, gtol, _BUDGET, **own))


def _share_solved(work: Workload, timed: Timed, gtol: float, box: tuple | None = None) -> str:
    x = timed.output[0]
    grad = jax.vmap(jax.grad(work.f))(x, *work.args)
    grad = grad if box is None else jnp.clip(grad, x - box[1], x - box[0])
    return f"{100 * np.mean(np.abs(grad).max(axis=1) <= 1.01 * gtol):.1f}%"


def _race(work: Workload, solvers: dict[str, Callable], gtol: float) -> dict[str, Timed]:
    """Time jqn at its defaults, with and without the kernel, and the peers at `gtol`."""

    def ours(method: Any) -> Callable:
        def solve(x0: jax.Array, *args: jax.Array) -> tuple:
            result = method.run(work.f, x0, args)
            return result.x, result.success

        return solve

    no_kernel = mock.patch.dict(os.environ, JQN_ONE_KERNEL="0")
    functions: dict[str, Callable | Plain] = {
        "jqn.bfgs": Plain(jqn.batched(ours(jqn.bfgs))),
        "no kernel": Plain(no_kernel(jqn.batched(ours(jqn.bfgs)))),
        "under vmap": jax.vmap(ours(jqn.bfgs)),
        "jqn.lbfgs": Plain(jqn.batched(ours(jqn.lbfgs))),
    }
    if work.x0.dtype == np.float32:  # The default rule can be far stricter than `gtol` here.
        functions["same gtol"] = Plain(
            jqn.batched(lambda x0, *args: peers.ours(jqn.bfgs)(work.f, x0, args, gtol, _BUDGET))
        )
    functions |= {name: _batched(solve, work.f, gtol) for name, solve in solvers.items()}
    return race(functions, work.x0, *work.args, rounds=4)


def speed(dtype: Any, slow_peers: bool) -> None:
    name, gtol = np.dtype(dtype).name, 1e-6 if dtype == np.float64 else 1e-3
    rivals = _PEERS | (_SLOW_PEERS if slow_peers else {})
    standard = workloads.standard(dtype)
    further = [workloads.processes(), workloads.clusters()] if dtype == np.float64 else []
    rows, ratios, times = [], [], {}
    for work in standard + further:
        timed = _race(work, rivals, gtol)
        seconds = {solver: t.seconds for solver, t in timed.items()}
        fastest = min(seconds[solver] for solver in rivals)
        ratios.append([fastest / seconds[solver] for solver in ("jqn.bfgs", "no kernel")])
        ratios[-1].append(seconds["under vmap"] / seconds["jqn.bfgs"])
        ratios[-1].append(seconds["optax L-BFGS"] / seconds["jqn.lbfgs"])
        cells = [
            f"{duration(t.seconds)}, {_share_solved(work, t, gtol)}, {t.compile_seconds:.1f} s"
            for t in timed.values()
        ]
        rows.append([f"{work.name} × {len(work.x0):,}", *(f"{r:.1f}×" for r in ratios[-1]), *cells])
        if len(rows) <= len(standard):
            times[f"{work.name}\n× {len(work.x0):,}"] = seconds
    means = np.exp(np.log(ratios[: len(standard)]).mean(axis=0))
    rows.insert(
        len(standard), ["geometric mean", *(f"**{r:.1f}×**" for r in means), *[""] * len(timed)]
    )
    header = ["workload", "bfgs over fastest peer", "with no kernel", "over `vmap`"]
    header += ["lbfgs over optax", *timed]
    is_double = dtype == np.float64
    report.table(
        report.for_this_jax("batches-float64") if is_double else f"batches-{name}", header, rows
    )
    if is_double:
        _draw(times)


def _draw(times: dict[str, dict[str, float]]) -> None:
    figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
    solvers = list(next(iter(times.values())))
    width = 0.8 / len(solvers)
    for i, solver in enumerate(solvers):
        heights = [seconds[solver] for seconds in times.values()]
        ax.bar(np.arange(len(times)) + (i + 0.5) * width - 0.4, heights, width, label=solver)
    ax.set_xticks(range(len(times)), times)
    ax.set_ylabel("seconds for the batch")
    ax.legend()
    report.figure("batches", figure)


def scaling() -> None:
    """Time batches with a few slow problems, with a million problems, and with bounds."""
    rows = []
    work = workloads.rosenbrocks(2, 16_384)
    far = np.arange(len(work.x0)) % 100 == 99
    starts = work.x0, jnp.where(far[:, None], jnp.array([-150.0, 22_500.0]) + work.x0, work.x0)
    for loop, lanes in {"one kernel": "auto", "pool": 512}.items():

        def solve(x0: jax.Array, lanes: Any = lanes) -> tuple:
            result = jqn.bfgs.run(work.f, x0, gtol=1e-6, max_iter=5_000, lanes=lanes)
            return result.x, result.n_iter

        even, slow = (measure(jax.vmap(solve), x0, rounds=5) for x0 in starts)
        factor = slow.output[1][far].mean() / even.output[1].mean()
        text = f"{duration(even.seconds)} without them, {slow.seconds / even.seconds:.2f}× with"
        rows.append([f"1% of problems take {factor:.0f}× the iterations; {loop}", text])

    for size in (10_000, 1_000_000):
        work = workloads.rosenbrocks(2, size)
        timed = measure(_batched(peers.ours(jqn.bfgs), work.f, 1e-6), work.x0, rounds=2)
        text = f"{duration(timed.seconds / size)} a problem, {timed.working_bytes / 1e3:.0f} kB"
        rows.append(
            [f"{size:,} problems, n = 2", f"{text}, {_share_solved(work, timed, 1e-6)} solved"]
        )

    work, box = workloads.peaks(4_096), (jnp.array([0, -0.8, -0.5, 0.0]), jnp.array([2.5, 1, 1, 1]))
    with_box = functools.partial(_batched, f=work.f, gtol=1e-6, bounds=box)
    functions = {
        "jqn.lbfgsb": with_box(peers.ours(jqn.lbfgsb)),
        "jaxopt": with_box(peers.jaxopt_lbfgsb),
    }
    timed = race(functions, work.x0, *work.args, rounds=3)
    cells = [
        f"{s} {duration(t.seconds)}, {_share_solved(work, t, 1e-6, box)} solved"
        for s, t in timed.items()
    ]
    ratio = timed["jaxopt"].seconds / timed["jqn.lbfgsb"].seconds
    rows.append(["4,096 bounded peak fits", f"**{ratio:.1f}×**: {'; '.join(cells)}"])
    report.table("batch-scaling", ["case", "result"], rows)
