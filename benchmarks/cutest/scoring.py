"""Run a solver over problems, and judge all solvers' runs together."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize

from benchmarks.cutest.problems import Meter, Problem
from benchmarks.cutest.solvers import BUDGET, GTOL, Solve


@dataclasses.dataclass
class Run:
    log: np.ndarray  # the value and gradient size of each evaluation within the budget
    value: float  # at the returned point, measured from outside
    gradient: float
    claims_success: bool
    x: np.ndarray


@dataclasses.dataclass
class Score:
    costs: np.ndarray  # infinite where unsolved
    claims: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.costs)

    @property
    def false_successes(self) -> np.ndarray:
        return self.claims & ~self.solved

    @property
    def false_failures(self) -> np.ndarray:
        return ~self.claims & self.solved

    def cost_against(self, other: "Score") -> float:
        both = self.solved & other.solved
        return float(np.exp(np.mean(np.log(self.costs[both] / other.costs[both]))))


def run_all(build: Callable[[Meter], Solve], problems: list[Problem], seed: int) -> list[Run]:
    meter = Meter()
    solve, runs = build(meter), []
    for problem in problems:
        meter.watch(problem)
        x, success = jax.block_until_ready(solve(problem.start(seed), problem.lower, problem.upper))
        value, _, gradient = problem.measure(np.asarray(x, problem.x0.dtype))
        log = np.array(meter.log[:BUDGET])
        if len(meter.log) > BUDGET:  # Some peers budget iterations: take their best point in time.
            (value, gradient), success = log[np.argmin(np.nan_to_num(log[:, 0], nan=np.inf))], False
        runs.append(Run(log, value, gradient, bool(success), np.asarray(x)))
    return runs


def score(runs: dict[str, list[Run]], value_tolerance: float = 1e-8) -> dict[str, Score]:
    """Solved is a small gradient, or a value close to the lowest that any solver returned."""
    values = np.array([[run.value for run in solver] for solver in runs.values()])
    lowest = np.where(np.isfinite(values), values, np.inf).min(axis=0)
    targets = lowest + value_tolerance * np.maximum(1, np.abs(lowest))

    def cost(run: Run, target: float) -> float:
        hits = np.flatnonzero((run.log[:, 0] <= target) | (run.log[:, 1] <= GTOL))
        solved = np.isfinite(run.value) and (run.value <= target or run.gradient <= GTOL)
        return hits[0] + 1 if solved and hits.size else np.inf

    return {
        name: Score(
            np.array([cost(*pair) for pair in zip(solver, targets, strict=True)]),
            np.array([run.claims_success for run in solver]),
        )
        for name, solver in runs.items()
    }


def improvable(runs: list[Run], doubles: list[Problem], share: float) -> np.ndarray:
    """The claimed successes from which a float64 solve lowers `f` by `share·max(1, |f|)`."""

    def gains(run: Run, problem: Problem) -> bool:
        start = np.asarray(run.x, np.float64)
        options = {"gtol": GTOL / 10, "maxiter": BUDGET // 5}
        with np.errstate(all="ignore"):
            end = scipy.optimize.minimize(
                lambda x: problem.measure(x)[:2], start, jac=True, options=options
            )
        value = problem.measure(start)[0]
        return value - end.fun > share * max(1, abs(value))

    with jax.enable_x64(True):
        return np.array(
            [r.claims_success and gains(r, p) for r, p in zip(runs, doubles, strict=True)]
        )
