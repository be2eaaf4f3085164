"""How often `jqn.least_squares` and SciPy reach the best fit, and whether a success is true."""

import functools
import hashlib
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.optimize

import jqn
from benchmarks import report
from benchmarks.cutest.export import CACHE
from benchmarks.starts import models
from benchmarks.starts.guesses import STARTS, guesses, single
from benchmarks.starts.models import MODELS

_NOISE = 0.02  # relative to the curve's range
_ROWS = max(len(model.t) for model in MODELS)
_REACHED = 1e-3  # the relative excess over the lowest sum of squares
_IMPROVED = {"float64": 1e-6, "float32": 1e-3}


class Fit(NamedTuple):
    y: np.ndarray
    starts: np.ndarray
    lower: np.ndarray


@functools.cache
def fit_of(i: int, bounded: bool) -> Fit:
    model, rng = MODELS[i], np.random.default_rng(i)
    clean = model.curve(np, model.t, *model.truth)
    y = clean + _NOISE * np.ptp(clean) * rng.normal(size=clean.size)
    is_offset = np.isin(np.arange(model.truth.size), model.offsets)
    lower = np.where(is_offset | (not bounded), -np.inf, 0)
    return Fit(single(y), guesses(model.truth, is_offset, rng), lower)


def _residuals(p: np.ndarray, i: int) -> np.ndarray:
    return MODELS[i].curve(np, MODELS[i].t, *p) - fit_of(i, False).y


def cost(i: int, p: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sum(_residuals(p.astype(float), i) ** 2), nan=np.inf)


def _by_scipy(i: int, bounded: bool, x0: np.ndarray, **options: Any) -> float:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            bounds = fit_of(i, bounded).lower, np.inf
            found = scipy.optimize.least_squares(
                _residuals, x0, bounds=bounds, args=(i,), **options
            )
        except (ValueError, np.linalg.LinAlgError):  # It refuses what is not finite.
            return np.inf
    return cost(i, found.x)


def scipys_costs(i: int, bounded: bool, method: str) -> np.ndarray:
    sources = Path(models.__file__).read_bytes() + fit_of(i, bounded).starts.tobytes()
    name = f"{hashlib.sha256(sources).hexdigest()[:16]}.{scipy.__version__}.{bounded}.{method}.npy"
    if not (path := CACHE / "starts" / name).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, [_by_scipy(i, bounded, x, method=method) for x in fit_of(i, bounded).starts])
    return np.load(path)


@functools.cache
def _solver(n: int) -> Callable:
    """All models of `n` parameters share one program, so residuals are padded with zeros."""

    def padded(i: int, p: jax.Array) -> jax.Array:
        t, y = (v.astype(p.dtype) for v in (MODELS[i].t, fit_of(i, False).y))
        return jnp.pad(MODELS[i].curve(jnp, t, *p) - y, (0, _ROWS - len(t)))

    alike = [i for i, model in enumerate(MODELS) if model.truth.size == n]
    choices = [functools.partial(padded, i) for i in alike]

    @jax.jit
    def solve(k: jax.Array, x0: jax.Array, bounds: Any) -> tuple:
        found = jqn.least_squares.run(lambda p: jax.lax.switch(k, choices, p), x0, bounds=bounds)
        return found.x, found.success, found.n_evals

    return lambda i, *rest: solve(alike.index(i), *rest)


class Outcome(NamedTuple):
    """Each array has one entry per start."""

    reached: dict[str, np.ndarray]  # by each solver
    false: np.ndarray
    false_failure: np.ndarray
    n_evals: np.ndarray


def outcome(i: int, bounded: bool, dtype: str) -> Outcome:
    fit = fit_of(i, bounded)
    bounds = (fit.lower.astype(dtype), np.full(fit.lower.size, np.inf, dtype)) if bounded else None
    with jax.enable_x64(dtype == "float64"):
        runs = [_solver(fit.lower.size)(i, x0, bounds) for x0 in fit.starts.astype(dtype)]
    x, success, n_evals = map(np.array, zip(*runs, strict=True))
    costs = {"jqn": np.array([cost(i, p) for p in x])}
    costs |= {m: scipys_costs(i, bounded, m) for m in ("trf", "lm")[: 1 if bounded else 2]}
    best = min(_by_scipy(i, bounded, MODELS[i].truth), *map(np.min, costs.values()))
    ours, false = costs["jqn"], np.zeros(STARTS, bool)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 100}
    for k in np.flatnonzero(success & (ours > best * (1 + _IMPROVED[dtype]))):
        false[k] = _by_scipy(i, bounded, x[k].astype(float), **tight) < ours[k] * (
            1 - _IMPROVED[dtype]
        )
    reached = {name: found <= best * (1 + _REACHED) for name, found in costs.items()}
    return Outcome(reached, false, reached["jqn"] & ~success, n_evals)


def summary(outcomes: list[Outcome], ours: str, peer: str, *others: str) -> list:
    """Each solver's rate of best fits, and jqn's worst lag, false successes and false failures."""
    shares = [
        f"{np.mean([o.reached[s] for o in outcomes]):.1%}" if s in outcomes[0].reached else ""
        for s in (ours, peer, *others)
    ]
    lag = max(0, *(o.reached[peer].sum() - o.reached[ours].sum() for o in outcomes))
    return [*shares, lag, *np.sum([[o.false, o.false_failure] for o in outcomes], axis=(0, 2))]


def scoreboard_rows() -> list:
    found = [
        outcome(i, bounded, "float64") for i in range(len(MODELS)) for bounded in (False, True)
    ]
    ours, theirs, _, false, _ = summary(found, "jqn", "trf")
    name = f"{len(MODELS)} models from people's starts: best fit reached; false successes"
    return [(name, f"above {theirs}; 0", f"{ours}; {false}")]


def run() -> None:
    rows = []
    for first, bounded, dtype in itertools.product((0, 1), (False, True), _IMPROVED):
        found = [outcome(i, bounded, dtype) for i in range(first, len(MODELS), 2)]
        labels = ("tuned on", "held out")[first], "positive" if bounded else "none", dtype
        rows.append([*labels, *summary(found, "jqn", "trf", "lm")])
    header = ["models", "bounds", "dtype", "jqn", "SciPy `trf`", "SciPy `lm`"]
    report.table("starts", [*header, "worst lag", "false success", "false failure"], rows)
