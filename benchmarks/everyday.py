"""Everyday fits at default options: who is right, and the evaluations until the solver returns."""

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


def outcomes(fit: Any) -> dict[tuple[str, Any], Outcome]:
    f, x0 = fit(np.float64)
    evaluate = jax.jit(jax.value_and_grad(f))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = scipy.optimize.minimize(evaluate, x0, jac=True, method="BFGS")
    found = {("SciPy BFGS", np.float64): Outcome(float(theirs.fun), theirs.success, theirs.nfev)}
    for name in ("bfgs", "lbfgs"):
        for dtype in _TOLERANCES:
            with jax.enable_x64(dtype == np.float64):
                result = jax.device_get(getattr(jqn, name).run(*fit(dtype)))
            value = float(evaluate(result.x.astype(np.float64))[0])
            found[f"`jqn.{name}`", dtype] = Outcome(
                value, bool(result.success), int(result.n_evals)
            )
    return found


def run() -> None:
    rows, costs, rights = [], [], []
    for name, fit in fits.everyday().items():
        found = outcomes(fit)
        least = min(outcome.value for outcome in found.values() if outcome.success)
        right = [abs(o.value - least) <= _TOLERANCES[d] * abs(least) for (_, d), o in found.items()]
        notes = {(True, True): "", (True, False): ", unclaimed", (False, False): ", failed"}
        cells = [
            f"{o.n_evals}{notes.get((bool(r), o.success), ', **false success**')}"
            for o, r in zip(found.values(), right, strict=True)
        ]
        rows.append([name, *cells])
        costs.append([outcome.n_evals for outcome in found.values()])
        rights.append(right)
    ratios = np.ma.array(np.log(costs), mask=~np.array(rights))
    ratios = ratios - ratios[:, :1]
    rows.append(["right", *np.sum(rights, axis=0)])
    rows.append(
        ["against SciPy, geometric mean", *(f"**{r:.2f}**" for r in np.exp(ratios.mean(0)))]
    )
    report.table("everyday", ["fit", *(f"{s}, {np.dtype(d).name}" for s, d in found)], rows)
