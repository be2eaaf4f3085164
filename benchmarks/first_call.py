"""The first call in a new process, beside optax's L-BFGS compiled and run on the same problem."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import peers, report
from benchmarks.timing import duration
from benchmarks.workloads import rosenbrock

_LEAVES = 200


def _steps(x: Any) -> Any:
    solver = jqn.lbfgs.solver(rosenbrock)
    state = solver.init(x)
    for _ in range(5):
        state, x = solver.step(state, x)
    return x


def _leaf_by_leaf(leaves: list) -> Any:
    return sum((1 + i / 50) * jnp.sum(jnp.cosh(leaf - i / 100)) for i, leaf in enumerate(leaves))


OPTAX = "optax L-BFGS under `jit`"
PLAIN = ["`jqn.bfgs.run`", "`jqn.lbfgs.run`"]
UNDER_JIT = [f"{name} under `jit`" for name in PLAIN]
_GRADIENT = "its gradient under `jit`"
_CALLS: dict[str, Callable] = {
    OPTAX: jax.jit(lambda x: peers.optax_lbfgs(rosenbrock, x, (), 1e-6, 5_000)[0]),
    "`jqn.bfgs.run`": lambda x: jqn.bfgs.run(rosenbrock, x).x,
    "`jqn.lbfgs.run`": lambda x: jqn.lbfgs.run(rosenbrock, x).x,
    "`init` and five steps": _steps,
    "`jqn.lbfgsb.run`": lambda x: jqn.lbfgsb.run(rosenbrock, x, bounds=(-2, 2)).x,
    "`jqn.bfgs.run` under `jit`": jax.jit(lambda x: jqn.bfgs.run(rosenbrock, x).x),
    "`jqn.lbfgs.run` under `jit`": jax.jit(lambda x: jqn.lbfgs.run(rosenbrock, x).x),
}
_ON_LEAVES: dict[str, Callable] = {
    _GRADIENT: jax.jit(jax.value_and_grad(_leaf_by_leaf)),
    "`jqn.lbfgs.run` on it": lambda leaves: jqn.lbfgs.run(_leaf_by_leaf, leaves).x,
}


def _time_here(name: str, n: int, cache: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.jit(lambda x: x + 1)(1.0)  # XLA's own start-up is the same for all.
    x0 = np.resize([-1.2, 1.0], n) if name in _CALLS else [np.zeros(3)] * n
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready((_CALLS | _ON_LEAVES)[name](x0))
        print(time.perf_counter() - start)


def times(
    names: list[str], n: int, cache: str = "", rounds: int = 2
) -> dict[str, tuple[float, float]]:
    """The first call and a later one, each the fastest of a few processes that take turns."""
    runs: dict[str, list] = {name: [] for name in names}
    for name in names * rounds:
        command = [sys.executable, "-m", "benchmarks.first_call", name, str(n), cache]
        runs[name].append(list(map(float, subprocess.check_output(command).split())))
    return {name: (np.min(t, axis=0)[0], np.min(np.array(t)[:, 1:])) for name, t in runs.items()}


def run() -> None:
    columns = [times(list(_CALLS), n) for n in (5, 100)]
    rows = [
        [
            name,
            *(
                f"{c[name][0]:.2f} s, **{c[name][0] / c[OPTAX][0]:.2f}**; {duration(c[name][1])}"
                for c in columns
            ),
        ]
        for name in _CALLS
    ]
    with tempfile.TemporaryDirectory() as cache:
        (cached,) = times(["`jqn.lbfgs.run`"], 100, cache).values()
    rows.append(["`jqn.lbfgs.run`, from the persistent cache", "", f"{cached[0]:.2f} s"])
    leaves = "; ".join(
        f"{name} {t[0]:.1f} s" for name, t in times(list(_ON_LEAVES), _LEAVES, rounds=1).items()
    )
    rows.append([f"an `f` over {_LEAVES} separate leaves", "", leaves])
    report.table("first-call", ["Rosenbrock", "n = 5", "n = 100"], rows)


if __name__ == "__main__":
    _time_here(sys.argv[1], int(sys.argv[2]), sys.argv[3])
