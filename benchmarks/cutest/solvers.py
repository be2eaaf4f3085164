"""Each solver as `solve(start, lower, upper) -> (x, success)`, with its evaluations counted."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jqn
from benchmarks import peers
from benchmarks.cutest.problems import BUDGET, Meter

GTOL = 1e-6

Solve = Callable[[np.ndarray, Any, Any], tuple[Any, Any]]


def _jqn(method: Any, **options: Any) -> Callable[[Meter], Solve]:
    def build(meter: Meter) -> Solve:
        f = meter.in_jax()

        def solve(x0: jax.Array, lower: Any, upper: Any) -> tuple:
            box = {} if lower is None else {"bounds": (lower, upper)}
            result = method.run(f, x0, **{"gtol": GTOL, "max_evals": BUDGET, **box, **options})
            return result.x, result.success

        return solve

    return build


def _scipy(method: str, **options: Any) -> Callable[[Meter], Solve]:
    def build(meter: Meter) -> Solve:
        def f(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = meter.on_host(x)
            return float(value), grad.astype(np.float64)

        def solve(x0: np.ndarray, lower: Any, upper: Any) -> tuple:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                try:
                    result = scipy.optimize.minimize(
                        f,
                        x0.astype(np.float64),
                        jac=True,
                        hess=scipy.optimize.SR1() if method == "trust-constr" else None,
                        method=method,
                        bounds=None if lower is None else scipy.optimize.Bounds(lower, upper),
                        options={"gtol": GTOL, "maxiter": BUDGET, **options},
                    )
                except ValueError:  # It raises on some non-finite trials.
                    return x0, False
            return result.x, result.success

        return solve

    return build


def _in_jax(peer: Callable) -> Callable[[Meter], Solve]:
    def build(meter: Meter) -> Solve:
        f = meter.in_jax()

        def solve(x0: jax.Array, lower: Any, upper: Any) -> tuple:
            box = {} if lower is None else {"bounds": (lower, upper)}
            return peer(f, x0, (), gtol=GTOL, budget=BUDGET, **box)[:2]

        return jax.jit(solve)

    return build


SOLVERS = {
    "SciPy BFGS": _scipy("BFGS"),
    "SciPy L-BFGS-B": _scipy("L-BFGS-B", ftol=0, maxfun=BUDGET),
    "SciPy trust-constr SR1": _scipy("trust-constr", xtol=0),
    "optimistix BFGS": _in_jax(peers.optimistix_bfgs),
    "optax L-BFGS": _in_jax(peers.optax_lbfgs),
    "jaxopt L-BFGS-B": _in_jax(peers.jaxopt_lbfgsb),
    "jqn.bfgs": _jqn(jqn.bfgs),
    "jqn.lbfgs": _jqn(jqn.lbfgs),
    "jqn.lbfgsb": _jqn(jqn.lbfgsb),
    "jqn.bfgs(gtol=None)": _jqn(jqn.bfgs, gtol=None),
    "jqn.bfgs(form='cholesky')": _jqn(jqn.bfgs, form="cholesky"),
    "jqn.bfgs(scaling='none')": _jqn(jqn.bfgs, scaling="none"),
    "jqn.bfgs(scaling='initial')": _jqn(jqn.bfgs, scaling="initial"),
    "jqn.bfgs, strong Wolfe": _jqn(jqn.bfgs, line_search=jqn.linesearch.more_thuente()),
    "jqn.lbfgs(history=10)": _jqn(jqn.lbfgs, history=10),
    "jqn.lbfgs(scaling='scalar')": _jqn(jqn.lbfgs, scaling="scalar"),
    "jqn.dfp": _jqn(jqn.dfp),
    "jqn.broyden": _jqn(jqn.broyden),
    "jqn.ssbroyden": _jqn(jqn.ssbroyden),
    "jqn.sr1": _jqn(jqn.sr1),
    "jqn.newton": _jqn(jqn.newton),
    "jqn.nonsmooth": _jqn(jqn.nonsmooth),
}
