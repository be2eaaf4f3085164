"""Whether a reported success is true, and how many evaluations it costs."""

import collections
import sys
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jqn
from benchmarks import everyday
from benchmarks.cutest import problems
from benchmarks.cutest.problems import Meter, Problem

_SEED = 20  # of the moved starts. Tune on others.
# A point passes if SciPy lowers f by at most the first number, relative to max(1, |f|), or moves no
# parameter by more than the second, relative to its size.
_SLACK = {np.dtype(float): (1e-8, 1e-6), np.dtype(np.float32): (1e-3, 1e-3)}


def is_minimiser(evaluate: Any, x: np.ndarray) -> bool:
    """Whether SciPy, in float64 and within a tenth of each parameter's size, finds none better."""
    decrease, move = _SLACK[x.dtype]
    start = x.astype(float)
    sizes, value = np.where(start == 0, 1, np.abs(start)), evaluate(start)[0]
    if not np.isfinite(value):
        return False
    level, best = max(1, abs(value)), [value, np.zeros_like(start)]

    def relative(u: np.ndarray) -> tuple[float, np.ndarray]:
        found, grad = evaluate(start + sizes * u)
        if not np.isfinite(found + grad.sum()):
            return 1e100, np.zeros_like(u)
        if found < best[0]:
            best[:] = found, u.copy()
        return (found - value) / level, grad * sizes / level

    options = {"ftol": 0, "gtol": 1e-3 * decrease, "maxcor": 30, "maxfun": 1_000, "maxls": 50}
    for _ in range(2):  # A failed search may end the first run early.
        scipy.optimize.minimize(
            relative, best[1], jac=True, bounds=[(-0.1, 0.1)] * x.size, options=options
        )
    return value - best[0] <= decrease * level or np.abs(best[1]).max() <= move


def _success_counts(method: Any, solved: list[Problem], doubles: list[Problem]) -> str:
    meter, counts = Meter(), collections.Counter()
    f = meter.in_jax()
    for problem, double in zip(solved, doubles, strict=True):
        with jax.enable_x64(problem.x0.dtype == float):
            meter.reset(problem)
            result = jax.device_get(method.run(f, problem.start(_SEED), max_evals=problems.BUDGET))
        if result.success:
            right = is_minimiser(lambda x, p=double: p.measure(x)[:2], result.x)
            counts[right] += 1
            if not right:
                print(f"false success: {method.__name__}, {problem.name}", file=sys.stderr)
        else:
            print(f"{jqn.Status(int(result.status)).name}: {problem.name}", file=sys.stderr)
    return f"{counts[True]}; {counts[False]}"


def _loaded(group: str) -> list[Problem]:
    """The problems sorted by size, so that each size is compiled once."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The callbacks call JAX.
    return sorted(problems.load(group), key=lambda problem: problem.x0.size)


def double() -> list:
    loaded = _loaded("small")
    name = f"small CUTEst, moved starts, of {len(loaded)}: true; false successes of `bfgs`"
    return [(name, "119; 0", _success_counts(jqn.bfgs, loaded, loaded))]


def single() -> list:
    loaded = _loaded("float32"), _loaded("small")
    return [
        (f"the same in float32, `{name}`", target, _success_counts(getattr(jqn, name), *loaded))
        for name, target in (("bfgs", "102; 2"), ("lbfgs", "100; 2"))
    ]


def everyday_fits() -> list:
    found = everyday.compared([np.float64])
    return [
        (
            f"everyday fits, of {len(found.right)}: right; evaluations of {name} over SciPy's",
            f"20; {target}",
            f"{found.right[:, i].sum()}; {found.ratios[i]:.2f}",
        )
        for i, name, target in ((1, "`bfgs`", 1.2), (2, "`lbfgs`", 1.7))
    ]
