"""Everyday fits at default options: which solvers are right, and how many evaluations they use."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jqn
from benchmarks import fits, report

_TOLERANCES = {np.float64: 1e-8, np.float32: 1e-4}  # on f, relative


class Outcome(NamedTuple):
    value: float  # in float64, at the returned point
    success: bool
    n_evals: int


def outcomes(fit: Any, dtypes: list) -> dict[tuple[str, Any], Outcome]:
    f, x0 = fit(np.float64)
    evaluate = jax.jit(jax.value_and_grad(f))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = scipy.optimize.minimize(evaluate, x0, jac=True, method="BFGS")
    found = {("SciPy BFGS", np.float64): Outcome(float(theirs.fun), theirs.success, theirs.nfev)}
    for name in ("bfgs", "lbfgs"):
        for dtype in dtypes:
            with jax.enable_x64(dtype == np.float64):
                result = jax.device_get(getattr(jqn, name).run(*fit(dtype)))
            value = float(evaluate(result.x.astype(np.float64))[0])
            found[f"`jqn.{name}`", dtype] = Outcome(
                value, bool(result.success), int(result.n_evals)
            )
    return found


class Comparison(NamedTuple):
    fits: dict[str, dict[tuple[str, Any], Outcome]]
    right: np.ndarray  # a row for each fit, and a column for each solver
    ratios: np.ndarray  # of the evaluations to SciPy's, over the fits that both get right


def compared(dtypes: list) -> Comparison:
    found = {name: outcomes(fit, dtypes) for name, fit in fits.everyday().items()}

    def rights(row: dict) -> list[bool]:
        least = min(outcome.value for outcome in row.values() if outcome.success)
        return [abs(o.value - least) <= _TOLERANCES[d] * abs(least) for (_, d), o in row.items()]

    right = np.array([rights(row) for row in found.values()])
    costs = [[outcome.n_evals for outcome in row.values()] for row in found.values()]
    logs = np.ma.array(np.log(costs), mask=~right)
    return Comparison(found, right, np.exp((logs - logs[:, :1]).mean(axis=0)))


def run() -> None:
    found, rows = compared(list(_TOLERANCES)), []
    notes = {(True, True): "", (True, False): ", unclaimed", (False, False): ", failed"}
    for (name, row), right in zip(found.fits.items(), found.right, strict=True):
        cells = [
            f"{o.n_evals}{notes.get((bool(r), o.success), ', **false success**')}"
            for o, r in zip(row.values(), right, strict=True)
        ]
        rows.append([name, *cells])
    rows.append(["right", *found.right.sum(axis=0)])
    rows.append(["against SciPy, geometric mean", *(f"**{r:.2f}**" for r in found.ratios)])
    report.table("everyday", ["fit", *(f"{s}, {np.dtype(d).name}" for s, d in row)], rows)
