"""Edit a model and fit it again: plain calls, one model after another, in a new process."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import report
from benchmarks.report import listed
from benchmarks.scoreboard import released
from benchmarks.timing import duration

_BEFORE = "c842e59"  # the last release that compiled the solver with each model
TIMES = np.linspace(0.1, 5, 80)
NOISE, _REFITS = 0.01, 15
_LONG_SOLVE = 10_000  # evaluations


class Model(NamedTuple):
    curve: Callable  # of the array module, the times and the parameters
    truth: list[float]


MODELS = [
    Model(lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, [2, 1.3, 0.4]),
    Model(lambda xp, t, a, k, c: a / (1 + k * t) + c, [2, 1.3, 0.4]),
    Model(lambda xp, t, a, k, c: a * xp.log(1 + k * t) + c, [2, 1.3, 0.4]),
    Model(lambda xp, t, a, k, c: a * xp.tanh(k * t) + c, [2, 0.6, 0.4]),
    Model(lambda xp, t, a, m, w, c: a * xp.exp(-(((t - m) / w) ** 2)) + c, [2, 2.5, 0.8, 0.4]),
    Model(lambda xp, t, a, m, w, c: a / (1 + xp.exp((m - t) / w)) + c, [2, 2.5, 0.5, 0.4]),
    Model(lambda xp, t, a, k, w, c: a * xp.exp(-k * t) * xp.cos(w * t) + c, [2, 0.5, 2, 0.4]),
    Model(
        lambda xp, t, a, m, w, b, c: a / (1 + ((t - m) / w) ** 2) + b * t + c,
        [2, 2.5, 0.5, 0.2, 0.4],
    ),
]


def _solvers(package: Any) -> dict[str, Callable]:
    """Each takes the curve, the data and the start, and returns the fitted parameters."""

    def residuals(curve: Callable, y: np.ndarray) -> Callable:
        return lambda p, *_: curve(jnp, TIMES, *p) - y

    def cost(curve: Callable, y: np.ndarray) -> Callable:
        return lambda p, *_: jnp.sum(residuals(curve, y)(p) ** 2)

    def with_errors(curve: Callable, y: np.ndarray, x0: np.ndarray) -> Any:
        x = package.least_squares.run(residuals(curve, y), x0).x
        return package.uncertainty.from_residuals(residuals(curve, y), x).x

    def curve_fit(curve: Callable, y: np.ndarray, x0: np.ndarray) -> Any:
        return package.scipy.curve_fit(lambda t, *p: curve(np, t, *p), TIMES, y, x0)[0]

    if package.__name__ == "optimistix":
        bfgs, fitter = package.BFGS(1e-8, 1e-8), package.LevenbergMarquardt(1e-8, 1e-8)
        return {
            "BFGS": lambda c, y, x0: package.minimise(cost(c, y), bfgs, x0, throw=False).value,
            "LM": lambda c, y, x0: package.least_squares(residuals(c, y), fitter, x0).value,
        }
    return {
        "bfgs": lambda c, y, x0: package.bfgs.run(cost(c, y), x0).x,
        "lbfgsb": lambda c, y, x0: package.lbfgsb.run(cost(c, y), x0, bounds=(0, 10)).x,
        "least_squares": with_errors,
        "curve_fit": curve_fit,
    }


_PEERS = {"bfgs": "BFGS", "lbfgsb": "BFGS", "least_squares": "LM", "curve_fit": "LM"}


def _fitted(solver: Callable, model: Model, seed: int) -> tuple[float, bool]:
    """The seconds for one fit, and whether it is at least as close to the data as the truth."""
    clean = model.curve(np, TIMES, *model.truth)
    y = clean + NOISE * np.random.default_rng(seed).normal(size=TIMES.size)
    start = time.perf_counter()
    x = np.asarray(solver(model.curve, y, 1.2 * np.array(model.truth)))
    seconds = time.perf_counter() - start
    return seconds, bool(np.sum((model.curve(np, TIMES, *x) - y) ** 2) <= np.sum((clean - y) ** 2))


def _edits(package: Any, name: str) -> list:
    solver = _solvers(package)[name]
    return [_fitted(solver, model, 0) for model in MODELS]


def _refits(name: str) -> list[float]:
    """The median seconds for new data, now and before. The two releases take turns."""
    solvers = [_solvers(package)[name] for package in (jqn, released.load(_BEFORE))]
    times = [[_fitted(each, MODELS[0], seed)[0] for each in solvers] for seed in range(_REFITS)]
    return np.median(times[1:], axis=0).tolist()


def _long_solves() -> list[list[float]]:
    """For both releases, the seconds of the first call and of the fastest later one."""

    def f(x: jax.Array) -> jax.Array:
        return jnp.sum(1e11 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def seconds(package: Any) -> float:
        start, x0 = time.perf_counter(), np.array([-1.2, 1, -1.2, 1, -1.2])
        result = package.bfgs.run(f, x0, max_evals=_LONG_SOLVE, max_iter=_LONG_SOLVE)
        assert result.n_evals == _LONG_SOLVE
        return time.perf_counter() - start

    packages = jqn, released.load(_BEFORE)
    times = np.array([list(map(seconds, packages)) for _ in range(6)])
    return [times[0].tolist(), times[1:].min(axis=0).tolist()]


def _in_a_new_process(*arguments: str) -> Any:
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, *arguments]))


def scoreboard_rows() -> list:
    """It also records the table of seconds."""
    names = [*dict.fromkeys(_PEERS.values()), *_PEERS]
    seconds, solved = np.moveaxis([_in_a_new_process("edits", name) for name in names], -1, 0)
    sizes = [len(model.truth) for model in MODELS]
    is_new_size = np.diff(sizes, prepend=sizes[0]) != 0
    figures = {
        name: (own[0], np.median(own[1:]), own[is_new_size].mean(), own[1:].sum())
        for name, own in zip(names, seconds, strict=True)
    }
    rows = [
        [f"`{name}`" if name in _PEERS else f"optimistix {name}", *map(duration, figures[name]), k]
        for name, k in zip(names, solved.sum(axis=1).astype(int), strict=True)
    ]
    header = ["solver", "first answer", "median edit", "edit with a new size", "all 7 edits"]
    report.record("editing", report.markdown([*header, f"solved of {len(MODELS)}"], rows))

    def speeds(column: int) -> str:
        return listed(figures[peer][column] / figures[own][column] for own, peer in _PEERS.items())

    refits = [_in_a_new_process("refits", name) for name in _PEERS]
    solvers = "`bfgs`, `lbfgsb`, `least_squares` with errors, `curve_fit`"
    return [
        (f"an edited model, speed over optimistix: {solvers}", "3", speeds(1)),
        ("the first answer in a process, likewise", "0.5", speeds(0)),
        (f"new data, time over {_BEFORE}, likewise", "2", listed(a / b for a, b in refits)),
        (
            f"{_LONG_SOLVE:,} evaluations, time over {_BEFORE}: the first call, a later one",
            "1.3",
            listed(a / b for a, b in _in_a_new_process("long")),
        ),
    ]


def run() -> None:
    print(report.markdown(["plain calls", "target", "measured"], scoreboard_rows()))


def _measure(what: str, name: str = "") -> Any:
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0)  # XLA's own start-up is the same for all.
    if what == "edits":
        import optimistix

        return _edits(jqn if name in _PEERS else optimistix, name)
    return _refits(name) if what == "refits" else _long_solves()


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
