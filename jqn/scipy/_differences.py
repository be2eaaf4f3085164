"""Derivatives by finite differences that stay within the bounds.

Unless the user gives a step, one is selected for each parameter as described in `_steps.py`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jqn.scipy._function import UserFunction
from jqn.scipy._shapes import as_parameters
from jqn.scipy._steps import Probe, StepSelector

SCHEMES = ("2-point", "3-point", "cs")
# A parameter that has grown or shrunk by this factor has its step found again.
_CHANGE_OF_SCALE = 100.0
# A selected step remains valid within this many steps of the point where it was selected.
_NEARBY = 1e3
# A complex step is relative to the parameter, or to this size if the parameter is smaller.
_SMALLEST_SIZE = 1e-15
# The selection of a step evaluates the function at points that SciPy would not try. So these errors
# only mark that trial as not finite.
_OUT_OF_RANGE = ArithmeticError, ValueError, LookupError, AssertionError


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The finite-difference formula, and the steps that the user has asked for."""

    name: str
    absolute: Any  # SciPy's `eps`
    relative: Any  # SciPy's `finite_diff_rel_step`
    may_refine: bool  # The user chose no formula or step, so we may switch to central differences.

    @staticmethod
    def of(jac: Any, options: Mapping[str, Any], n: int) -> "Scheme":
        named = isinstance(jac, str) and jac in SCHEMES
        absolute = None if named else options.get("eps")
        relative = options.get("finite_diff_rel_step") if absolute is None else None
        may_refine = not named and absolute is relative is None
        absolute = as_parameters("eps", absolute, (n,))
        relative = as_parameters("finite_diff_rel_step", relative, (n,))
        return Scheme(
            name=jac if named else "2-point",
            absolute=absolute,
            relative=relative,
            may_refine=may_refine,
        )

    @property
    def finds_steps(self) -> bool:
        return self.absolute is self.relative is None and self.name != "cs"


class Differences:
    """The derivative of one function: the user's own if supplied, or else finite differences."""

    def __init__(
        self, function: UserFunction, scheme: Scheme, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self.function, self.scheme = function, scheme
        self.mapping: Callable = map
        self._shape, self._lower, self._upper = lower.shape, lower.ravel(), upper.ravel()
        self.fixed, self._free = lower == upper, np.flatnonzero(lower < upper).tolist()
        self._probes: dict[int, Probe] = {}
        self._probed_at = np.full(lower.size, np.nan)
        self._size_at_selection = self._terms = 0.0
        self.keep_steps()

    @property
    def noise(self) -> float:
        """The relative error of the derivatives under the best formula that may be used."""
        if self.function.supplies_derivative or self.scheme.name == "cs":
            return 0.0
        is_central = self.scheme.may_refine or self.scheme.name == "3-point"
        return self.function.epsilon ** (2 / 3 if is_central else 1 / 2)

    def keep_steps(self) -> None:
        """Keep the current steps, because the solver has accepted the point they were selected at.

        Steps that are selected at a rejected trial point are discarded by the next `_recall_steps`.
        """
        self._kept = dict(self._probes), self._probed_at.copy(), self._terms

    def _recall_steps(self) -> None:
        probes, probed_at, self._terms = self._kept
        self._probes, self._probed_at = dict(probes), probed_at.copy()

    def evaluate(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """The value, and the gradient or the Jacobian."""
        value, derivative = self.function(x)
        if derivative is not None:
            return value, derivative
        shape = self.function.derivative_shape(value, x)
        if not np.isfinite(value).all():
            return value, np.full(shape, np.nan)
        x, derivative = x.ravel(), np.zeros((*np.shape(value), x.size))
        if self.scheme.finds_steps:
            self._recall_steps()
            self._find_steps(x, value, [i for i in self._free if self._has_moved(i, x[i])])
        derivative[..., self._free] = self._partial_derivatives(x, value)
        self._terms = self.function.term_size(derivative, x)
        for i, probe in self._probes.items():
            if not probe.has_effect and derivative[..., i].any():
                self._probed_at[i] = np.nan
        return value, derivative.reshape(shape)

    def refine(self, x: np.ndarray) -> bool:
        """Switch to central differences with steps that suit `x`. Return whether that was done."""
        if not self.scheme.may_refine or self.function.supplies_derivative:
            return False
        self.scheme = dataclasses.replace(self.scheme, name="3-point", may_refine=False)
        self._reselect_steps(x, searches_far=False)
        return True

    def after_a_long_search(self, x: np.ndarray, value: float) -> None:
        """Improve the differences after a line search with many trials.

        If they are already central and the function has become much smaller, so has its rounding
        error, and shorter steps are selected.
        """
        if self.refine(x) or not self._probes:
            return
        if self.function.rounding_scale(value) * _CHANGE_OF_SCALE**2 < self._size_at_selection:
            self._reselect_steps(x, searches_far=False, is_due=True)

    def replace_inaccurate_steps(self, x: np.ndarray) -> bool:
        """Select the steps again at the final `x`. Return whether an inaccurate one was replaced.

        Only here are very long steps tried in a parameter that seems to have no effect. Earlier in
        the solve, it might still have gained an effect as the other parameters moved.
        """
        return self._reselect_steps(x, searches_far=True)

    def _reselect_steps(self, x: np.ndarray, searches_far: bool, is_due: bool = False) -> bool:
        """Select again the steps that are out of date at `x`, or all of them if `is_due`."""
        self._recall_steps()
        if not self._probes or not np.isfinite(value := self.function(x).value).all():
            return False
        x, probes, self._size_at_selection = x.ravel(), self._probes, np.abs(value).max()
        moved = any(not abs(x[i] - self._probed_at[i]) <= _NEARBY * probes[i].step for i in probes)
        due = [i for i in probes if is_due or moved or not probes[i].has_effect]
        improved = self._find_steps(x, value, due, searches_far)
        self.keep_steps()
        return improved

    def _has_moved(self, i: int, x: float) -> bool:
        """Whether parameter `i` has no valid step yet, or has changed scale since it got one."""
        before = abs(self._probed_at[i])
        if np.isnan(before):
            return True
        step = self._probes[i].step
        scale = max(before, step / self.function.epsilon ** (1 / 3))
        shrunk = abs(x) * _CHANGE_OF_SCALE < before and before * _CHANGE_OF_SCALE > step
        return shrunk or abs(x) > _CHANGE_OF_SCALE * scale

    def _find_steps(self, x: np.ndarray, value: Any, due: list, searches_far: bool = False) -> bool:
        usual, improved = self.function.epsilon ** (1 / 3), False
        for i in due:
            step = self._probes[i].step if i in self._probes else usual * (abs(x[i]) or 1)
            furthest = np.inf if searches_far else usual * max(abs(x[i]), 1)
            self._probes[i], was_inaccurate = self._selector(x, value, i).search(step, furthest)
            self._probed_at[i], improved = x[i], improved or was_inaccurate
        return improved

    def _selector(self, x: np.ndarray, value: Any, i: int) -> StepSelector:
        def changes(targets: np.ndarray) -> np.ndarray:
            inside = np.clip(targets, self._lower[i], self._upper[i])
            try:
                with np.errstate(all="ignore"):
                    return self._changes(x, value, [i] * len(targets), inside)
            except _OUT_OF_RANGE:
                return np.full(len(targets), np.nan)

        above, below = self._upper[i] - x[i], self._lower[i] - x[i]
        to_bound = above if above >= min(-below, abs(x[i]) or 1) else below
        return StepSelector(
            changes=changes,
            x=x[i],
            to_bound=to_bound,
            size=max(np.abs(value).max(), self._terms),
            epsilon=self.function.epsilon,
        )

    def _changes(self, x: np.ndarray, value: Any, entries: Any, targets: np.ndarray) -> np.ndarray:
        """The changes in the value when each of `entries` in turn is set to its target, as rows."""
        places, pairs = np.arange(x.size), zip(entries, targets, strict=True)
        points = (np.where(places == i, target, x).reshape(self._shape) for i, target in pairs)
        values = self.function.values_at(points, self.mapping)
        with np.errstate(invalid="ignore"):
            return np.reshape(values, (len(values), *np.shape(value))) - value

    def _steps(self, x: np.ndarray) -> np.ndarray:
        scheme, epsilon = self.scheme, self.function.epsilon
        if scheme.finds_steps:
            probes = [self._probes[i] for i in self._free]
            return np.array([p.step if scheme.name == "3-point" else p.forward for p in probes])
        if scheme.name == "cs":  # Nothing cancels, so no step is too short.
            usual = epsilon * np.maximum(np.abs(x), _SMALLEST_SIZE)
        else:
            usual = epsilon ** (1 / 3 if scheme.name == "3-point" else 1 / 2) * np.maximum(
                abs(x), 1
            )
        given = scheme.absolute if scheme.relative is None else np.multiply(scheme.relative, x)
        steps = usual if given is None else np.where(x + given == x, usual, np.abs(given))
        return steps[self._free]

    def _partial_derivatives(self, x: np.ndarray, value: Any) -> np.ndarray:
        """The partial derivatives in the free parameters, along the last axis."""
        steps, free = self._steps(x), self._free
        own, lower, upper = x[free], self._lower[free], self._upper[free]
        if self.scheme.name == "cs":
            return self._changes(x, value, free, own + 1j * steps).T.imag / steps

        def secants(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            targets = np.clip(own + offsets, lower, upper)
            return self._changes(x, value, free, targets).T / (targets - own), targets - own

        above, below, reach = upper - own, own - lower, 2 if self.scheme.name == "3-point" else 1
        upward = (above >= reach * steps) | (above >= below)
        one_sided = np.where(
            upward, np.minimum(steps, above / reach), -np.minimum(steps, below / reach)
        )
        if self.scheme.name == "2-point":
            return secants(one_sided)[0]
        # Many functions are undefined past zero, whether or not a bound says so.
        central = (np.minimum(above, below) >= steps) & (np.abs(own) > steps)
        first, a = secants(np.where(central, steps, one_sided))
        second, b = secants(np.where(central, -steps, 2 * one_sided))
        # The slope at `x` of the parabola through the three points.
        with np.errstate(invalid="ignore"):
            both = first + (first - second) * np.divide(a, b - a, 0 * a, where=a != b)
        return np.where(np.isfinite(second), both, first)
