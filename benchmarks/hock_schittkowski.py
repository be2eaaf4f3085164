"""`jqn.sqp` beside SciPy's SLSQP on the problems of Hock and Schittkowski."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jqn
from benchmarks import report
from benchmarks.cutest import systems
from benchmarks.cutest.systems import System

SLSQP_OPTIONS = {"ftol": 1e-9, "maxiter": 1_000}
_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
# Every problem is padded to these numbers of variables and constraints, so that one compile serves.
_VARIABLES, _EQUALITIES, _INEQUALITIES = 16, 10, 40


class Ending(NamedTuple):
    x: np.ndarray
    success: bool
    says_infeasible: bool


@functools.partial(jax.jit, static_argnums=0)
def _padded(move: str, bounds: tuple, *arguments: Any) -> Any:
    solver = jqn.sqp.solver(None, eq=_EQUALITIES, ineq=_INEQUALITIES, bounds=bounds)
    return getattr(solver, move)(*arguments)


def _jqn(problem: System, evaluate: Callable, x0: np.ndarray) -> Ending:
    n, k = len(x0), 1 + problem.equalities
    vectors = x0, problem.lower, problem.upper
    x0, *bounds = (np.pad(v.astype(x0.dtype), (0, _VARIABLES - n)) for v in vectors)
    solver, solve = jqn.sqp.solver(None), _padded("start", tuple(bounds), x0)
    while not solve.done:
        own_values, own_jacobian = evaluate(np.asarray(solver.ask(solve))[:n])
        places = np.r_[:k, 1 + _EQUALITIES + np.arange(len(own_values) - k)]
        values = np.repeat([0, 1], [1 + _EQUALITIES, _INEQUALITIES]).astype(x0.dtype)
        jacobian = np.zeros((len(values), _VARIABLES), x0.dtype)
        values[places], jacobian[places, :n] = own_values, own_jacobian
        solve = _padded("tell", tuple(bounds), solve, values, jacobian)
    result = _padded("result", tuple(bounds), solve)
    is_infeasible = int(result.status) == jqn.Status.INFEASIBLE
    return Ending(np.asarray(result.x)[:n], bool(result.success), is_infeasible)


def _slsqp(problem: System, evaluate: Callable, x0: np.ndarray, reach: Any = np.inf) -> Ending:
    def part(rows: Any, i: int) -> Callable:
        return lambda x: evaluate(x)[i][rows].astype(float)

    kinds = {"eq": slice(1, 1 + problem.equalities), "ineq": slice(1 + problem.equalities, None)}
    rows = [{"type": k, "fun": part(s, 0), "jac": part(s, 1)} for k, s in kinds.items()]
    lower, upper = np.maximum(problem.lower, x0 - reach), np.minimum(problem.upper, x0 + reach)
    found = scipy.optimize.minimize(
        part(0, 0),
        x0.astype(float),
        method="SLSQP",
        jac=part(0, 1),
        bounds=scipy.optimize.Bounds(np.minimum(lower, upper), upper),
        constraints=[row for row in rows if row["fun"](x0).size],
        options=SLSQP_OPTIONS,
    )
    return Ending(found.x, found.success, found.status == 4)


def _feasible_value(problem: System, x: np.ndarray, dtype: str = "float64") -> float:
    """The value in float64, or infinity if the constraints are not met."""
    values, jacobian = problem.evaluate(x)
    value, equalities, inequalities = np.split(values, [1, 1 + problem.equalities])
    terms = np.abs(jacobian[1:]) @ np.abs(x) if dtype == "float32" else 0
    lack = np.concatenate([np.abs(equalities), -inequalities]) - 1e-4 * terms
    return value[0] if np.all(lack <= _TOLERANCES["float64"]) else np.inf


def _checked_run(solver: Callable, exact: System, given: System, seed: int) -> tuple:
    """The value, true success, false success, reported infeasibility, and evaluations of a run."""
    seen: dict[bytes, tuple] = {}

    def evaluate(x: np.ndarray) -> tuple:
        return seen.get(x.tobytes()) or seen.setdefault(x.tobytes(), given.evaluate(x))

    x, success, says_infeasible = solver(exact, evaluate, given.start(seed))
    value = lowest = _feasible_value(exact, x := x.astype(float), dtype := given.x0.dtype.name)
    if success and value < np.inf:
        lowest = _feasible_value(exact, _slsqp(exact, exact.evaluate, x, 0.1 * np.abs(x) + 1e-3).x)
        # At a cusp, a violation within the tolerance allows a value below the true optimum.
        lowest = np.fmax(lowest, exact.published) if value > exact.published else lowest
    is_true = value < np.inf and value - lowest <= _TOLERANCES[dtype] * max(abs(value), 1)
    return value, success and is_true, success and not is_true, says_infeasible, len(seen)


class Scores(NamedTuple):
    """Each array has one entry per problem."""

    solved: np.ndarray
    true_success: np.ndarray
    false_success: np.ndarray
    says_infeasible: np.ndarray  # All the problems are in fact feasible.
    cost: np.ndarray


_SOLVERS, _STARTS = {"SciPy SLSQP": _slsqp, "jqn.sqp": _jqn}, {"standard": 0, "moved": 1}


@functools.cache
def _problems(dtype: str) -> list[System]:
    return systems.load("constrained" if dtype == "float64" else f"constrained-{dtype}")


@functools.cache
def _runs(dtype: str) -> np.ndarray:
    """An array indexed by quantity, start, solver and problem."""
    pairs = list(zip(_problems("float64"), _problems(dtype), strict=True))
    runs = [
        [[_checked_run(solver, *pair, seed) for pair in pairs] for solver in _SOLVERS.values()]
        for seed in _STARTS.values()
    ]
    return np.moveaxis(np.array(runs, float), -1, 0)


def scores(dtype: str) -> dict[str, dict[str, Scores]]:
    value, true, false = _runs("float64")[:3]
    best = np.where(true + false > 0, value, np.inf).min(axis=(0, 1))
    best = np.fmin(best, [problem.published for problem in _problems("float64")])
    value, *flags, cost = _runs(dtype)
    with np.errstate(invalid="ignore"):
        solved = np.abs(value - best) <= _TOLERANCES[dtype] * np.maximum(np.abs(best), 1)
    columns = solved & (value < np.inf), *(flag > 0 for flag in flags), cost
    return {
        start: {name: Scores(*(c[i, j] for c in columns)) for j, name in enumerate(_SOLVERS)}
        for i, start in enumerate(_STARTS)
    }


def run() -> None:
    rows = []
    for dtype in _TOLERANCES:
        for start, each in scores(dtype).items():
            peer, both = each["SciPy SLSQP"], np.all([s.solved for s in each.values()], axis=0)
            for name, found in each.items():
                ratio = np.exp(np.log(found.cost / peer.cost)[both].mean())
                rows.append([dtype, start, name, *(c.sum() for c in found[:4]), f"{ratio:.2f}"])
    header = ["dtype", "starts", "solver", f"solved of {len(both)}", "true success"]
    header += ["false success", "called infeasible", "evaluations"]
    report.table("hock-schittkowski", header, rows)
