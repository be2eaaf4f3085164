"""`jqn.least_squares` beside SciPy, optimistix and NLSQ."""

import functools
import logging
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from benchmarks import nist, report, workloads
from benchmarks.cutest import systems
from benchmarks.timing import duration, race

_BUDGET = 5_000
_PEER_TOLERANCE = 1e-10


def _jqn(residuals: Callable, x0: Any) -> tuple:
    result = jqn.least_squares.run(residuals, x0)
    return result.x, result.success


def _optimistix(residuals: Callable, x0: Any, tolerance: float = _PEER_TOLERANCE) -> tuple:
    import optimistix as optx

    solver = optx.LevenbergMarquardt(tolerance, tolerance)
    found = optx.least_squares(
        lambda x, _: residuals(x), solver, x0, max_steps=_BUDGET, throw=False
    )
    return found.value, found.result == optx.RESULTS.successful


def _scipy(evaluate: Callable, x0: np.ndarray, tolerance: float = _PEER_TOLERANCE) -> tuple:
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), tolerance)
    try:
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                lambda x: evaluate(x)[0],
                x0,
                lambda x: evaluate(x)[1],
                max_nfev=_BUDGET,
                **tolerances,
            )
    except ValueError:  # It raises where a value is not finite.
        return x0, False
    return found.x, found.success


class _OnHost:
    """Any problem's residuals, padded with zeros, so that a solver compiles once for each size."""

    def __init__(self) -> None:
        self.evaluate: Any = None
        self.points: set[bytes] = set()
        self._programs: dict[Any, Callable] = {}

    def counted(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        self.points.add(np.asarray(x).tobytes())
        return tuple(map(np.array, self.evaluate(np.asarray(x))))

    def _residuals(self, rows: int, x: jax.Array) -> jax.Array:
        def padded(x: Any) -> tuple:
            return tuple(np.pad(v, [(0, rows - len(v)), (0, 0)][: v.ndim]) for v in self.counted(x))

        def call(x: jax.Array) -> tuple:
            shapes = (jax.ShapeDtypeStruct(s, x.dtype) for s in ((rows,), (rows, x.size)))
            return jax.pure_callback(padded, tuple(shapes), x)

        def with_tangent(primals: tuple, tangents: tuple) -> tuple:
            values, jacobian = call(*primals)
            return values, jacobian @ tangents[0]

        residuals = jax.custom_jvp(lambda x: call(x)[0])
        residuals.defjvp(with_tangent)
        return residuals(x)

    def solve(self, solver: Callable, evaluate: Callable, x0: np.ndarray) -> tuple:
        """The point, the reported success, and the number of points evaluated."""
        self.evaluate, self.points = evaluate, set()
        if solver is _scipy:
            return *solver(self.counted, x0), len(self.points)
        rows = 256 if len(evaluate(x0)[0]) <= 256 else 1_024
        fresh = jax.jit(functools.partial(solver, functools.partial(self._residuals, rows)))
        x, success = self._programs.setdefault((solver, rows), fresh)(x0)
        return np.asarray(x), bool(success), len(self.points)


_SOLVERS = {"jqn.least_squares": _jqn, "SciPy": _scipy, "optimistix": _optimistix}


def _digits(found: Any, certified: np.ndarray) -> float:
    return -np.log10(max(np.abs(found / certified - 1).max(), 1e-16))


def _typical(counts: Any) -> str:
    return f"{np.exp(np.log(counts).mean()):.0f}"


def certified_runs(solvers: list[str]) -> np.ndarray:
    """For each solver and start: whether it has six digits with success, and its evaluations."""
    host, runs = _OnHost(), {name: [] for name in solvers}
    for fit in nist.load():
        evaluate = jax.jit(lambda b, f=fit.residuals: (f(b), jax.jacfwd(f)(b)))
        for name in solvers:
            for x0 in fit.starts:
                x, success, count = host.solve(_SOLVERS[name], evaluate, x0)
                runs[name].append((success and _digits(x, fit.certified) >= 6, count))
    return np.array(list(runs.values()))


def certified() -> None:
    runs = zip(_SOLVERS, certified_runs(list(_SOLVERS)), strict=True)
    rows = [[name, done[:, 0].sum(), _typical(done[:, 1])] for name, done in runs]
    report.table("nist", ["solver", "of 54, to six digits with success", "evaluations"], rows)
    errors = []
    for fit in nist.load():
        found = jqn.uncertainty.from_residuals(fit.residuals, fit.certified)
        errors.append((_digits(found.stderr, fit.deviations), fit.name))
    missed = ", ".join(name for digits, name in errors if digits < 3) or "none"
    matched = sum(digits >= 3 for digits, _ in errors)
    report.table("nist-errors", ["of 27, to three digits", "missed"], [[matched, missed]])


def equation_runs(solvers: list[str], problems: list[systems.System]) -> np.ndarray:
    """For each solver and problem: solved, reported success, false success, and evaluations."""
    host, runs = _OnHost(), {name: [] for name in solvers}
    for problem in problems:

        def cost(x: np.ndarray, problem: systems.System = problem) -> float:
            return np.nan_to_num(np.sum(problem.evaluate(x)[0] ** 2) / 2, nan=np.inf)

        def is_above(value: float, least: float, start: float = cost(problem.x0)) -> bool:
            return value - least > 1e-6 * least + 1e-12 * min(start, 1)

        if problem.is_bounded or not np.isfinite(cost(problem.x0)):
            continue
        ends = {name: host.solve(_SOLVERS[name], problem.evaluate, problem.x0) for name in solvers}
        best = min(cost(x) for x, _, _ in ends.values())
        for name, (x, success, count) in ends.items():
            false = success and is_above(cost(x), cost(_scipy(problem.evaluate, x, 1e-15)[0]))
            runs[name].append((not is_above(cost(x), best), success, false, count))
            if name in next(iter(_SOLVERS)) and (false or not (success and runs[name][-1][0])):
                print(problem.name, runs[name][-1], f"{cost(x):.8g} against {best:.8g}", flush=True)
    return np.array(list(runs.values()))


def equations() -> None:
    table = equation_runs(list(_SOLVERS), systems.load("equations"))
    common = table[..., 0].all(axis=0)
    rows = [
        [name, t[:, 0].sum(), t[:, 2].sum(), (t[:, 0] > t[:, 1]).sum(), _typical(t[common, 3])]
        for name, t in zip(_SOLVERS, table, strict=True)
    ]
    solved = f"solved of {table.shape[1]}"
    header = ["solver", solved, "false successes", "false failures", "evaluations"]
    report.table("equations", header, rows)


def batch() -> None:
    work = workloads.peaks()

    def each(solve: Callable) -> Callable:
        return jax.vmap(lambda x0, y: solve(lambda p: workloads.peak_residuals(p, y), x0)[0])

    solvers = {
        "jqn.least_squares": each(_jqn),
        "jqn.bfgs": jax.vmap(lambda x0, y: jqn.bfgs.run(work.f, x0, (y,)).x),
        "optimistix": each(functools.partial(_optimistix, tolerance=1e-8)),
    }
    timed, rows = race(solvers, work.x0, *work.args, rounds=8), []
    for name, t in timed.items():
        solved = np.abs(jax.vmap(jax.grad(work.f))(t.output, *work.args)).max(axis=1) <= 1e-6
        ratio = t.seconds / timed["jqn.least_squares"].seconds
        cells = duration(t.seconds), f"{ratio:.1f}×", f"{100 * solved.mean():.1f}%"
        rows.append([name, *cells, f"{t.compile_seconds:.1f} s"])
    header = ["solver", "time", "over jqn's", "solved", "compile"]
    report.table(report.for_this_jax("fit-batch"), header, rows)


def large() -> None:
    """A million points on a decay and two peaks."""

    def model(t: Any, a: Any, k: Any, *peaks: Any, xp: Any = jnp) -> Any:
        shapes = (h * xp.exp(-(((t - c) / w) ** 2)) for h, c, w in (peaks[:3], peaks[3:]))
        return a * xp.exp(-k * t) + sum(shapes)

    on_host = functools.partial(model, xp=np)
    t, truth = np.linspace(0, 10, 10**6), np.array([3, 0.4, 2, 3, 0.7, 1.5, 6.5, 1.1])
    y = on_host(t, *truth) + 0.1 * np.random.default_rng(0).normal(size=t.size)
    p0 = truth * np.resize([1.2, 0.9], 8)
    solvers = {
        "jqn.scipy.curve_fit": lambda: jqn.scipy.curve_fit(model, t, y, p0),
        "SciPy": lambda: scipy.optimize.curve_fit(on_host, t, y, p0),
    }
    try:
        import nlsq

        def named(t: Any, a: Any, k: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> Any:
            return model(t, a, k, b, c, d, e, f, g)

        logging.disable(logging.WARNING)
        fitter = nlsq.CurveFit()
        solvers["NLSQ"] = lambda: fitter.curve_fit(named, t, y, p0)
    except ImportError:
        print("NLSQ needs Python 3.12 or later, and is left out.")
    seconds, costs = {name: [] for name in solvers}, {}
    for name, solve in list(solvers.items()) * 4:
        start = time.perf_counter()
        found, _ = solve()
        seconds[name].append(time.perf_counter() - start)
        costs[name] = np.sum((on_host(t, *np.asarray(found)) - y) ** 2)
    ours, least = min(seconds["jqn.scipy.curve_fit"]), min(costs.values())
    rows = [
        [
            name,
            duration(min(s)),
            f"{min(s) / ours:.1f}×",
            duration(s[0]),
            f"{costs[name] / least - 1:.0e}",
        ]
        for name, s in seconds.items()
    ]
    header = ["solver", "time", "over jqn's", "first call", "excess in the sum of squares"]
    report.table("fit-large", header, rows)
