"""Gradients by finite differences that stay within the bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

SCHEMES = ("2-point", "3-point", "cs")
# A small start tells the scale of a parameter, but a tiny one is more likely a stand-in for zero.
_LEAST_SIZE = 1e-4


def typical_sizes(x0: np.ndarray) -> np.ndarray:
    return np.where(x0 == 0, 1, np.clip(np.abs(x0), _LEAST_SIZE, 1))


@dataclasses.dataclass
class Differences:
    scheme: str
    absolute: Any  # SciPy's `eps`
    relative: Any  # SciPy's `finite_diff_rel_step`
    sizes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    may_refine: bool  # the user has asked for no scheme or step

    def _steps(self, x: np.ndarray, epsilon: float) -> np.ndarray:
        power = 1 / 3 if self.scheme == "3-point" else 1 / 2
        usual = epsilon**power * np.maximum(np.abs(x), self.sizes)
        given = self.absolute if self.relative is None else np.multiply(self.relative, x)
        return usual if given is None else np.where(x + given == x, usual, np.abs(given))

    def gradient(
        self, values_at: Callable[[list], list], x: np.ndarray, value: Any, epsilon: float
    ) -> np.ndarray:
        """`values_at` evaluates a list of points, with a relative rounding error of `epsilon`.

        For a vector `value` this is the Jacobian.
        """
        steps, above, below = self._steps(x, epsilon), self.upper - x, x - self.lower
        free, grad = np.flatnonzero(self.lower < self.upper), np.zeros((*np.shape(value), x.size))

        def changes(targets: np.ndarray) -> np.ndarray:
            points = [np.where(np.arange(x.size) == i, targets, x) for i in free]
            return (np.reshape(values_at(points), (len(free), *np.shape(value))) - value).T

        def slopes(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            targets = np.clip(x + offsets, self.lower, self.upper)
            return changes(targets) / (targets - x)[free], (targets - x)[free]

        if self.scheme == "cs":
            grad[..., free] = changes(x + 1j * steps).imag / steps[free]
            return grad
        reach = 2 if self.scheme == "3-point" else 1
        upward = (above >= reach * steps) | (above >= below)
        one_sided = np.where(
            upward, np.minimum(steps, above / reach), -np.minimum(steps, below / reach)
        )
        if self.scheme == "2-point":
            grad[..., free] = slopes(one_sided)[0]
            return grad
        central = np.minimum(above, below) >= steps
        first, a = slopes(np.where(central, steps, one_sided))
        second, b = slopes(np.where(central, -steps, 2 * one_sided))
        # The slope at `x` of the parabola through the three points.
        grad[..., free] = first + (first - second) * np.divide(a, b - a, 0 * a, where=a != b)
        return grad
