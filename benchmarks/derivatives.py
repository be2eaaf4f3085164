"""Value and gradient through solves, by implicit differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import peers, report, workloads
from benchmarks.timing import duration, measure, race

_GTOL = 1e-8


def _contenders(dense: bool) -> dict[str, Callable]:
    import jaxopt
    import lineax
    import optimistix

    def ours(f: Callable, x0: jax.Array, args: tuple) -> jax.Array:
        return (jqn.bfgs if dense else jqn.lbfgs).run(f, x0, args, gtol=_GTOL).x

    def of_optimistix(f: Callable, x0: jax.Array, args: tuple) -> jax.Array:
        linear = lineax.Cholesky() if dense else lineax.CG(1e-9, 1e-9)
        own = {
            "adjoint": optimistix.ImplicitAdjoint(linear),
            "tags": frozenset({lineax.positive_semidefinite_tag}),
        }
        return peers.optimistix_bfgs(f, x0, args, _GTOL, 2_000, None if dense else 10, **own)[0]

    def of_jaxopt(f: Callable, x0: jax.Array, args: tuple) -> jax.Array:
        def cg(matvec: Callable, b: jax.Array) -> jax.Array:
            return jaxopt.linear_solve.solve_cg(matvec, b, tol=1e-9)

        solver = jaxopt.BFGS if dense else jaxopt.LBFGS
        return solver(f, tol=_GTOL, maxiter=500, implicit_diff_solve=cg).run(x0, *args).params

    return {"jqn": ours, "optimistix": of_optimistix, "jaxopt": of_jaxopt}


def _chain(x: jax.Array, data: jax.Array, weight: jax.Array) -> jax.Array:
    """Robust smoothing of a signal."""
    return jnp.sum(jnp.cosh(x - data)) / 10 + weight * jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2) - 1)


def run() -> None:
    work, peaks = workloads.logistics(1_024), workloads.peaks(4_096)
    signal = jnp.sin(jnp.linspace(0, 50, 10**5))
    noisy = signal + 0.3 * np.random.default_rng(0).normal(size=signal.size)

    def batch_loss(solve: Callable) -> Callable:
        def loss(weight: jax.Array, rows: jax.Array, signs: jax.Array) -> jax.Array:
            fitted = jax.vmap(lambda *data: solve(work.f, jnp.zeros(16), (*data, weight)))(
                rows, signs
            )
            return jnp.mean((fitted - 0.1) ** 2)

        return loss

    def peak_loss(solve: Callable) -> Callable:
        def f(p: jax.Array, y: jax.Array, weight: jax.Array) -> jax.Array:
            return workloads.peak_loss(p, y) + weight * (p @ p)

        def loss(weight: jax.Array, starts: jax.Array, data: jax.Array) -> jax.Array:
            return jnp.mean(jax.vmap(lambda p, y: solve(f, p, (y, weight)))(starts, data) ** 2)

        return loss

    def large_loss(solve: Callable) -> Callable:
        return lambda weight, data: jnp.mean((solve(_chain, data, (data, weight)) - signal) ** 2)

    rows = []
    for name, loss, dense, arguments in [
        ("4,096 peak fits", peak_loss, True, (0.01, peaks.x0, *peaks.args)),
        ("1,024 logistic regressions", batch_loss, True, (0.01, *work.args)),
        ("smoothing, n = 1e5", large_loss, False, (1.0, noisy)),
    ]:
        solvers = _contenders(dense)
        timings = race(
            {s: jax.value_and_grad(loss(p)) for s, p in solvers.items()}, *arguments, rounds=5
        )
        forward = measure(loss(solvers["jqn"]), *arguments)
        above, below = (forward.compiled(arguments[0] * k, *arguments[1:]) for k in (1.001, 0.999))
        slope = (above - below) / (0.002 * arguments[0])
        ours, *others = (t.seconds for t in timings.values())
        cells = [
            f"{duration(t.seconds)}, {abs(t.output[1] / slope - 1):.0e}" for t in timings.values()
        ]
        rows.append([name, f"**{min(others) / ours:.1f}×**", *cells, duration(forward.seconds)])
    header = ["workload", "speed-up", "jqn", "optimistix", "jaxopt", "jqn, value alone"]
    report.table("derivatives", header, rows)
