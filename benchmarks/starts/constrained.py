"""How often `jqn.sqp` and SLSQP reach the best design, and whether their successes are true."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from benchmarks import report
from benchmarks.starts.designs import DESIGNS, Design
from benchmarks.starts.fits import Outcome, summary
from benchmarks.starts.guesses import guesses

# Tolerances on the relative excess in `f`, and on a violation relative to the constraint's terms.
_REACHED, _VIOLATED = 1e-3, 1e-5
_IMPROVED = {"float64": 1e-6, "float32": 1e-3}


def _part(design: Design, xp: Any, k: int, x: Any) -> Any:
    part = design.parts(xp, x)[k]
    return xp.concatenate([x[:0], *map(xp.ravel, part)]) if k else part


def _value(design: Design, x: np.ndarray) -> float:
    """The objective, or infinity where a constraint is violated."""
    x = x.astype(float)
    with np.errstate(all="ignore"):
        value, eq, ineq = (_part(design, np, k, x) for k in range(3))
        sizes = np.maximum(np.abs(x), np.abs(design.typical) / 10)

        def rows(u: np.ndarray) -> np.ndarray:
            return np.concatenate([_part(design, np, k, x + sizes * u) for k in (1, 2)])

        terms = sum(np.abs(rows(1e-6 * u) - rows(0 * u)) for u in np.eye(x.size)) / 1e-6
        is_met = np.all(np.concatenate([np.abs(eq), -ineq]) <= _VIOLATED * terms)
    return value if is_met and np.isfinite(value) else np.inf


def _by_slsqp(design: Design, x0: np.ndarray, is_check: bool = False) -> float:
    """With `is_check`, use tight tolerances and scaled variables, and move each by at most 10%."""
    sizes = np.maximum(np.abs(x0), np.abs(design.typical) / 10) if is_check else np.ones_like(x0)
    unit, reach = (abs(_part(design, np, 0, x0)), 0.1) if is_check else (1, np.inf)
    u0 = x0 / sizes

    def part(k: int) -> Callable:
        return lambda u: _part(design, np, k, u * sizes) / (1 if k else unit)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        kinds = [{"type": name, "fun": part(k)} for k, name in ((1, "eq"), (2, "ineq"))]
        found = scipy.optimize.minimize(
            part(0),
            u0,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(
                np.maximum(design.lower / sizes, u0 - reach),
                np.minimum(design.upper / sizes, u0 + reach),
            ),
            constraints=[kind for kind in kinds if kind["fun"](u0).size],
            tol=1e-13 if is_check else None,
        )
    return _value(design, found.x * sizes) if found.success or not is_check else np.inf


@functools.cache
def _starts_and_slsqps(i: int) -> tuple[np.ndarray, np.ndarray]:
    design = DESIGNS[i]
    starts = guesses(design.typical, np.isinf(design.lower), np.random.default_rng(i))
    return starts, np.array([_by_slsqp(design, x0) for x0 in starts])


def solved(i: int, dtype: str) -> list:
    design = DESIGNS[i]
    f, eq, ineq = (functools.partial(_part, design, jnp, k) for k in range(3))
    bounds = design.lower.astype(dtype), design.upper.astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        starts = _starts_and_slsqps(i)[0].astype(dtype)
        return [jax.device_get(jqn.sqp.run(f, x0, (), eq, ineq, bounds)) for x0 in starts]


def outcome(i: int, dtype: str, runs: list) -> Outcome:
    design, theirs = DESIGNS[i], _starts_and_slsqps(i)[1]
    x, success, n_evals = (
        np.array([getattr(r, a) for r in runs]) for a in ("x", "success", "n_evals")
    )
    ours = np.array([_value(design, found) for found in x])
    best, false = min(ours.min(), theirs.min()), success & np.isinf(ours)
    slack = _IMPROVED[dtype] * abs(best)
    for k in np.flatnonzero(success & ~false & (ours > best + 10 * _VIOLATED * abs(best))):
        false[k] = _by_slsqp(design, x[k].astype(float), is_check=True) < ours[k] - slack
    reached = {"jqn": ours, "peer": theirs}
    reached = {name: values <= best + _REACHED * abs(best) for name, values in reached.items()}
    return Outcome(reached, false, reached["jqn"] & ~success, n_evals)


def _outcomes(dtype: str, chosen: range) -> list[Outcome]:
    return [outcome(i, dtype, solved(i, dtype)) for i in chosen]


def scoreboard_rows() -> list:
    ours, theirs, _, false, _ = summary(_outcomes("float64", range(len(DESIGNS))), "jqn", "peer")
    name = f"{len(DESIGNS)} constrained problems, likewise"
    return [(name, f"above {theirs}; 0", f"{ours}; {false}")]


def run() -> None:
    rows = [
        [half, dtype, *summary(_outcomes(dtype, range(first, len(DESIGNS), 2)), "jqn", "peer")]
        for half, first in (("tuned on", 0), ("held out", 1))
        for dtype in _IMPROVED
    ]
    header = ["problems", "dtype", "jqn", "SLSQP", "worst lag", "false success", "false failure"]
    report.table("constrained-starts", header, rows)
