"""Record the status, the counts and the answer of every method, dtype and driver.

The programs are compiled without optimisation, so that equal arithmetic gives equal bits.
"""

import argparse
import itertools
import multiprocessing
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jqn
from benchmarks.behaviour import problems

_MAX_ITER = 300
_FIELDS = "status", "n_iter", "n_evals", "x"
_BOUNDS = {"bounds": (-0.1, 30.0)}
_CONSTRAINED = {
    "eq": lambda x, data: problems.constraints(x, data)[:1],
    "ineq": lambda x, data: problems.constraints(x, data)[1:],
}
_METHODS: dict[str, dict[str, Any]] = {
    "sqp": _CONSTRAINED,
    "least_squares": {},
    **dict.fromkeys("bfgs lbfgs dfp broyden ssbroyden sr1 newton nonsmooth".split(), {}),
    "lbfgsb": _BOUNDS,
    "owlqn": {"l1": 0.01},
}
# These run under one driver only.
_VARIANTS: dict[str, dict[str, Any]] = {
    "sqp with bounds and tolerances": _CONSTRAINED | _BOUNDS | {"ctol": 1e-5, "gtol": 1e-4},
    "least_squares with bounds": _BOUNDS | {"loss": "soft_l1"},
    "bfgs in Cholesky form": {"form": "cholesky"},
    "bfgs with tolerances": {"gtol": 1e-6, "xtol": 1e-7, "ftol": 1e-10, "max_evals": 60},
    "bfgs from the Hessian": {"hess_inv0": "exact", "line_search": jqn.linesearch.hager_zhang()},
    "bfgs with a wrong gradient": {"value_and_grad": True},
    "lbfgs with fixed steps": {"line_search": jqn.linesearch.fixed(0.1)},
    "nonsmooth with limited memory": {"history": 5},
}


def _with_wrong_gradient(x: Any, data: Any) -> tuple:
    value, grad = jax.value_and_grad(problems.objective)(x, data)
    return value, grad + 0.01 * data.constraint.astype(x.dtype)


def _method_and_problem(name: str) -> tuple[Any, Callable, dict[str, Any]]:
    method, options = getattr(jqn, name.split()[0]), (_METHODS | _VARIANTS)[name]
    f = problems.residuals if method is jqn.least_squares else problems.objective
    f = _with_wrong_gradient if "value_and_grad" in options else f
    return method, f, options | {"max_iter": _MAX_ITER}


def _by_run(name: str, x0: Any, data: Any, **more: Any) -> Any:
    method, f, options = _method_and_problem(name)
    return method.run(f, x0, (data,), **options, **more)


def _by_steps(name: str, x0: Any, data: Any) -> Any:
    method, f, options = _method_and_problem(name)
    bound = {k: (lambda x, g=v: g(x, data)) if callable(v) else v for k, v in options.items()}
    solver = method.solver(lambda x: f(x, data), **bound)
    state = solver.init(x0)
    return lax.while_loop(lambda s: ~s.done, lambda s: solver.step(s, s.x)[0], state)


def _by_ask_and_tell(name: str, x0: Any, data: Any) -> Any:
    method, f, options = _method_and_problem(name)
    solver = method.solver(None, **options | ({"eq": 1, "ineq": 2} if method is jqn.sqp else {}))

    def values(x: Any) -> Any:
        if method is jqn.sqp:
            return jnp.append(f(x, data), problems.constraints(x, data))
        return f(x, data)

    def advance(solve: Any) -> Any:
        x = solver.ask(solve)
        return solver.tell(solve, values(x), jax.jacfwd(values)(x))

    return solver.result(lax.while_loop(lambda solve: ~solve.done, advance, solver.start(x0)))


def _outcomes(name: str, driver: str, dtype: str) -> np.ndarray:
    """A row for each problem, which holds the `_FIELDS` end to end."""

    def row(solve: Callable, **more: Any) -> Callable:
        def call(problem: tuple) -> Any:
            result = solve(name, *problem, **more)
            return jnp.hstack([getattr(result, field).astype(float) for field in _FIELDS])

        return call

    batch = problems.drawn(dtype)
    if driver == "plain":
        rows = (jax.tree.map(lambda v, i=i: v[i], batch) for i in range(len(batch[0])))
        return np.array(list(map(row(_by_run), rows)))
    if driver in ("queue", "pool"):
        lanes = "auto" if driver == "queue" else 16
        return np.asarray(jax.jit(jax.vmap(row(_by_run, lanes=lanes)))(batch))
    solve = _by_steps if driver == "step" else _by_ask_and_tell
    return np.asarray(lax.map(row(solve), batch))


def _configure() -> None:
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if jax.__version_info__[:2] == (0, 10):  # Later releases refuse it.
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = flags
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)


def _cases(words: list[str]) -> list[tuple[str, str, str]]:
    drivers, dtypes = ("queue", "pool", "plain", "step", "ask"), ("float64", "float32")
    cases = [*itertools.product(_METHODS, drivers, dtypes)]
    cases += itertools.product(_VARIANTS, ["queue"], dtypes)
    cases = [case for case in cases if case[:2] != ("newton", "ask")]
    return [case for case in cases if set(words) <= set(" ".join(case).split())]


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.behaviour", description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path, help="the record, an .npz file")
    parser.add_argument("words", nargs="*", help="only this method, driver or dtype")
    options = parser.parse_args()
    cases, context = _cases(options.words), multiprocessing.get_context("spawn")
    # A process that holds thousands of compiled programs runs out of memory mappings.
    with context.Pool(initializer=_configure, maxtasksperchild=20) as pool:
        outcomes = pool.starmap(_outcomes, cases, chunksize=1)
        found = dict(zip(map(", ".join, cases), outcomes, strict=True))
    if options.action == "record":
        np.savez_compressed(options.file, **found)
        return 0
    changed = 0
    with np.load(options.file) as record:
        for case, new in found.items():
            differs = (new != record[case]) & ~(np.isnan(new) & np.isnan(record[case]))
            if differs.any():
                counts = differs[:, 0].sum(), differs[:, 1:3].any(1).sum(), differs.any(1).sum()
                print("{}: {} statuses, {} counts and {} rows differ".format(case, *counts))
            changed += differs.any(1).sum()
    print(f"{changed} of {sum(map(len, found.values()))} solves differ in any bit.")
    return int(changed > 0)
