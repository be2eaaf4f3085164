"""The data of `curve_fit`: checked, paired with the model's values, and weighted."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jqn._base.tree import is_traced
from jqn.scipy._shapes import broadcasts_to, long_axes
from jqn.scipy._solve import library_of


class Data(NamedTuple):
    x: Any  # If it is not an array, it is passed to the model unchanged.
    y: Any
    sigma: Any  # `None`, a scalar, a vector over the flattened `y`, or a covariance matrix
    # For traced data that are padded in place of gaps, a mask that is false on the padding.
    kept: Any = None

    @property
    def padding(self) -> Any:
        """The number of entries of `y` that are padding."""
        return 0 if self.kept is None else (~self.kept).sum(dtype=jnp.int32)

    def masked(self, v: Any) -> Any:
        """`v`, whose first axis follows the flattened `y`, with zeros for the padding."""
        return v if self.kept is None else jnp.where(_along_first_axis(self.kept, v), v, 0)


def as_array(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else np.asarray(value, float)


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray | jax.Array)


def is_column(value: Any) -> bool:
    return hasattr(value, "__array__") and np.ndim(value) == 1


def _along_first_axis(vector: Any, like: Any) -> Any:
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def _flat_sigma(sigma: Any, shape: tuple[int, ...]) -> Any:
    size = math.prod(shape)
    if sigma.size == 1:
        return sigma.reshape(())
    if long_axes(sigma.shape) in ((size,), long_axes(shape)):
        return sigma.ravel()
    if sigma.shape != (size, size):
        raise ValueError(
            f"`sigma` has incorrect shape {sigma.shape}, for `ydata` of shape {shape}. It must be "
            f"a scalar, one error for each datum, or a covariance of shape {(size, size)}."
        )
    return sigma


def checked(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> Data:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'`nan_policy` must be None, "raise" or "omit", got {nan_policy!r}.')
    xdata, ydata = as_array(xdata) if is_array(xdata) else xdata, as_array(ydata)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    data = Data(xdata, ydata, None if sigma is None else _flat_sigma(as_array(sigma), ydata.shape))
    arrays = {"xdata": xdata, "ydata": ydata} if is_array(xdata) else {"ydata": ydata}
    if is_traced(arrays):
        if nan_policy == "raise":
            raise ValueError(
                'jqn cannot honour `nan_policy="raise"` on traced data. Without it, a curve that '
                'holds NaN gives NaN; "omit" leaves those points out.'
            )
        return data
    if nan_policy == "raise" and is_column(xdata):
        arrays["xdata"] = as_array(xdata)
    check_finite = nan_policy is None if check_finite is None else check_finite
    for name, array in arrays.items():
        if check_finite and not np.isfinite(array).all():
            raise ValueError(f"`{name}` must not contain infs or NaNs; see `nan_policy`.")
        if nan_policy == "raise" and np.isnan(array).any():
            raise ValueError(f"The input contains nan values, in `{name}`.")
    return data


def paired(values: Any, shape: tuple[int, ...]) -> Any:
    """The model's `values`, in a shape that gives one residual for each datum of that `shape`.

    A scalar `ydata` stands for the same datum at every point, as in SciPy.
    """
    if isinstance(values, list | tuple):
        values = library_of(values).asarray(values)
    own = np.shape(values)
    if own == shape or not shape:
        return values
    if long_axes(own) == long_axes(shape):
        return library_of(values).asarray(values).reshape(shape)
    if not broadcasts_to(own, shape):
        raise ValueError(
            f"The model returns shape {own}, and `ydata` has shape {shape}. There must be one "
            "value for each datum."
        )
    return values


def whitening(sigma: Any) -> Callable:
    """A function that transforms residuals, along their first axis, to unit covariance."""
    if sigma is None:
        return lambda v: v
    if sigma.ndim < 2:
        if not is_traced(sigma) and np.any(sigma == 0):
            raise ValueError("`sigma` holds a zero, which would give its point an infinite weight.")
        return lambda v: v / _along_first_axis(sigma, v)
    try:
        factor = (jnp if is_traced(sigma) else np).linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error

    def whiten(v: Any) -> Any:
        if is_traced((factor, v)):
            return jax.scipy.linalg.solve_triangular(factor.astype(v.dtype), v, lower=True)
        return scipy.linalg.solve_triangular(factor, v, lower=True, check_finite=False)

    return whiten
