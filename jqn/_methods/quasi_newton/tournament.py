"""The entries of a vector in ascending order, one at a time, without sorting it.

Sorting the breakpoints would cost more than the rest of an iteration, and most paths pass only a
few. A tree of minima takes one pass to build, and a scan of one row a level to advance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where

_SCANNED_WHOLE = 256  # Up to here a tree would add to the compile time and save little.
_WIDEST_ROW = 32  # Scanning a wider row costs more than another level.


class Remaining(NamedTuple):
    """What changes as entries are taken. It is small, as a batch copies it in every pass."""

    taken: Array  # the index of the entry taken last
    value: Array  # its value
    minima: tuple[Array, ...]  # for each level, the least entry left in each row below it

    @property
    def least(self) -> Array:
        """The next value, or infinity if none is left."""
        return self.minima[-1][0]


class Tournament:
    def __init__(self, values: Array) -> None:
        self._size = n = values.size
        self._depth = 1 if n <= _SCANNED_WHOLE else math.ceil(math.log(n, _WIDEST_ROW))
        self._width = math.ceil(n ** (1 / self._depth))
        self._values = self._whole_rows(lax.stop_gradient(values))

    def _whole_rows(self, v: Array) -> Array:
        return jnp.pad(v, (0, -v.size % self._width), constant_values=jnp.inf)

    def _row(self, level: Array, row: Array) -> Array:
        return lax.dynamic_slice_in_dim(
            level, row * self._width, self._width, allow_negative_indices=False
        )

    def _left(self, row: Array, value: Array, index: Array) -> Array:
        """A row of the values, with infinity for those up to this one. Ties go by index."""
        values = self._row(self._values, row)
        indices = row * self._width + jnp.arange(self._width, dtype=jnp.int32)
        return where((values > value) | ((values == value) & (indices > index)), values, jnp.inf)

    def _winner(self, entries: Array, row: Array) -> Array:
        return row * self._width + jnp.argmin(entries).astype(jnp.int32)

    def start(self) -> Remaining:
        levels = [self._values]
        for _ in range(self._depth - 1):
            levels.append(self._whole_rows(levels[-1].reshape(-1, self._width).min(axis=1)))
        minima = (*levels[1:], levels[-1].min(keepdims=True))
        return Remaining(jnp.int32(-1), jnp.full((), -jnp.inf, self._values.dtype), minima)

    def take(self, remaining: Remaining) -> Remaining:
        """Take the least entry left."""
        rows = [jnp.int32(0)]  # the path to it, from the top
        for level in reversed(remaining.minima[:-1]):
            rows.append(self._winner(self._row(level, rows[-1]), rows[-1]))
        index = self._winner(self._left(rows[-1], remaining.value, remaining.taken), rows[-1])
        value, minima = remaining.least, []
        below = self._left(rows[-1], value, index)
        for k, level in enumerate(remaining.minima):
            minima.append(lax.dynamic_update_index_in_dim(level, below.min(), rows[-1 - k], 0))
            if k + 1 < self._depth:
                below = self._row(minima[-1], rows[-2 - k])
        return Remaining(jnp.minimum(index, self._size - 1), value, tuple(minima))
