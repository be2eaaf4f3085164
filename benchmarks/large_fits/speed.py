"""Large fits at default options beside SciPy, and how their costs grow with their size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jqn
from benchmarks import report
from benchmarks.large_fits.workloads import FITS, Fit
from benchmarks.timing import Plain, duration, race

_SEED = 20  # Tune on others.
_TARGETS = 5, 2, 1, 1
# A cost within this share of the least counts as reached.
_REACHED = 1e-6
_MOST_PEER_EVALUATIONS = 10  # on a rough problem, where SciPy would take minutes


def _by_jqn(fit: Fit) -> jqn.Result:
    return jqn.least_squares.run(fit.residuals, fit.x0, fit.args, fit.bounds)


def by_scipy(fit: Fit, max_nfev: int | None = None) -> Callable[[], Any]:
    """It gets jitted residuals, and either their pattern or jitted products."""
    x0, unravel = ravel_pytree(fit.x0)
    args, pattern = jax.device_put(fit.args), fit.pattern()

    def flat(x: jax.Array, args: tuple) -> jax.Array:
        return ravel_pytree(fit.residuals(unravel(x), *args))[0]

    residuals = jax.jit(flat)
    product = jax.jit(lambda x, v, args: jax.jvp(lambda x: flat(x, args), (x,), (v,))[1])
    transposed = jax.jit(lambda x, u, args: jax.vjp(lambda x: flat(x, args), x)[1](u)[0])
    shape = jax.eval_shape(flat, x0, args).size, x0.size

    def operator(x: np.ndarray) -> Any:
        x = jnp.array(x)
        each = (lambda v, f=f: np.array(f(x, v.ravel(), args)) for f in (product, transposed))
        return scipy.sparse.linalg.LinearOperator(shape, *each, dtype=float)

    options: dict[str, Any] = {"jac_sparsity": pattern, "x_scale": "jac"}
    if pattern is None:
        options = {"jac": operator, "tr_solver": "lsmr", "bounds": fit.bounds}
    start = np.array(x0)
    return lambda: scipy.optimize.least_squares(
        lambda x: np.array(residuals(x, args)), start, max_nfev=max_nfev, **options
    )


def _compared(fit: Fit, max_nfev: int | None = None) -> tuple[float, bool, list[str]]:
    """The speed-up, whether jqn has reached the least cost with success, and the cells."""
    own, peer = race(
        {0: Plain(lambda: _by_jqn(fit)), 1: Plain(by_scipy(fit, max_nfev))},
        rounds=1 if max_nfev else 5,
    ).values()
    costs = float(own.output.fun), float(peer.output.cost)
    excess = [cost / min(costs) - 1 for cost in costs]
    is_solved = bool(own.output.success) and excess[0] <= _REACHED
    status = jqn.Status(int(own.output.status)).name
    return (
        peer.seconds / own.seconds,
        is_solved,
        [
            f"{duration(own.seconds)}, {status}, excess {excess[0]:.0e}",
            duration(own.compile_seconds),
            f"{duration(peer.seconds)}, excess {excess[1]:.0e}",
        ],
    )


def scoreboard_rows() -> list:
    ratios, solved, _ = zip(*(_compared(make(seed=_SEED)) for make in FITS.values()), strict=True)
    measured = ", ".join(f"{ratio:.1f}" for ratio in ratios) + f"; {sum(solved)} of {len(solved)}"
    name = f"large fits, speed over SciPy: {', '.join(FITS)}; solved"
    return [(name, ", ".join(map(str, _TARGETS)) + "; all", measured)]


def run() -> None:
    rows = []
    for name, make in FITS.items():
        ratio, _, cells = _compared(make(seed=_SEED))
        rows.append([name, f"**{ratio:.1f}×**", *cells])
    for name in "bundle adjustment", "pose graph":
        cells = _compared(FITS[name](seed=_SEED, is_rough=True), _MOST_PEER_EVALUATIONS)[2]
        rows.append([f"rough {name}", "", *cells])
    report.table("large-fits", ["problem", "speed-up", "jqn", "its first call", "SciPy"], rows)


def _costs(fit: Fit) -> tuple[float, int, jqn.Result]:
    """The time of an iteration, the working memory of a compiled solve, and the result."""
    (timed,) = race({0: Plain(lambda: _by_jqn(fit))}, rounds=1).values()
    compiled = jax.jit(lambda x0: _by_jqn(fit._replace(x0=x0)).x).lower(fit.x0).compile()
    seconds = timed.seconds / int(timed.output.n_iter)
    return seconds, compiled.memory_analysis().temp_size_in_bytes, timed.output


def growth() -> None:
    rows = []
    for name, make in FITS.items():
        usual, larger = (_costs(make(size, _SEED)) for size in (1, 10))
        rows.append(
            [
                name,
                f"{duration(usual[0])} to {duration(larger[0])}: {larger[0] / usual[0]:.0f}×",
                f"{usual[1] / 1e6:.0f} to {larger[1] / 1e6:.0f} MB: {larger[1] / usual[1]:.0f}×",
                f"{usual[2].n_iter} to {larger[2].n_iter}",
                jqn.Status(int(larger[2].status)).name,
            ]
        )
    columns = ["problem", "an iteration", "memory", "iterations", "status"]
    report.table("large-fits-growth", columns, rows)
