"""`nan_policy="omit"`: leave out the gaps, which are the points where `x` or `y` is NaN.

Concrete data are shortened. Traced data must keep their shape, so they are padded instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.numerics import epsilon
from jqn._base.tree import is_traced
from jqn._objective.tables.table import is_table
from jqn.scipy._data import Data, as_array, is_array, is_column, paired
from jqn.scipy._shapes import long_axes
from jqn.scipy._trace import AGREEMENT_POWER


def _axes_of_points(x: Any, y: Any) -> tuple[int, int]:
    """The axes of `x` and `y` that run over the points.

    As in SciPy these are the last axes, unless only the first can be meant, as in a column.
    """
    if x.ndim and y.ndim:
        y_axis = y.shape.index(y.size) if len(long_axes(y.shape)) == 1 else y.ndim - 1
        for x_axis in (x.ndim - 1, 0):
            if x.shape[x_axis] == y.shape[y_axis]:
                return x_axis, y_axis
    raise ValueError(
        f'`nan_policy="omit"` cannot pair the points of `xdata`, of shape {x.shape}, with those of '
        f"`ydata`, of shape {y.shape}. Their last axes must be of one length."
    )


def _has_nan(v: Any, axis: int, library: Any) -> Any:
    return library.isnan(v).any(axis=tuple(i for i in range(v.ndim) if i != axis))


def without_gaps(data: Data) -> Data:
    """The points where neither `x` nor `y` is NaN."""
    if not (is_array(data.x) or is_column(data.x)):
        raise ValueError('`nan_policy="omit"` needs an `xdata` that is an array.')
    x, y, sigma = as_array(data.x), data.y, data.sigma
    library: Any = jnp if is_traced((x, y)) else np
    if library is np and not (np.isnan(x).any() or np.isnan(y).any()):
        return data
    x_axis, y_axis = _axes_of_points(x, y)
    gaps = _has_nan(x, x_axis, library) | _has_nan(y, y_axis, library)
    if library is jnp:
        return _padded(Data(x, y, sigma), gaps, x_axis, y_axis)
    if gaps.all():
        raise ValueError('`nan_policy="omit"` leaves no data: every point holds a NaN.')
    points = np.flatnonzero(~gaps)
    x = data.x[~gaps] if is_table(data.x) else x.take(points, x_axis)
    entries = np.arange(y.size).reshape(y.shape).take(points, y_axis).ravel()
    return Data(x, y.take(points, y_axis), _sigma_at(sigma, entries))


def _sigma_at(sigma: Any, entries: Any) -> Any:
    if sigma is None or not sigma.ndim:
        return sigma
    sigma = jnp.asarray(sigma) if is_traced(entries) else sigma
    return sigma[entries] if sigma.ndim == 1 else sigma[entries][:, entries]


def _padded(data: Data, gaps: Array, x_axis: int, y_axis: int) -> Data:
    """Move the valid points to the front, in order, and repeat the last one to fill the length.

    The model then sees only points that SciPy would give it, so `x[0]`, `x[-1]` and running sums
    are the same as there. No NaN reaches it, since even a masked one would spoil derivatives.
    """
    places, count = jnp.arange(gaps.size, dtype=jnp.int32), (~gaps).sum(dtype=jnp.int32)
    points = jnp.argsort(gaps, stable=True)[jnp.clip(count - 1, 0, places)]
    # A curve with no points has none to repeat.
    x, y = (
        jnp.where(count > 0, jnp.take(v, points, axis), 1)
        for v, axis in ((data.x, x_axis), (data.y, y_axis))
    )
    entries = jnp.take(jnp.arange(y.size).reshape(y.shape), points, y_axis).ravel()
    kept = jnp.tile(places < count, y.size // gaps.size)
    sigma = _sigma_at(data.sigma, entries)
    if sigma is not None and sigma.ndim == 1:
        sigma = jnp.where(kept, sigma, 1)
    elif sigma is not None and sigma.ndim == 2:
        identity = jnp.eye(y.size, dtype=sigma.dtype)
        sigma = jnp.where(kept[:, None] & kept[None, :], sigma, identity)
    return Data(x=x, y=y, sigma=sigma, kept=kept)


def ignores_padding(f: Callable, data: Data, parameters: Array) -> Array:
    """Whether the padding leaves the model's values at the real points unchanged.

    It does not if `f` takes the mean of `x`, for example. The padding cannot be removed, so we
    compare with an evaluation that has more of it.
    """
    x, parameters = jax.lax.stop_gradient((data.x, parameters))
    x_axis, y_axis = _axes_of_points(x, data.y)
    length = x.shape[x_axis]
    points = np.minimum(np.arange(2 * length), length - 1)

    def values_at(x: Array) -> Array:
        shape = *data.y.shape[:y_axis], x.shape[x_axis], *data.y.shape[y_axis + 1 :]
        values = jnp.broadcast_to(paired(f(x, *parameters), shape), shape)
        return data.masked(jax.lax.slice_in_dim(values, 0, length, axis=y_axis).ravel())

    try:
        values, with_more = values_at(x), values_at(jnp.take(x, points, x_axis))
    except (TypeError, ValueError) as error:
        raise ValueError(
            '`nan_policy="omit"` needs a model that takes any number of points, and this one takes '
            f"only {length}. Pass all that it reads for each point through `xdata`."
        ) from error
    allowed = epsilon(values) ** AGREEMENT_POWER * jnp.abs(values).max()
    return data.kept.all() | jnp.all(jnp.abs(with_more - values) <= allowed)
