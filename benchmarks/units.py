"""Whether a success is true in any units: small functions, scaled, shifted and raised.

Each function is a sum of squares `φ(z)` of four parameters that are of order one. A solver sees
`weight·(φ(z) + constant)` as a function of `x = (z + shift)·unit`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import report
from benchmarks.counting import compile_quickly

METHODS = "bfgs", "lbfgs", "lbfgsb", "least_squares", "sqp"
_SEED = 20  # of the units. Tune on others.
_DRAWS = 60  # for each function
_FAR = 100.0  # The bounds of `lbfgsb` and the inequality of `sqp` are slack within this `|z|`.
# A point is a minimiser if `φ` is this near to its least value, or within so many roundings of `f`
# and of `x`. If those exceed the last number, the dtype cannot resolve the problem.
_NEAR, _ROUNDINGS, _UNRESOLVED = {"float64": 1e-6, "float32": 1e-3}, 30, 0.05


class Function(NamedTuple):
    residuals: Callable  # of the array module and `z`
    start: Any
    minimiser: Any


_T = np.linspace(0, 3, 10)
_MIXING = np.array([[1, 0.3, 0, 0], [-0.4, 1, 0.2, 0], [0, 0.5, 1, -0.3], [0.2, 0, 0.4, 1]])
_POWERS, _WAVE = np.vander(_T / 3, 4), np.sin(2 * _T)


def _valleys(power: int) -> Callable:
    return lambda xp, z: xp.concatenate([10 * (z[1::2] - z[::2] ** power), 1 - z[::2]])


def _wood(xp: Any, z: Any) -> Any:
    coupling = xp.stack([10**0.5 * (z[1] + z[3] - 2), (z[1] - z[3]) / 10**0.5])
    return xp.concatenate([_valleys(2)(xp, z), coupling])


def _singular(xp: Any, z: Any) -> Any:
    a, b, c, d = z
    return xp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _ridges(xp: Any, z: Any) -> Any:
    return xp.stack([z[0] - 1, z[1] - z[0], z[2] ** 2 - 1, z[3] ** 2 - 1])


def _symmetric(xp: Any, z: Any) -> Any:
    a, b, c, d = z
    return xp.stack([a + b - 2, (a - b) ** 2 - 4, c * d - 1, c - d])


def _fading(curve: Callable) -> Callable:
    return lambda xp, z: curve(xp, _MIXING.astype(z.dtype) @ (z - 1))


def _exact_fit(curve: Callable, start: list, truth: list) -> Function:
    def residuals(xp: Any, z: Any) -> Any:
        return curve(xp, _T.astype(z.dtype), *z) - curve(np, _T, *truth).astype(z.dtype)

    return Function(residuals, start, truth)


FUNCTIONS = {
    "parabolic valleys": Function(_valleys(2), [-1.2, 1, 0.5, -0.5], [1, 1, 1, 1]),
    "cubic valleys": Function(_valleys(3), [-1.2, 1, 0.3, 2], [1, 1, 1, 1]),
    "coupled valleys": Function(_wood, [-3, -1, -3, -1], [1, 1, 1, 1]),
    "singular": Function(_singular, [3, -1, 0, 1], [0, 0, 0, 0]),
    "ridges": Function(_ridges, [3, 2, 0, 0], [1, 1, 1, 1]),
    "symmetric": Function(_symmetric, [3, 3, 0, 0], [2, 0, 1, 1]),
    "exponentials": Function(lambda xp, z: xp.exp(z - 1) - 1, [2, -1, 0, 3], [1, 1, 1, 1]),
    "tanh": Function(_fading(lambda xp, u: xp.tanh(u)), [2, -1, 0, 3], [1, 1, 1, 1]),
    "wells": Function(_fading(lambda xp, u: u / xp.sqrt(1 + u**2)), [3, -1, 0, 4], [1, 1, 1, 1]),
    "decay": _exact_fit(
        lambda xp, t, a, k, c, d: a * xp.exp(-k * t) + c + d * xp.cos(3 * t),
        [1, 1, 0, 0],
        [3, 2, 1, 0.5],
    ),
    "peak": _exact_fit(
        lambda xp, t, a, m, w, c: a * xp.exp(-(((t - m) / w) ** 2)) + c,
        [1, 1.2, 1, 0],
        [3, 1.5, 0.6, 1],
    ),
    "cubic": Function(
        lambda xp, z: _POWERS.astype(z.dtype) @ z - _WAVE.astype(z.dtype),
        [0, 0, 0, 0],
        np.linalg.lstsq(_POWERS, _WAVE)[0],
    ),
}


class Cases(NamedTuple):
    """Each array has one row for each case."""

    function: Any  # its index
    weight: Any
    constant: Any
    unit: Any
    shift: Any
    x0: Any


def cases(functions: Sequence[Function], seed: int, draws: int) -> Cases:
    rng, n = np.random.default_rng(seed), len(functions[0].start)
    function = np.repeat(np.arange(len(functions)), draws)

    def for_parameters(usual: float, others: list[float]) -> np.ndarray:
        """A case changes no parameter, all alike, one, or each in its own way."""
        kind, drawn = (
            rng.integers(4, size=(function.size, 1)),
            rng.choice(others, (function.size, n)),
        )
        one = np.arange(n) == rng.integers(n, size=(function.size, 1))
        some = rng.random(drawn.shape) < 0.7
        is_changed = np.select([kind == 1, kind == 2, kind == 3], [True, one, some], False)
        return np.where(is_changed, np.where(kind == 1, drawn[:, :1], drawn), usual)

    unit, shift = for_parameters(1, [1e-6, 1e-3, 1e3, 1e6]), for_parameters(0, [30, 1e3, 1e6])
    return Cases(
        function=function,
        weight=rng.choice([1e-8, 1, 1e8], function.size),
        constant=rng.choice([0, 0, 1e2, 1e6], function.size),
        unit=unit,
        shift=shift,
        x0=(np.array([each.start for each in functions])[function] + shift) * unit,
    )


def _solve(method: str, functions: Sequence[Function], case: Cases) -> Any:
    """All functions share one program, so their residuals are padded with zeros."""
    rows = max(f.residuals(np, np.array(f.start, float)).size for f in functions)

    def padded(f: Function, z: jax.Array) -> jax.Array:
        found = f.residuals(jnp, z)
        return jnp.pad(found, (0, rows - found.size))

    def natural(x: jax.Array) -> jax.Array:
        return x / case.unit - case.shift

    def residuals(x: jax.Array) -> jax.Array:
        choices = [functools.partial(padded, f) for f in functions]
        return jax.lax.switch(case.function, choices, natural(x))

    if method == "least_squares":
        return jqn.least_squares.run(
            lambda x: case.weight**0.5 * jnp.append(residuals(x), case.constant**0.5), case.x0
        )
    options: dict = {
        "lbfgsb": {"bounds": ((case.shift - _FAR) * case.unit, (case.shift + _FAR) * case.unit)},
        "sqp": {"ineq": lambda x: _FAR**2 - jnp.sum(natural(x) ** 2)},
    }.get(method, {})
    return getattr(jqn, method).run(
        lambda x: case.weight * (jnp.sum(residuals(x) ** 2) + case.constant), case.x0, **options
    )


class Outcome(NamedTuple):
    """Each array has one entry for each case that the dtype resolves."""

    cases: Cases
    z: np.ndarray
    status: np.ndarray
    n_evals: np.ndarray
    success: np.ndarray
    is_minimiser: np.ndarray

    @property
    def true(self) -> float:
        return np.mean(self.success & self.is_minimiser)

    @property
    def false(self) -> float:
        return np.mean(self.success & ~self.is_minimiser)


def outcome(
    method: str,
    dtype: str,
    functions: Sequence[Function] = (*FUNCTIONS.values(),),
    seed: int = _SEED,
    draws: int = _DRAWS,
) -> Outcome:
    def excess(i: int, z: np.ndarray) -> float:
        f = functions[i]
        with np.errstate(all="ignore"):
            found, least = (
                np.sum(f.residuals(np, np.array(v, float)) ** 2) for v in (z, f.minimiser)
            )
        return found - least

    def tolerance(i: int, constant: float, shift: np.ndarray) -> float:
        rounding = _ROUNDINGS * np.finfo(dtype).eps
        moved = functions[i].minimiser + np.diag(rounding * shift)
        return _NEAR[dtype] + rounding * constant + sum(excess(i, z) for z in moved)

    drawn = cases(functions, seed, draws)
    tolerances = np.array(list(map(tolerance, drawn.function, drawn.constant, drawn.shift)))
    is_resolved = tolerances < _UNRESOLVED
    drawn = Cases(*(column[is_resolved] for column in drawn))

    def solve(case: Cases) -> tuple:
        result = _solve(method, functions, case)
        return result.x, result.status, result.n_evals, result.success

    with jax.enable_x64(dtype == "float64"):
        given = Cases(drawn.function, *(column.astype(dtype) for column in drawn[1:]))
        x, status, n_evals, success = jax.device_get(jax.lax.map(solve, given))
    z = x.astype(float) / given.unit - drawn.shift
    is_minimiser = np.array(list(map(excess, drawn.function, z))) <= tolerances[is_resolved]
    return Outcome(drawn, z, status, n_evals, success, is_minimiser)


def scoreboard_rows() -> list:
    rows = []
    for dtype, target in (("float64", "above 85%; below 3%"), ("float32", "false below 5%")):
        found = [outcome(method, dtype) for method in METHODS]
        true, false = min(each.true for each in found), max(each.false for each in found)
        name = f"any units, {dtype}, worst of {len(METHODS)} methods: true; false successes"
        rows.append((name, target, f"{true:.1%}; {false:.1%}"))
    return rows


def run() -> None:
    compile_quickly()
    rows = []
    for method in METHODS:
        found = [outcome(method, dtype) for dtype in _NEAR]
        shares = [f"{share:.1%}" for each in found for share in (each.true, each.false)]
        rows.append([f"`jqn.{method}`", *shares])
    header = [f"{dtype}: {kind}" for dtype in _NEAR for kind in ("true", "false")]
    report.table("units", ["solver", *header], rows)
