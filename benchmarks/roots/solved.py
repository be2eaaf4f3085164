"""True and false successes on square systems, beside SciPy, optimistix and `jqn.least_squares`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jqn
from benchmarks import report
from benchmarks.counting import compile_quickly
from benchmarks.cutest import systems as cutest
from benchmarks.roots.systems import SYSTEMS, starts

_SEED = 20  # of the moved starts. Tune on others.

Case = tuple[Callable, np.ndarray]  # a function that gives the value and the Jacobian, and a start


def _by_ask_and_tell(module: Any, evaluate: Callable, x0: np.ndarray, **options: Any) -> tuple:
    """The points are those of `run`, and one compiled solver serves all systems of one size."""
    solve = module.solver(None, **options)._told_solve(x0, 0.0)
    while not solve.counts().done:
        solve.tell_evaluation(*evaluate(np.asarray(solve.x)))
    result = solve.result()
    return result.x, result.success


def _by_scipy(evaluate: Callable, x0: np.ndarray) -> tuple:
    found = scipy.optimize.root(evaluate, x0, jac=True)
    return found.x, found.success


class _ByOptimistix:
    """The system is called back, so that the solver compiles once for each size."""

    def __init__(self) -> None:
        self._evaluate: Any = None
        self._solve = jax.jit(self._newton)

    def _newton(self, x0: jax.Array) -> tuple:
        import optimistix as optx

        def call(x: jax.Array) -> tuple:
            shapes = x, jax.ShapeDtypeStruct((x.size,) * 2, x.dtype)
            return jax.pure_callback(lambda x: self._evaluate(np.asarray(x)), shapes, x)

        F = jax.custom_jvp(lambda x: call(x)[0])
        F.defjvp(lambda x, dx: (lambda value, matrix: (value, matrix @ dx[0]))(*call(x[0])))
        solver = optx.Newton(1e-10, 1e-10)
        found = optx.root_find(lambda x, _: F(x), solver, x0, max_steps=1_000, throw=False)
        return found.value, found.result == optx.RESULTS.successful

    def __call__(self, evaluate: Callable, x0: np.ndarray) -> tuple:
        self._evaluate = evaluate
        return jax.block_until_ready(self._solve(x0))


_OURS = "`jqn.root`"
_SOLVERS: dict[str, Callable] = {
    _OURS: functools.partial(_by_ask_and_tell, jqn.root, method="newton"),
    '`jqn.root(method="hybrid")`': functools.partial(_by_ask_and_tell, jqn.root, method="hybrid"),
    "SciPy `hybr`": _by_scipy,
    "optimistix Newton": _ByOptimistix(),
    "`jqn.least_squares`": functools.partial(_by_ask_and_tell, jqn.least_squares),
}


def _is_root(evaluate: Callable, x: np.ndarray) -> bool:
    values, jacobian = evaluate(x)
    terms = np.nan_to_num(np.abs(jacobian), posinf=0) @ (np.abs(x) + 1e-3)
    return bool(np.all(np.abs(values) <= np.maximum(1e-7 * terms, 1e-14)))


def _published() -> list[Case]:
    def with_jacobian(F: Callable) -> Callable:
        both = jax.jit(lambda x: (F(x), jax.jacfwd(F)(x)))
        return lambda x: tuple(map(np.array, both(x)))

    pairs = [(with_jacobian(system.F), starts(system, _SEED)) for system in SYSTEMS.values()]
    return [(evaluate, x0) for evaluate, own in pairs for x0 in own]


def _from_cutest() -> list[Case]:
    def is_suitable(problem: cutest.System) -> bool:
        values = problem.evaluate(problem.x0)[0]
        return values.size == problem.x0.size and np.isfinite(values).all()

    problems = [p for p in cutest.load("equations") if not p.is_bounded and is_suitable(p)]
    return [(p.evaluate, p.x0) for p in sorted(problems, key=lambda p: p.x0.size)]


_SETS = {"Moré, Garbow and Hillstrom": _published, "CUTEst": _from_cutest}


def _counts(solver: Callable, cases: list[Case]) -> str:
    true = false = 0
    for evaluate, x0 in cases:
        with np.errstate(all="ignore"):
            x, success = solver(evaluate, x0)
            is_root = bool(success) and _is_root(evaluate, np.asarray(x))
        true, false = true + is_root, false + (bool(success) and not is_root)
    return f"{true}; {false}"


def scoreboard_rows() -> list:
    sets = {name: make() for name, make in _SETS.items()}
    return [
        (f"roots of {len(cases)} square systems, {name}: true; false", "none lost; 0", found)
        for name, cases in sets.items()
        for found in [_counts(_SOLVERS[_OURS], cases)]
    ]


def run() -> None:
    compile_quickly()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The callbacks call JAX.
    sets = {name: make() for name, make in _SETS.items()}
    rows = [
        [name, *(_counts(solver, cases) for cases in sets.values())]
        for name, solver in _SOLVERS.items()
    ]
    report.table("roots", ["solver", *(f"{k}, of {len(v)}" for k, v in sets.items())], rows)
