"""The speed of `jqn.sqp`, beside SciPy's SLSQP and `slsqp-jax`."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from benchmarks import report
from benchmarks.hock_schittkowski import SLSQP_OPTIONS
from benchmarks.timing import duration, measure, race
from jqn._methods.sqp.least_distance import Polyhedron, nearest_point
from jqn._xla.control import FAST

_TOLERANCE = 1e-6
_SAMPLE = 64  # problems for `slsqp-jax`, which takes minutes on the whole batch


def _risk(w: Any, covariance: Any, gains: Any) -> Any:
    return w @ covariance @ w / 2 - gains @ w


def _budget(w: Any, *_: Any) -> Any:
    return w.sum(keepdims=True) - 1


def _spread(w: Any, *_: Any) -> Any:
    return 0.2 - (w * w).sum(keepdims=True)


def _slsqp_jax(w0: jax.Array, *args: jax.Array) -> jax.Array:
    import optimistix as optx
    import slsqp_jax

    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=_budget,
        n_eq_constraints=1,
        ineq_constraint_fn=_spread,
        n_ineq_constraints=1,
        bounds=np.tile(np.array([0.0, 1.0]), (w0.size, 1)),
    )

    def f(w: jax.Array, args: tuple) -> tuple:
        return _risk(w, *args), None

    return optx.minimise(f, solver, w0, args, has_aux=True, max_steps=100, throw=False).value


def _in_a_loop(starts: np.ndarray, *data: np.ndarray) -> np.ndarray:
    rows = [
        {"type": "eq", "fun": _budget, "jac": np.ones_like},
        {"type": "ineq", "fun": _spread, "jac": lambda w: -2 * w},
    ]
    solve = functools.partial(
        scipy.optimize.minimize,
        method="SLSQP",
        jac=lambda w, covariance, gains: covariance @ w - gains,
        bounds=scipy.optimize.Bounds(0, 1),
        constraints=rows,
        options=SLSQP_OPTIONS,
    )
    return np.array(
        [solve(_risk, w0, tuple(args)).x for w0, *args in zip(starts, *data, strict=True)]
    )


def batch(size: int = 4_096, n: int = 10) -> None:
    rng = np.random.default_rng(0)
    factors, gains = rng.normal(size=(size, n, 2 * n)), 0.3 * rng.normal(size=(size, n))
    data = np.full((size, n), 1 / n), factors @ factors.mT / (2 * n), gains

    def ours(w0: jax.Array, *args: jax.Array) -> jax.Array:
        return jqn.sqp.run(_risk, w0, args, _budget, _spread, (0.0, 1.0)).x

    start = time.perf_counter()
    ours(*(v[0] for v in data))
    first = time.perf_counter() - start
    timed = {"jqn.sqp": measure(jax.vmap(ours), *data)}
    try:
        import slsqp_jax  # noqa: F401

        timed["slsqp-jax"] = measure(jax.vmap(_slsqp_jax), *(v[:_SAMPLE] for v in data), rounds=1)
        timed["slsqp-jax"].seconds *= size / _SAMPLE
    except ImportError:
        print("slsqp-jax needs Python 3.12 or later, and is left out.")
    runs = {
        name: (t.seconds, np.asarray(t.output), f"{t.compile_seconds:.1f} s")
        for name, t in timed.items()
    }
    start, found = time.perf_counter(), _in_a_loop(*data)
    runs["a loop over SLSQP"] = time.perf_counter() - start, found, ""

    def value(w: np.ndarray) -> np.ndarray:
        lack = np.max([np.abs(w.sum(1) - 1), (w * w).sum(1) - 0.2, -w.min(1)], axis=0)
        return np.where(
            lack <= _TOLERANCE, jax.vmap(_risk)(w, *(v[: len(w)] for v in data[1:])), np.inf
        )

    best, rows = np.min([value(w) for _, w, _ in runs.values() if len(w) == size], axis=0), []
    for name, (seconds, w, compiling) in runs.items():
        solved = f"{100 * np.mean(value(w) <= best[: len(w)] + _TOLERANCE):.1f}%"
        alone = f"{first:.1f} s" if name == "jqn.sqp" else ""
        rows.append(
            [
                name,
                duration(seconds),
                f"{seconds / runs['jqn.sqp'][0]:.1f}×",
                solved,
                compiling,
                alone,
            ]
        )
    header = ["solver", "time", "over jqn's", "solved", "compile", "first plain call"]
    report.table("constrained-batch", header, rows)


def subproblem(size: int = 4_096, n: int = 10) -> None:
    """The projection that each iteration of `jqn.sqp` solves, beside an interior-point library."""
    import qpax

    rng = np.random.default_rng(0)
    normals, starts = rng.normal(size=(size, 2 * n, n)), rng.normal(size=(size, n))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    low = -rng.uniform(0.1, 1, (size, 2 * n))

    def ours(start: jax.Array, normals: jax.Array, low: jax.Array) -> jax.Array:
        return nearest_point(start, Polyhedron(normals, low, low + np.inf, 0 * low), FAST).z

    def theirs(start: jax.Array, normals: jax.Array, low: jax.Array) -> jax.Array:
        none = jnp.zeros((0, n)), jnp.zeros(0)
        return qpax.solve_qp(jnp.eye(n), -start, *none, -normals, -low, solver_tol=1e-9)[0]

    solvers = {"dual active set": jax.vmap(ours), "qpax": jax.vmap(theirs)}
    timed, rows = race(solvers, starts, normals, low), []
    # The same projection is a non-negative least-squares problem in the multipliers.
    tables = np.concatenate([normals.mT, (low - np.matvec(normals, starts))[:, None]], axis=1)
    last = np.eye(n + 1)[-1]
    gaps = np.array([table @ scipy.optimize.nnls(table, last)[0] - last for table in tables])
    exact = starts - gaps[:, :-1] / gaps[:, -1:]
    for name, t in timed.items():
        solved = np.mean(np.abs(t.output - exact).max(axis=1) <= _TOLERANCE)
        ratio = t.seconds / timed["dual active set"].seconds
        rows.append([name, duration(t.seconds), f"{ratio:.1f}×", f"{100 * solved:.1f}%"])
    report.table("subproblem", ["method", "time", "over jqn's", "solved to 1e-6"], rows)
