"""One solve at a time: tiny, dense and very large."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize

import jqn
from benchmarks import peers, report
from benchmarks.timing import duration, measure, race
from benchmarks.workloads import diagonal_quadratic, rosenbrock


def small() -> None:
    rivals = {
        "optimistix BFGS": peers.optimistix_bfgs,
        "optax L-BFGS": peers.optax_lbfgs,
        "jaxopt BFGS": peers.jaxopt_bfgs,
        "jax.scipy BFGS": peers.jax_scipy_bfgs,
    }

    def contenders(f: Callable, rivals: dict[str, Callable]) -> dict[str, Callable]:
        ours = {"jqn.bfgs": peers.ours(jqn.bfgs), "jqn.lbfgs": peers.ours(jqn.lbfgs)}
        return {s: lambda x, p=p: p(f, x, (), 1e-6, 5_000)[0] for s, p in (ours | rivals).items()}

    def cells(f: Callable, timings: dict) -> list[str]:
        def note(x: Any) -> str:
            return "" if peers.largest(jax.grad(f)(x)) <= 1.01e-6 else ", unsolved"

        return [
            f"{duration(t.seconds)}, {t.compile_seconds:.2f} s{note(t.output)}"
            for t in timings.values()
        ]

    # The first use of each library loads code and fills caches that all later compiles share.
    race(contenders(rosenbrock, rivals), jnp.zeros(3), rounds=1)
    rows = []
    for n in (2, 10, 100):
        x0 = jnp.tile(jnp.array([-1.2, 1.0]), n // 2)
        row = cells(rosenbrock, race(contenders(rosenbrock, rivals), x0, rounds=30))
        evaluate, start = (
            jax.jit(jax.value_and_grad(rosenbrock)).lower(x0).compile(),
            time.perf_counter(),
        )
        scipy.optimize.minimize(evaluate, x0, jac=True, method="BFGS", options={"gtol": 1e-6})
        rows.append([f"n = {n}", *row, duration(time.perf_counter() - start)])

    def on_leaves(leaves: list[jax.Array]) -> jax.Array:
        return rosenbrock(jnp.stack(leaves))

    x0 = jnp.tile(jnp.array([-1.2, 1.0]), 100)
    for name, f, start in [("n = 200", rosenbrock, x0), ("as 200 leaves", on_leaves, list(x0))]:
        rows.append([name, *cells(f, race(contenders(f, {}), start)), *[""] * (len(rivals) + 1)])
    report.table("small", ["Rosenbrock", "jqn.bfgs", "jqn.lbfgs", *rivals, "SciPy BFGS"], rows)


def _per_iteration(
    solvers: dict[str, Callable], n: int, budget: int
) -> dict[str, tuple[float, float]]:
    """Seconds for each iteration that ran, and peak memory in vectors."""
    functions = {
        s: lambda x, w, p=p: p(diagonal_quadratic, x, (w,), 0.0, budget) for s, p in solvers.items()
    }
    timings = race(functions, jnp.zeros(n), jnp.geomspace(1e-4, 1, n), rounds=3 if n < 10**7 else 1)
    return {
        s: (t.seconds / int(t.output[2]), t.working_bytes / (8 * n) + 1) for s, t in timings.items()
    }


def large(slow_peers: bool) -> None:
    def row(name: str, results: dict[str, tuple[float, float]]) -> list[str]:
        (seconds, vectors), *others = results.values()
        ratio = f"**{min(t for t, _ in others) / seconds:.1f}×**" if others else ""
        rivals = "; ".join(f"{s} {duration(t)}" for s, (t, _) in list(results.items())[1:])
        return [name, duration(seconds), f"{vectors:.0f}", rivals, ratio]

    limited = {"jqn": peers.ours(jqn.lbfgs, history=10), "optax": peers.optax_lbfgs}
    dense = {
        "jqn": peers.ours(jqn.bfgs),
        "optimistix": peers.optimistix_bfgs,
    }
    if slow_peers:
        dense["jaxopt"] = peers.jaxopt_bfgs
    rows = [
        row("L-BFGS, n = 1e6", _per_iteration(limited, 10**6, 100)),
        *([row("L-BFGS, n = 1e7", _per_iteration(limited, 10**7, 30))] if slow_peers else []),
        row("BFGS, n = 1,000", _per_iteration(dense, 1_000, 200)),
    ]

    n = 10**5
    upper, weights = np.where(np.arange(n) % 3, 2, 0.5), np.geomspace(1e-4, 1, n)
    bounded = _per_iteration(
        {"jqn": peers.ours(jqn.lbfgsb, history=10, bounds=(-1, upper))}, n, 100
    )
    start = time.perf_counter()
    iterations = scipy.optimize.minimize(
        lambda x: (weights @ (x - 1) ** 2 / 2, weights * (x - 1)),
        np.zeros(n),
        jac=True,
        bounds=scipy.optimize.Bounds(-1, upper),
        options={"maxiter": 100, "gtol": 0, "ftol": 0},
    ).nit
    rows.append(
        row(
            "L-BFGS-B, n = 1e5",
            bounded | {"SciPy": ((time.perf_counter() - start) / iterations, 0)},
        )
    )

    reads = measure(lambda m, g: (m @ g) @ m, jnp.ones((20, 10**6)), jnp.ones(10**6), rounds=5)
    rows.append(
        ["two reads of that history at n = 1e6, alone", duration(reads.seconds), "", "", ""]
    )
    report.table("large", ["per iteration", "jqn", "peak vectors", "peers", "speed-up"], rows)


def sweep() -> None:
    """Time per evaluation as n grows, on Rosenbrock's function; `lbfgsb` within [−2, 2]."""
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    own = {"bfgs": {}, "lbfgs": {}, "lbfgsb": {"bounds": (-2.0, 2.0)}}
    times: dict[str, dict[int, float]] = {name: {} for name in own}
    rows = []
    for n in (2, 10, 100, 300, 1_000, 3_000, 10_000, 100_000):

        def solve(x: jax.Array, name: str) -> tuple:
            result = getattr(jqn, name).run(rosenbrock, x, max_iter=300, **own[name])
            return result.x, result.n_evals

        names = [name for name in own if name != "bfgs" or n <= 3_000]
        solvers = {name: functools.partial(solve, name=name) for name in names}
        for name, timed in race(solvers, jnp.tile(jnp.array([-1.2, 1.0]), n // 2)).items():
            times[name][n] = timed.seconds / int(timed.output[1])
        cells = [duration(times[name][n]) if name in names else "" for name in own]
        rows.append([f"{n:,}", *cells, f"{times['lbfgsb'][n] / times['lbfgs'][n]:.1f}×"])
    report.table("sweep", ["n", *(f"`jqn.{name}`" for name in own), "lbfgsb over lbfgs"], rows)
    for name, seconds in times.items():
        ax.loglog(list(seconds), list(seconds.values()), marker="o", label=f"jqn.{name}")
    ax.set(xlabel="parameters", ylabel="seconds an evaluation")
    ax.legend()
    report.figure("sweep", figure)


def optax_step() -> None:
    """One jitted step of a loop written for optax, with 10 pairs."""
    rows = []
    for n in (10, 1_000, 100_000):
        x0, best, steps = jnp.tile(jnp.array([-1.2, 1.0]), n // 2), {}, {}
        optimizers = {"jqn": jqn.optax.lbfgs(memory_size=10), "optax": optax.lbfgs()}

        def step(x: jax.Array, state: Any, optimizer: Any) -> tuple:
            value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
            extra = {"value": value, "grad": grad, "value_fn": rosenbrock}
            updates, state = optimizer.update(grad, state, x, **extra)
            return optax.apply_updates(x, updates), state

        for name, optimizer in list(optimizers.items()) * 6:
            jitted = steps.setdefault(name, jax.jit(functools.partial(step, optimizer=optimizer)))
            carry = jax.block_until_ready(jitted(*jitted(x0, optimizer.init(x0))))
            start = time.perf_counter()
            for _ in range(40):
                carry = jitted(*carry)
            jax.block_until_ready(carry)
            best[name] = min(best.get(name, np.inf), (time.perf_counter() - start) / 40)
        rows.append(
            [f"{n:,}", *map(duration, best.values()), f"{best['optax'] / best['jqn']:.1f}×"]
        )
    report.table("optax-step", ["n", "`jqn.optax.lbfgs`", "`optax.lbfgs`", "speed-up"], rows)
