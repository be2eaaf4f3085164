"""Small CUTEst and NIST with values alone, through `jqn.scipy` and SciPy at their defaults."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jqn
from benchmarks import nist, report
from benchmarks.cutest import problems
from benchmarks.scoreboard.minimisers import is_minimiser

_SOLVERS = {"SciPy": scipy.optimize, "`jqn.scipy`": jqn.scipy}
_TOLERANCE = 1e-6  # on the value, relative to the larger of it and `least_level`
_MOST_PARAMETERS, _MOST_ITERATIONS = 50, 1_000  # Larger problems take minutes.


def _solved(solve: Callable, function: Callable, x0: np.ndarray, evaluate: Callable) -> tuple:
    """The value, the reported success, whether that is false, and the number of calls."""
    calls = 0

    def on_host(x: np.ndarray) -> Any:
        nonlocal calls
        calls += 1
        return function(np.asarray(x))

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = solve(on_host, x0)
    value, success = evaluate(found.x)[0], bool(found.success)
    return value, success, success and not is_minimiser(evaluate, found.x), calls


def _rows(name: str, runs: list, least_level: float) -> list:
    value, success, false, calls = np.transpose(np.array(runs, float))
    least = np.fmin.reduce(value)
    solved = value <= least + _TOLERANCE * np.maximum(np.abs(least), least_level)
    ratios = (calls / calls[0])[:, solved.all(axis=0)]
    return [
        [
            f"{name}, of {len(runs)}",
            solver,
            solved[i].sum(),
            int(false[i].sum()),
            int((solved[i] > success[i]).sum()),
            f"{np.exp(np.log(ratios[i]).mean()):.2f}",
        ]
        for i, solver in enumerate(_SOLVERS)
    ]


def _cutest(problem: problems.Problem) -> list:
    def evaluate(x: np.ndarray) -> tuple:
        return problem.measure(x)[:2]

    solvers = [
        functools.partial(s.minimize, options={"maxiter": _MOST_ITERATIONS})
        for s in _SOLVERS.values()
    ]
    return [_solved(solve, lambda x: evaluate(x)[0], problem.x0, evaluate) for solve in solvers]


def _nist(fit: nist.Regression) -> list:
    residuals = jax.jit(fit.residuals)
    cost = jax.jit(jax.value_and_grad(lambda b: (fit.residuals(b) ** 2).sum() / 2))

    def evaluate(x: np.ndarray) -> tuple:
        return tuple(map(np.array, cost(x)))

    return [
        [
            _solved(s.least_squares, lambda b: np.array(residuals(b)), x0, evaluate)
            for s in _SOLVERS.values()
        ]
        for x0 in fit.starts
    ]


def run() -> None:
    small = [p for p in problems.load("small") if p.x0.size <= _MOST_PARAMETERS]
    rows = _rows("CUTEst", [_cutest(p) for p in sorted(small, key=lambda p: p.x0.size)], 1)
    rows += _rows("NIST", [runs for fit in nist.load() for runs in _nist(fit)], 1e-12)
    header = ["problems", "solver", "solved", "false success", "false failure", "calls"]
    report.table("no-derivatives", header, rows)
