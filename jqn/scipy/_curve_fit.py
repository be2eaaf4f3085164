"""`curve_fit`, with SciPy's arguments."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jqn
from jqn._backend.numpy_copies import fresh_copies
from jqn._base.numerics import dot
from jqn._base.tree import is_traced
from jqn._calls.error_bars import covariance_at
from jqn._tables.table import is_table
from jqn.scipy._least_squares import Fit, converted, fit, least_squares, sides_of
from jqn.scipy._solve import as_start, library_of


def _first_guess(f: Callable, bounds: Any) -> Any:
    """Ones, or a point inside the bounds, for as many parameters as `f` names."""
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    n = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if n < 1:
        raise ValueError("Unable to determine number of fit parameters: pass `p0`.")
    library = library_of(bounds)
    lower, upper = (library.broadcast_to(side, (n,)) for side in sides_of(bounds))
    below, above = library.isfinite(lower), library.isfinite(upper)
    lower, upper = library.where(below, lower, 0), library.where(above, upper, 0)
    return library.select(
        [below & above, below, above], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
    )


def _as_data(value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value)
    return np.asarray(value, float)


def _cleaned(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> tuple:
    """The data as arrays, checked. An `xdata` that is no array reaches `f` as it is."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'`nan_policy` must be None, "raise" or "omit", got {nan_policy!r}.')
    is_array = isinstance(xdata, list | tuple | np.ndarray | jax.Array)
    xdata, ydata = _as_data(xdata) if is_array else xdata, _as_data(ydata)
    sigma = None if sigma is None else _as_data(sigma)
    if not (sigma is None or is_traced(sigma) or sigma.ndim == 2 or np.all(sigma != 0)):
        raise ValueError("`sigma` holds a zero, which would give its point an infinite weight.")
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    arrays = {"xdata": xdata, "ydata": ydata} if is_array else {"ydata": ydata}
    if is_traced(arrays):
        if nan_policy is not None:
            raise ValueError(
                "jqn cannot honour `nan_policy` on traced data: use an infinite `sigma`."
            )
        return xdata, ydata, sigma
    if nan_policy == "raise" and _is_column(xdata):
        arrays["xdata"] = _as_data(xdata)
    for name, array in arrays.items():
        if (nan_policy is None if check_finite is None else check_finite) and not np.isfinite(
            array
        ).all():
            raise ValueError(f"`{name}` must not contain infs or NaNs; see `nan_policy`.")
        if nan_policy == "raise" and np.isnan(array).any():
            raise ValueError(f"The input contains nan values, in `{name}`.")
    if nan_policy != "omit":
        return xdata, ydata, sigma
    if not (is_array or _is_column(xdata)):
        raise ValueError('`nan_policy="omit"` needs an `xdata` that is an array.')
    gaps = [np.isnan(v).reshape(-1, v.shape[-1]).any(axis=0) for v in (_as_data(xdata), ydata)]
    kept = ~(gaps[0] | gaps[1])
    if sigma is not None and sigma.size > 1:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    xdata = xdata[kept] if is_table(xdata) else _as_data(xdata)[..., kept]
    return xdata, ydata[..., kept], sigma


def _is_column(value: Any) -> bool:
    return hasattr(value, "__array__") and np.ndim(value) == 1


def _as_taken(f: Callable, xdata: Any, p0: Any) -> Any:
    """`xdata` as it is, like SciPy; but a column as an array, for an `f` that takes only that."""
    if isinstance(xdata, np.ndarray | jax.Array) or not _is_column(xdata):
        return xdata
    values = np.ones(len(p0)) if is_traced(p0) else np.array(p0, float).ravel()

    def error_from(given: Any) -> Exception | None:
        try:
            with jax.enable_x64(True), fresh_copies():
                f(given, *values)
        except Exception as error:
            return error
        return None

    error = error_from(xdata)
    # JAX refuses a Series with a `TypeError`. In a trace it takes one, which keeps its meaning.
    if error is None or (is_table(xdata) and isinstance(error, TypeError)):
        return xdata
    return xdata if error_from(np.asarray(xdata)) else _as_data(xdata)


def _residuals(f: Callable, ydata: Any, whiten: Callable, p: Any, xdata: Any) -> Any:
    misfit = f(xdata, *p) - ydata
    return whiten(library_of(misfit).ravel(misfit))


def _jacobian(jac: Callable, whiten: Callable, p: Any, xdata: Any) -> Any:
    matrix = jac(xdata, *p)
    return whiten(library_of(matrix).asarray(matrix))


def _whitening(sigma: Any, size: int) -> Callable:
    """What makes the errors independent and of size 1, along the first axis."""
    if sigma is None:
        return lambda v: v
    if sigma.size == 1 or sigma.shape == (size,):
        return lambda v: v / sigma.reshape(-1, *[1] * (v.ndim - 1))
    if sigma.shape != (size, size):
        raise ValueError(f"`sigma` has incorrect shape {sigma.shape}, for {size} points.")
    try:
        factor = (jnp if is_traced(sigma) else np).linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error

    def whiten(v: Any) -> Any:
        if is_traced((factor, v)):
            return jax.scipy.linalg.solve_triangular(factor.astype(v.dtype), v, lower=True)
        return scipy.linalg.solve_triangular(factor, v, lower=True, check_finite=False)

    return whiten


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """The further arguments of `least_squares`, from its own keywords or those of `leastsq`."""
    parameters = list(inspect.signature(least_squares).parameters.values())
    defaults = {p.name: p.default for p in parameters[5:]}
    if maxfev := given.pop("maxfev", 0):
        given["max_nfev"] = maxfev
    if epsfcn := given.pop("epsfcn", None):
        given["diff_step"] = epsfcn**0.5
    for name in given.keys() - (defaults.keys() - {"args", "kwargs"}):
        raise ValueError(f"jqn cannot honour `{name}` in `curve_fit`.")
    return defaults | given


def _covariance(found: Fit, absolute_sigma: bool) -> Any:
    """As in SciPy, it takes no account of bounds."""
    x, residuals = found.solved.result.x, found.residuals
    is_plain = residuals is not None and found.options["loss"] == "linear"
    if is_plain and found.solved.value is not None:
        point: Any = found.solved.result.state.point
        return covariance_at(point, np.size(found.solved.value), bool(absolute_sigma))
    if residuals is None or not is_plain:
        rows, jacobian = found.modified()
        # Equal residuals whose squares sum to twice the cost give SciPy's estimate of the variance.
        level = (2 * found.solved.result.fun / len(rows)) ** 0.5

        def residuals(z: jax.Array) -> jax.Array:
            return level + dot(jacobian, z - x)

    return jqn.uncertainty.from_residuals(residuals, x, absolute_sigma=absolute_sigma).covariance


def curve_fit(
    f: Callable,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple:
    """Fit `f(xdata, *params)` to `ydata` with SciPy's arguments, and return `popt, pcov`.

    `f` may be written in JAX or in NumPy; see `least_squares`, which takes `kwargs`. A fit that
    fails raises `RuntimeError`, or under `jit` and `vmap` gives NaN. The variance of a parameter
    that the data leave undetermined is infinite, with an `OptimizeWarning`.

    >>> popt, pcov = jqn.scipy.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2], [1.0, 3.1, 4.9])
    >>> popt.round(3).tolist()
    [1.05, 1.95]
    """
    xdata, ydata, sigma = _cleaned(xdata, ydata, sigma, check_finite, nan_policy)
    whiten = _whitening(sigma, ydata.size)
    p0 = _first_guess(f, bounds) if p0 is None else p0
    if method is None:
        sides = sides_of(bounds)
        method = "trf" if is_traced(sides) or any(np.isfinite(v).any() for v in sides) else "lm"
    residuals = functools.partial(_residuals, f, ydata, whiten)
    scheme = functools.partial(_jacobian, jac, whiten) if callable(jac) else jac or "2-point"
    options = _options(kwargs) | {"args": (_as_taken(f, xdata, as_start(p0)),)}
    found = fit(residuals, p0, scheme, bounds, method, **options)
    result = found.solved.result
    if not is_traced(result) and not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    with jax.enable_x64(found.solved.x64):
        popt, pcov = result.x, _covariance(found, absolute_sigma)
    if is_traced(result):
        popt, pcov = (jnp.where(result.success, v, jnp.nan) for v in (popt, pcov))
    else:
        popt, pcov = np.array(popt), np.array(pcov)
        if not np.isfinite(pcov).all():
            message = "Covariance of the parameters could not be estimated"
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=2)
    if not full_output:
        return popt, pcov
    whole = converted(found)
    return popt, pcov, {"nfev": whole.nfev, "fvec": whole.fun}, whole.get("message"), whole.status
