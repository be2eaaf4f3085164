"""Writing floats to a netCDF4 variable that stores `(value - add_offset) / scale_factor`."""

import sys
from typing import Any

import numpy as np

from jqn._solve.chunks import casting


def is_packed(array: Any) -> bool:
    """Whether netCDF4 will scale what is written. `set_auto_scale(False)` turns that off."""
    if not hasattr(array, "set_auto_scale") or not array.scale:
        return False
    return hasattr(array, "scale_factor") or hasattr(array, "add_offset")


def _marks_of_missing(variable: Any) -> list[Any]:
    """The stored integers that are read as missing. A byte has none by default."""
    dtype = np.dtype(variable.dtype)
    default = sys.modules["netCDF4"].default_fillvals[dtype.str[1:]] if dtype.itemsize > 1 else None
    marks = getattr(variable, "_FillValue", default), getattr(variable, "missing_value", None)
    return [mark for mark in marks if mark is not None]


def prepared(variable: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """What to assign, and a mask of the values that would not be read back, or `None`.

    netCDF4 itself wraps what is out of range, and stores an arbitrary integer for NaN.
    """
    offset, dtype = getattr(variable, "add_offset", 0), np.dtype(variable.dtype)
    with np.errstate(all="ignore"):
        stored = (values - offset) / getattr(variable, "scale_factor", 1)
    if dtype.kind == "f":
        return values, casting.cast(stored, dtype)[1]
    if getattr(variable, "_Unsigned", None) in ("true", "True"):
        dtype = np.dtype(f"u{dtype.itemsize}")

    def as_read(attribute: Any) -> np.ndarray:
        return np.asarray(attribute).astype(dtype)

    limits = np.iinfo(dtype)
    ends = getattr(variable, "valid_min", limits.min), getattr(variable, "valid_max", limits.max)
    low, high = map(as_read, getattr(variable, "valid_range", ends))
    stored, missing = np.around(stored).astype(np.float64), np.isnan(values)
    misfits = (stored < low) | (stored > high)
    marks = _marks_of_missing(variable)
    for mark in marks:
        misfits |= np.isin(stored, as_read(mark))
    if not marks:
        misfits |= missing
    elif missing.any():
        # netCDF4 casts the masked entries and the array's fill value too, so both must fit.
        filled = np.where(missing, offset, values).astype(values.dtype)
        values = np.ma.array(filled, mask=missing, fill_value=0)
    return values, misfits if misfits.any() else None
