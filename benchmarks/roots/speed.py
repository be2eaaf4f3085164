"""Each method for equations on the kind of problem that it is meant for."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from benchmarks import report
from benchmarks.roots import workloads
from benchmarks.timing import Timed, duration, measure, race


def _cell(timed: Timed, outcome: str) -> str:
    return f"{duration(timed.seconds)}, {outcome}, compile {timed.compile_seconds:.1f} s"


def _equilibria() -> list[str]:
    import optimistix as optx

    def ours(x0: jax.Array, *data: jax.Array) -> jax.Array:
        return jqn.root.run(workloads.equilibrium, x0, data, bounds=(0, None)).x

    def theirs(x0: jax.Array, *data: jax.Array) -> jax.Array:
        solver, options = optx.Newton(1e-8, 1e-12), {"options": {"lower": 0.0}, "throw": False}
        return optx.root_find(
            lambda c, data: workloads.equilibrium(c, *data), solver, x0, data, **options
        ).value

    inputs = workloads.equilibria(8_192)
    own, peer = race({0: jax.vmap(ours), 1: jax.vmap(theirs)}, *inputs).values()
    cells = [
        _cell(t, f"{workloads.is_equilibrium(t.output, *inputs[1:]).mean():.1%} solved")
        for t in (own, peer)
    ]
    ratio = f"**{peer.seconds / own.seconds:.1f}×**"
    return ["8,192 chemical equilibria", ratio, cells[0], f"optimistix {cells[1]}"]


def _layer() -> list[str]:
    import lineax
    import optimistix as optx

    def g(z: jax.Array, data: tuple) -> jax.Array:
        return jnp.tanh(z @ data[0] + data[1])

    def ours(*data: jax.Array) -> jax.Array:
        return jqn.fixed_point.run(g, jnp.zeros_like(data[1]), (data,)).x

    def theirs(*data: jax.Array) -> jax.Array:
        solver = optx.FixedPointIteration(1e-10, 1e-10)
        adjoint = optx.ImplicitAdjoint(lineax.GMRES(1e-10, 1e-10))
        return optx.fixed_point(g, solver, jnp.zeros_like(data[1]), data, adjoint=adjoint).value

    def unrolled(*data: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 200, lambda _, z: g(z, data), jnp.zeros_like(data[1]))

    def gradient(solve: Callable) -> Callable:
        return jax.grad(lambda *data: jnp.sum(solve(*data) ** 2))

    inputs = workloads.layer()
    own, peer = race({0: gradient(ours), 1: gradient(theirs)}, *inputs, rounds=10).values()
    exact = jax.jit(gradient(unrolled))(*inputs)
    cells = [
        _cell(t, f"error {np.abs(t.output - exact).max() / np.abs(exact).max():.0e}")
        for t in (own, peer)
    ]
    ratio = f"**{peer.seconds / own.seconds:.1f}×**"
    return ["the gradient through a layer, 64 × 256", ratio, cells[0], f"optimistix {cells[1]}"]


def _value_iteration() -> list[str]:
    operators = [workloads.bellman(20 + i, successors=k) for i, k in enumerate((1, 2, 5, 20, 100))]
    results = [jqn.fixed_point.run(g, np.zeros(300)) for g in operators]
    counts, solved = [int(r.n_evals) for r in results], sum(bool(r.success) for r in results)
    cell = f"{min(counts)} to {max(counts)} evaluations, {solved} of {len(results)} solved"
    return ["value iteration, 300 states, discount 0.995", "", cell, ""]


def _bratu() -> list[str]:
    def solve(u: jax.Array) -> Any:
        result = jqn.root.run(workloads.bratu, u)
        return result.x, result.success

    def outcome(u: Any, success: Any) -> str:
        residual = np.abs(workloads.bratu(np.asarray(u), xp=np)).max()
        return f"{'residual' if success else 'failed at'} {residual:.0e}"

    zeros = np.zeros((200, 200))
    own, start = measure(solve, zeros), time.perf_counter()
    peer = scipy.optimize.root(lambda u: workloads.bratu(u, xp=np), zeros, method="krylov")
    seconds, grids = time.perf_counter() - start, own.working_bytes / zeros.nbytes
    return [
        "Bratu's problem, 200 × 200",
        f"**{seconds / own.seconds:.1f}×**",
        _cell(own, f"{outcome(*own.output)}, memory of {grids:.0f} grids"),
        f"SciPy `krylov` {duration(seconds)}, {outcome(peer.x, peer.success)}",
    ]


def run() -> None:
    rows = [_equilibria(), _layer(), _value_iteration(), _bratu()]
    report.table("roots-speed", ["problem", "speed-up", "jqn", "peer"], rows)
