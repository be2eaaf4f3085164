"""Writing rows to one leaf of the output, which may lie on disk."""

from typing import Any

import jax
import numpy as np

from jqn._solve.chunks import casting, packing
from jqn._solve.chunks.blocks import Blocks
from jqn._solve.chunks.source import described, is_array


def _is_writable(leaf: Any) -> bool:
    """Whether `leaf` can be written to. NumPy, Zarr and h5py each have their own flag."""
    is_locked = not getattr(getattr(leaf, "flags", None), "writeable", True)
    is_locked |= getattr(leaf, "read_only", False) is True
    is_locked |= getattr(getattr(leaf, "file", None), "mode", None) == "r"
    return hasattr(leaf, "__setitem__") and not (is_locked or isinstance(leaf, jax.Array))


class Sink:
    """An array for results of this `shape` and `dtype`. Its rows are written in ascending order."""

    def __init__(self, name: str, array: Any, shape: tuple[int, ...], dtype: Any) -> None:
        if not is_array(array) or tuple(array.shape) != shape:
            raise ValueError(f"`{name}` must be an array of shape {shape}; got {described(array)}.")
        self._is_packed = packing.is_packed(array)
        if not np.can_cast(dtype, np.float64 if self._is_packed else array.dtype, "same_kind"):
            raise TypeError(f"`{name}` has the dtype {array.dtype}, which cannot hold {dtype}.")
        if not _is_writable(array):
            raise TypeError(f"`{name}` is read-only. Use NumPy, or open its file for writing.")
        self.name, self.array = name, array
        self.holds_any_result = not self._is_packed and np.can_cast(dtype, array.dtype, "safe")
        self.blocks: Blocks | None = None
        # The rows from `written` to `_taken` wait in `_buffer` for the rest of their block.
        self.written = self._taken = 0
        self._buffer: np.ndarray | None = None

    def checked(self, start: int, rows: np.ndarray) -> np.ndarray:
        """These rows as they are to be written, if the array can hold them."""
        if self.holds_any_result:
            return rows
        if self._is_packed:
            result, misfits = packing.prepared(self.array, rows)
        else:
            result, misfits = casting.cast(rows, self.array.dtype)
        if misfits is not None:
            raise ValueError(
                f"`{self.name}` has the {'packed ' * self._is_packed}dtype {self.array.dtype}, "
                f"which cannot hold the result {casting.first_misfit(rows, misfits, start)}. "
                f"Nothing was written. Give it the dtype {rows.dtype}."
            )
        return result

    def write(self, start: int, rows: np.ndarray) -> None:
        """Write `rows` from row `start` on, buffering those of an incomplete block.

        If this is interrupted, repeating the call completes it.
        """
        stop = start + len(rows)
        while self._taken < stop:
            rest = rows[self._taken - start :]
            # These are the bounds of the block in which the rows end.
            low, high = self.blocks.around(stop - 1) if self.blocks else (start, stop)
            complete = stop if high == stop else low
            if self._buffer is not None:
                self._add_to_buffer(self._buffer, rest)
            elif complete > self._taken:
                self.array[self._taken : complete] = rest[: complete - self._taken]
                self.written = self._taken = complete
            else:
                zeros: Any = np.ma.zeros if self._is_packed else np.zeros
                self._buffer = zeros((high - self._taken, *rows.shape[1:]), rows.dtype)

    def flush(self) -> None:
        if self._buffer is not None and self._taken > self.written:
            self.array[self.written : self._taken] = self._buffer[: self._taken - self.written]
        self.written, self._buffer = self._taken, None

    def _add_to_buffer(self, block: np.ndarray, rows: np.ndarray) -> None:
        filled = self._taken - self.written
        count = min(len(block) - filled, len(rows))
        block[filled : filled + count] = rows[:count]
        self._taken += count
        if filled + count == len(block):
            self.flush()
