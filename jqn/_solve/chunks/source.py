"""Reading the rows of a mapped array, which may lie on disk."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._objective.tables.table import is_table, numbers_in
from jqn._solve.chunks import casting
from jqn._solve.chunks.blocks import Blocks


def is_array(leaf: Any) -> bool:
    return all(hasattr(leaf, name) for name in ("shape", "dtype", "__getitem__"))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def entries_of(table: Any) -> np.ndarray:
    """The entries of a pandas object, with NaN for missing ones. Large integers stay integers."""
    values = table.to_numpy()
    numbers = numbers_in(table) if values.dtype == object else None
    return values if numbers is None else numbers


def described(leaf: Any) -> str:
    return f"one of shape {tuple(leaf.shape)}" if is_array(leaf) else f"a {type(leaf).__name__}"


class Source:
    """A mapped leaf. Its rows are read in ascending order."""

    def __init__(self, name: str, leaf: Any) -> None:
        self.name, self.given = name, leaf
        self._key_kind = jax.random.key_impl(leaf) if is_key(leaf) else None
        leaf = entries_of(leaf) if is_table(leaf) else leaf
        if not is_array(leaf) or not len(leaf.shape):
            raise TypeError(
                f"`{name}` is mapped, so it needs a shape, a dtype and a first axis; got "
                f"{described(leaf)}. Make it an array, or give it `None` in `in_axes`."
            )
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        # Slicing a JAX array dispatches a program, and on a CPU this view copies nothing.
        self.array = np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
        self.size = self.array.shape[0]
        self.blocks: Blocks | None = None
        self._buffer, self._buffer_start = np.empty(0), 0

    @functools.cached_property
    def row(self) -> jax.ShapeDtypeStruct:
        """The shape and the working dtype of one row.

        The dtype is taken from a slice, since a packed array declares integers but returns floats.
        """
        dtype = self._rows(0, min(self.size, 1)).dtype
        if not casting.is_numeric(dtype):
            raise TypeError(f"`{self.name}` must hold numbers, got the dtype {dtype}.")
        return jax.ShapeDtypeStruct(self.array.shape[1:], casting.working_dtype(dtype))

    def read(self, start: int, stop: int, length: int) -> np.ndarray:
        """These rows, with the last one repeated to make up the `length`."""
        given = self._rows(start, stop)
        if np.ma.is_masked(given):
            raise TypeError(f"`{self.name}` has masked entries, which JAX ignores. Fill them.")
        given = np.asarray(given)
        rows, misfits = casting.cast(given, self.row.dtype)
        if misfits is not None:
            value = casting.first_misfit(given, misfits, start)
            raise casting.beyond_working_dtype(self.name, value, self.row.dtype)
        if len(rows) == length:
            return rows
        return np.concatenate([rows, np.repeat(rows[-1:], length - len(rows), axis=0)])

    def as_given(self, row: Any) -> Any:
        return row if self._key_kind is None else jax.random.wrap_key_data(row, impl=self._key_kind)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        if self.blocks is None:
            return self._slice(start, stop)
        parts = []
        while start < stop:
            if start >= self._buffer_start + len(self._buffer):
                self._buffer = np.empty(0)  # The old block is freed before the next is read.
                self._buffer = self._slice(start, self.blocks.around(stop - 1)[1])
                self._buffer_start = start
            # A view would keep the whole block alive for as long as a worker needs these rows.
            parts.append(
                self._buffer[start - self._buffer_start : stop - self._buffer_start].copy()
            )
            start += len(parts[-1])
        join = np.ma.concatenate if any(map(np.ma.is_masked, parts)) else np.concatenate
        return parts[0] if len(parts) == 1 else join(parts)

    def _slice(self, start: int, stop: int) -> np.ndarray:
        rows: Any = self.array[start:stop]
        if hasattr(rows, "__dask_graph__"):  # Its conversion to NumPy would drop a mask.
            rows = rows.compute()
        rows = rows if np.ma.is_masked(rows) else np.asarray(rows)
        if rows.shape != (stop - start, *self.array.shape[1:]):
            raise ValueError(
                f"`{self.name}` has the shape {tuple(self.array.shape)}, but its slice "
                f"[{start}:{stop}] has the shape {rows.shape}."
            )
        return rows
