"""Time to solve, time to compile, and memory."""

import os
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jqn
from benchmarks import first_call, peers, workloads
from benchmarks.report import listed
from benchmarks.scoreboard import released
from benchmarks.timing import race

_GTOL, _BUDGET = 1e-6, 1_000
_SIZES = 80
_BEFORE = "a410e5d"  # release 0.2.0


def _with_mean(ratios: Any) -> str:
    return f"**{np.exp(np.log(ratios).mean()):.2f}** ({listed(ratios)})"


def batches() -> list:
    """Time the batches, with all solvers taking turns on one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    old, ratios, shares = released.load(_BEFORE), [], []
    for work in workloads.standard():

        def ours(package: Any, f: Callable = work.f) -> Callable:
            return jax.vmap(lambda x0, *args: package.bfgs.run(f, x0, args).x)

        def theirs(peer: Callable, f: Callable = work.f) -> Callable:
            return jax.vmap(lambda x0, *args: peer(f, x0, args, _GTOL, _BUDGET)[0])

        rivals = ours(jqn), ours(old), theirs(peers.optimistix_bfgs), theirs(peers.optax_lbfgs)
        new, before, *others = race(dict(enumerate(rivals)), work.x0, *work.args).values()
        fastest = min(other.seconds for other in others)
        ratios.append([before.seconds / new.seconds, fastest / new.seconds])
        grad = jax.vmap(jax.grad(work.f))(new.output, *work.args)
        shares.append(np.mean(np.abs(grad).max(axis=1) <= _GTOL))
    over_old, over_peers = np.transpose(ratios)
    return [
        (f"five batches, speed over {_BEFORE}", "1.5, none below 1", _with_mean(over_old)),
        ("the same over the fastest peer", "4", _with_mean(over_peers)),
        ("the least share solved", "100%", f"{min(shares):.1%}"),
    ]


def compiling() -> list:
    jitted, plain = first_call.UNDER_JIT, first_call.PLAIN
    names = [first_call.OPTAX, *jitted, *plain]
    columns = [first_call.times(names, n) for n in (5, 100)]

    def over_optax(names: list[str]) -> str:
        return listed(c[name][0] / c[first_call.OPTAX][0] for name in names for c in columns)

    return [
        (
            "compile under `jit` over optax's: `bfgs`, `lbfgs` at n = 5, 100",
            "1.5",
            over_optax(jitted),
        ),
        ("the first plain call, likewise", "1", over_optax(plain)),
    ]


def memory() -> list:
    for n in range(2, 2 + _SIZES):
        assert jqn.bfgs.run(workloads.rosenbrock, np.zeros(n)).success
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return [(f"peak memory after {_SIZES} sizes of problem", "1 GB", f"{peak / 1e9:.2f} GB")]
