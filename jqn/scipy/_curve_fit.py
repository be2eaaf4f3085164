"""`curve_fit`, with SciPy's arguments."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jqn._base.tree import is_traced
from jqn._objective.function import VectorFunction
from jqn._objective.tables.table import is_table
from jqn._objective.tracing import Role
from jqn._uncertainty.error_bars import covariance_of, error_bars
from jqn._uncertainty.fit import checked_fit
from jqn._xla.numpy_copies import fresh_copies
from jqn.scipy._data import Data, as_array, checked, is_column, paired, whitening
from jqn.scipy._gaps import ignores_padding, without_gaps
from jqn.scipy._least_squares import (
    Fit,
    check_tolerances,
    converted,
    fit,
    least_squares,
    sides_of,
)
from jqn.scipy._shapes import as_jacobian, as_vector_if_one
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


def _as_taken(f: Callable, xdata: Any, p0: Any) -> Any:
    """`xdata` in the form in which `f` is given it.

    As in SciPy it is passed unchanged, but a column is converted if `f` accepts only an array.
    """
    if isinstance(xdata, np.ndarray | jax.Array) or not is_column(xdata):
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
    # JAX rejects a Series with a `TypeError`. During a trace jqn lets it through, with its pandas
    # semantics, so it need not be converted.
    if error is None or (is_table(xdata) and isinstance(error, TypeError)):
        return xdata
    return xdata if error_from(np.asarray(xdata)) else as_array(xdata)


def _residuals(f: Callable, data: Data, whiten: Callable, p: Any, xdata: Any) -> Any:
    misfit = paired(f(xdata, *p), data.y.shape) - data.y
    return whiten(data.masked(library_of(misfit).ravel(misfit)))


def _jacobian(
    jac: Callable, is_transposed: bool, data: Data, whiten: Callable, p: Any, xdata: Any
) -> Any:
    matrix = jac(xdata, *p)
    matrix = library_of(matrix).asarray(matrix)
    count = data.y.size if data.y.ndim else matrix.size // len(p)
    return whiten(data.masked(as_jacobian(matrix.T if is_transposed else matrix, count, len(p))))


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


def _check_for_minpack(options: dict[str, Any], data: Data, n: int) -> None:
    """Under "lm" SciPy calls `leastsq`, which raises `TypeError`."""
    check_tolerances(options, TypeError)
    if data.y.ndim and data.y.size < n:
        raise TypeError(
            f"The number of func parameters={n} must not exceed the number of data "
            f'points={data.y.size} with method="lm".'
        )


def _covariance(found: Fit, absolute_sigma: bool, padding: Any) -> Any:
    """The covariance as in SciPy, which ignores bounds and counts every datum and parameter."""
    result, residuals = found.solved.result, found.residuals

    def dof(count: int) -> Any:
        return np.int32(count - result.x.size) - padding

    if residuals is None or found.options["loss"] != "linear":
        values, jacobian = found.modified()
        # Equal residuals whose squares sum to twice the cost give SciPy's estimate of the variance.
        library = library_of(values)
        level = library.full(len(values), (2 * library.asarray(result.fun) / len(values)) ** 0.5)
        return covariance_of(level, jacobian, dof(len(values)), bool(absolute_sigma))
    # An eager compiled solve has left the QR factor of the Jacobian in its state.
    if found.solved.value is not None:
        point: Any = result.state.point
        count = np.size(found.solved.value)
        return covariance_of(point.projected, point.factor, dof(count), bool(absolute_sigma))
    role, count = Role("residuals", VectorFunction), jax.eval_shape(residuals, result.x).size
    with fresh_copies():
        fit = checked_fit(residuals, result.x, (), None, None, role)
        return error_bars(*fit, bool(absolute_sigma), dof(count)).covariance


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
    that the data leave undetermined is infinite, with an `OptimizeWarning`. Under `jit` and
    `vmap`, `nan_policy="omit"` leaves out the gaps of each curve.

    >>> popt, pcov = jqn.scipy.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2], [1.0, 3.1, 4.9])
    >>> popt.round(3).tolist()
    [1.05, 1.95]
    """
    data = checked(xdata, ydata, sigma, check_finite, nan_policy)
    if nan_policy == "omit" and not check_finite:
        data = without_gaps(data)
    whiten = whitening(data.sigma)
    p0 = as_vector_if_one(as_start(_first_guess(f, bounds) if p0 is None else p0))
    if method is None:
        sides = sides_of(bounds)
        method = "trf" if is_traced(sides) or any(np.isfinite(v).any() for v in sides) else "lm"
    is_transposed, options = bool(kwargs.pop("col_deriv", False)), _options(kwargs)
    if method == "lm":
        _check_for_minpack(options, data, p0.size)
    else:
        check_tolerances(options)
    residuals, scheme = functools.partial(_residuals, f, data, whiten), jac or "2-point"
    if callable(jac):
        scheme = functools.partial(_jacobian, jac, is_transposed, data, whiten)
    options["args"] = (_as_taken(f, data.x, p0),)
    found = fit(residuals, p0, scheme, bounds, method, **options)
    result = found.solved.result
    if not is_traced(result) and not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    with jax.enable_x64(found.solved.x64):
        popt, pcov = result.x, _covariance(found, absolute_sigma, data.padding)
    if is_traced(result):
        success = result.success
        if data.kept is not None:  # SciPy raises for a curve that is left with too few points.
            has_enough = data.y.size - data.padding >= (p0.size if method == "lm" else 1)
            success &= has_enough & ignores_padding(f, data, popt)
        popt, pcov = (jnp.where(success, v, jnp.nan) for v in (popt, pcov))
    else:
        popt, pcov = np.array(popt), np.array(pcov)
        if not np.isfinite(pcov).all():
            message = "Covariance of the parameters could not be estimated"
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=2)
    if not full_output:
        return popt, pcov
    whole = converted(found)
    return popt, pcov, {"nfev": whole.nfev, "fvec": whole.fun}, whole.get("message"), whole.status
