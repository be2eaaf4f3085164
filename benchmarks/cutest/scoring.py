"""Run a solver over problems, and score all solvers' runs together."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

from benchmarks.cutest.problems import Meter, Problem, load
from benchmarks.cutest.solvers import BUDGET, GTOL, Solve

_VALUE_TOLERANCES = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}


class Run(NamedTuple):
    """What is needed to score a run, independently of the solvers that it is compared with."""

    value: float  # at the returned point, measured from outside
    is_stationary: bool
    reports_success: bool
    is_refuted: bool  # in float32: a float64 solve from a reported success lowers f
    first_stationary: float  # the first evaluation with a small gradient
    lows: list[tuple[int, float]]  # (count, f) of each earlier new lowest value near `value`


@dataclasses.dataclass
class Score:
    costs: np.ndarray  # infinite where unsolved
    successes: np.ndarray  # as the solver reports them

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.costs)

    @property
    def false_successes(self) -> np.ndarray:
        return self.successes & ~self.solved

    @property
    def false_failures(self) -> np.ndarray:
        return ~self.successes & self.solved

    def cost_against(self, other: "Score") -> float:
        both = self.solved & other.solved
        return float(np.exp(np.mean(np.log(self.costs[both] / other.costs[both]))))


def _near(value: float, problem: Problem) -> float:
    """The highest value that counts as equal to this one."""
    return value + _VALUE_TOLERANCES[problem.x0.dtype] * max(1, abs(value))


def _is_improvable(x: np.ndarray, problem: Problem, double: Problem) -> bool:
    start, options = np.asarray(x, np.float64), {"gtol": GTOL / 10, "maxiter": BUDGET // 5}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        end = scipy.optimize.minimize(
            lambda x: double.measure(x)[:2], start, jac=True, options=options
        )
        value = double.measure(start)[0]
    return bool(value - end.fun > _near(value, problem) - value)


def _milestones(log: np.ndarray, ceiling: float) -> tuple[float, list[tuple[int, float]]]:
    lows = []
    for count, (value, gradient) in enumerate(log.tolist(), 1):
        if gradient <= GTOL:
            return count, lows
        if value <= ceiling and (not lows or value < lows[-1][1]):
            lows.append((count, value))
    return np.inf, lows


def run_all(build: Callable[[Meter], Solve], problems: list[Problem], seed: int) -> list[Run]:
    meter = Meter()
    solve, runs = build(meter), []
    is_single = problems[0].x0.dtype == np.float32
    doubles = {problem.name: problem for problem in load("small")} if is_single else {}
    for problem in problems:
        meter.reset(problem)
        x, success = jax.block_until_ready(solve(problem.start(seed), problem.lower, problem.upper))
        value, _, gradient = problem.measure(np.asarray(x, problem.x0.dtype))
        log = np.array(meter.log[:BUDGET], float)
        if len(meter.log) > BUDGET:  # Some peers budget iterations: take their best point in time.
            (value, gradient), success = log[np.argmin(np.nan_to_num(log[:, 0], nan=np.inf))], False
        refuted = is_single and bool(success) and _is_improvable(x, problem, doubles[problem.name])
        milestones = _milestones(log, _near(float(value), problem))
        runs.append(Run(float(value), bool(gradient <= GTOL), bool(success), refuted, *milestones))
    return runs


def score(runs: dict[str, list[Run]], problems: list[Problem]) -> dict[str, Score]:
    """A problem is solved if the gradient is small or `f` is near the lowest of any solver."""
    values = np.array([[run.value for run in solver] for solver in runs.values()])
    lowest = np.where(np.isfinite(values), values, np.inf).min(axis=0)
    targets = list(map(_near, lowest.tolist(), problems))

    def cost(run: Run, target: float) -> float:
        if not (np.isfinite(run.value) and (run.value <= target or run.is_stationary)):
            return np.inf
        return next((count for count, value in run.lows if value <= target), run.first_stationary)

    return {
        name: Score(
            np.array([cost(*pair) for pair in zip(solver, targets, strict=True)]),
            np.array([run.reports_success for run in solver]),
        )
        for name, solver in runs.items()
    }
