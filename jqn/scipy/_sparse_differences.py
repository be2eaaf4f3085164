"""A sparse Jacobian by finite differences, with two evaluations for each colour of its columns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jqn._interface.pattern_check import refuse_wrong_rows
from jqn._sparsity.colouring import Supervariables, colours_of
from jqn.scipy._differences import Scheme
from jqn.scipy._function import UserFunction
from jqn.scipy._trace import irregular_factors

_COMPLEX_STEP = 1e-20  # as a share of the parameter's size
# A pattern is checked at this relative distance from the start. It is wrong if a row misses by more
# than the second share of its terms, and by so many times the largest error of the differences.
_CHECK_DISTANCE, _LARGEST_MISS, _ERROR_MARGIN = 1e-2, 1e-3, 10


@dataclasses.dataclass
class ColouredPattern:
    pattern: scipy.sparse.csr_array

    @functools.cached_property
    def colours(self) -> np.ndarray:
        return colours_of(Supervariables.of(self.pattern))

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.pattern.shape[0]), np.diff(self.pattern.indptr))

    def seeds(self) -> list[np.ndarray]:
        return [self.colours == k for k in range(self.colours.max() + 1)]

    def entries(self, images: Any) -> np.ndarray:
        """From an image of each of the `seeds`."""
        return np.asarray(images)[self.colours[self.pattern.indices], self.rows]

    def matrix(self, entries: np.ndarray) -> scipy.sparse.csr_matrix:
        parts = entries, self.pattern.indices, self.pattern.indptr
        return scipy.sparse.csr_matrix(parts, self.pattern.shape, copy=True)


@dataclasses.dataclass
class SparseDifferences:
    function: UserFunction
    coloured: ColouredPattern
    scheme: Scheme
    box: list[np.ndarray]
    mapping: Callable
    # The least size of each parameter. One near zero takes that at which its effect is like the
    # other terms of its rows, or 1 if that is less.
    floors: Any = None

    def _values(self, points: list[np.ndarray]) -> np.ndarray:
        return np.array(self.function.values_at(points, self.mapping))

    def _steps(self, x: np.ndarray) -> np.ndarray:
        sizes = np.abs(x) if self.floors is None else np.maximum(np.abs(x), self.floors)
        share = (
            self.function.epsilon ** (1 / 3)
            if self.scheme.relative is None
            else self.scheme.relative
        )
        return (_COMPLEX_STEP if self.scheme.name == "cs" else share) * np.where(
            sizes > 0, sizes, 1
        )

    def entries(self, x: np.ndarray) -> np.ndarray:
        columns, found = self.coloured.pattern.indices, self._entries(x, self._steps(x))
        sizes = np.nan_to_num(np.abs(found), posinf=0)
        terms = np.bincount(self.coloured.rows, sizes * np.abs(x)[columns])[self.coloured.rows]
        weighted, squares = (np.bincount(columns, sizes * v, x.size) for v in (terms, sizes))
        with np.errstate(all="ignore"):
            self.floors = np.fmin(weighted / squares, 1)
        return found

    def _entries(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By the parabola through three points, which are on one side of `x` near a bound."""
        coloured, (lower, upper), columns = self.coloured, self.box, self.coloured.pattern.indices
        if self.scheme.name == "cs":
            images = self._values([x + 1j * steps * seed for seed in coloured.seeds()])
            return coloured.entries(images.imag) / steps[columns]
        is_central = (x - steps >= lower) & (x + steps <= upper)
        room = np.where(upper - x >= x - lower, upper - x, lower - x)
        near = np.where(is_central, steps, np.clip(room / 2, -steps, steps))
        ends = [np.clip(x + s, lower, upper) for s in (near, np.where(is_central, -near, 2 * near))]
        values = self.function(x).value

        def changes(end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            images = self._values([np.where(seed, end, x) for seed in coloured.seeds()])
            return coloured.entries(images - values), (end - x)[columns]

        (first, a), (second, b) = map(changes, ends)
        with np.errstate(all="ignore"):
            return np.where(a * b != 0, (first * b / a - second * a / b) / (b - a), 0)

    def check(self, x: np.ndarray) -> None:
        """Compare a difference along an irregular direction with what the pattern gives."""
        lower, upper = self.box
        away = _CHECK_DISTANCE * np.where(x == 0, 1, np.abs(x)) * irregular_factors(x.shape)
        x = np.where(x + away < upper, x + away, np.where(x - away > lower, x - away, x))
        matrix = self.coloured.matrix(self.entries(x))
        step = (
            self.function.epsilon ** (1 / 3)
            * np.maximum(np.abs(x), self.floors)
            * irregular_factors(x.shape)[::-1]
        )
        step = np.where((x - 2 * step >= lower) & (x + 2 * step <= upper), step, 0)
        values = self._values([x + k * step for k in (1, -1, 2, -2)])
        with np.errstate(all="ignore"):
            near, far = (values[0] - values[1]) / 2, (values[2] - values[3]) / 4
            terms = abs(matrix) @ np.abs(step) + np.abs(near)
            error = np.nan_to_num(np.abs(near - far) / terms).max()
            refuse_wrong_rows(
                np.abs(near - matrix @ step) > (_LARGEST_MISS + _ERROR_MARGIN * error) * terms
            )
