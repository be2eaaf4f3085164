"""Casts that report the values which they would wrap, truncate or overflow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_numeric(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_


def working_dtype(dtype: Any) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.dtype(dtype).newbyteorder("=")))


def cast(values: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """`values` in `dtype`, and a mask of those that do not fit, or `None` if all do.

    A float may be rounded to another float. Any other value must stay exactly what it is.
    """
    with np.errstate(all="ignore"):
        result = np.asarray(values, dtype, order="C")
    if np.can_cast(values.dtype, dtype, "safe"):
        return result, None
    if jnp.issubdtype(values.dtype, jnp.inexact) and jnp.issubdtype(dtype, jnp.inexact):
        misfits = ~np.isfinite(result)
        if misfits.any():
            misfits &= np.isfinite(values)
    else:
        misfits = result != values
    return result, misfits if misfits.any() else None


def first_misfit(values: np.ndarray, misfits: np.ndarray, start: int) -> str:
    """Describe the first value that does not fit, for an error. `values` begin at row `start`."""
    index = np.unravel_index(misfits.argmax(), misfits.shape)
    return f"{values[index]!s} in row {start + index[0]:,}"


def beyond_working_dtype(name: str, value: str, dtype: Any) -> ValueError:
    return ValueError(
        f"`{name}` holds {value}, which does not fit {dtype}, the dtype in which JAX would compute "
        "with it. Shift or scale the data, or set `jax_enable_x64`."
    )
