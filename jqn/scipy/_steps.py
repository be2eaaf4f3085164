"""Select the finite-difference step for one parameter from trial evaluations of the function.

A parameter's value says little about its scale: a date is large compared with the changes that
matter, and a start of 1 may stand for 1e-12 or 1e12. So we test a step `h` by a *probe*: three
evaluations at offsets of the order of `h`. Two of them define a parabola through the current point,
and the third measures its error. That error is dominated by rounding if `h` is too short, and by
truncation if it is too long. The step is scaled down or up until the error is small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The offsets of a probe, in units of the step. The last one checks the parabola. Their ratios are
# irrational, since with simple ratios, values that are rounded to a grid could fit it by chance.
_OFFSETS = np.array([1.0, 3**0.5, 2**0.5 - 1])
# A step is accurate if the parabola's error is below the first fraction of its linear term plus the
# second fraction of its second derivative. The slope is then right to six digits. Accurate steps
# span a factor of about a thousand, so trials that differ by the third number will find one.
_SLOPE_TOLERANCE, _CURVATURE_TOLERANCE, _STEP_FACTOR = 1e-8, 1e-4, 32.0
# If no step is accurate, as with a noisy function, the one with the least error is taken. Relative
# to the change in the function, an error of the first size makes a step useless, and one above the
# second may have misled the solver.
_USELESS_ERROR, _LARGE_ERROR = 0.1, 1e-3
# Error estimates are noisy, so they count as different only if their ratio exceeds this.
_SIGNIFICANT_RATIO = 4.0
# The range of steps, which covers parameters from 1e-15 to 1e15, and the shortest step in ulps of
# the parameter.
_SHORTEST, _LONGEST, _LEAST_ULPS = 1e-22, 1e13, 16.0
# A step that changes the function by more than this fraction is lengthened only if its error is
# still large.
_LARGE_CHANGE = 0.03
# A step that changes it by less than this fraction is short enough to show the local behaviour.
_SMALL_CHANGE = 1e-3


class Probe(NamedTuple):
    """The result of testing one step."""

    step: float  # the step for second-order differences
    forward: float  # the step for forward differences, which is shorter if the curvature is high
    change: float  # the relative change in the function; zero if it is below rounding
    error: float = _USELESS_ERROR  # the error of the parabola, relative to that change
    is_accurate: bool = False
    slope: Any = np.nan
    slope_error: float = np.nan  # an estimate of the absolute error in `slope`

    @property
    def has_effect(self) -> bool:
        return self.change != 0

    @property
    def has_large_error(self) -> bool:
        return self.error > _LARGE_ERROR

    def confirms(self, other: "Probe") -> bool:
        """Whether the slope of `other` agrees with this one, given this one's error."""
        return (
            other is self
            or np.abs(other.slope - self.slope).max() <= _STEP_FACTOR * self.slope_error
        )


class StepSelector(NamedTuple):
    """Selects the step for one parameter, on the side of `x` that is further from its bound."""

    # Maps values of the parameter to the changes in the function, with one row for each.
    changes: Callable[[np.ndarray], np.ndarray]
    x: float
    to_bound: float  # the signed distance to the bound on that side
    size: float  # of the function, or of the terms that cancel in it
    epsilon: float

    def probe(self, step: float) -> Probe:
        step = min(step, abs(self.to_bound) / _OFFSETS.max())
        targets = self.x + np.copysign(step, self.to_bound) * _OFFSETS
        changes = self.changes(targets)
        with np.errstate(all="ignore"):
            (a, b, c), scale = np.abs(targets - self.x) / step, np.abs(changes).max()
            if not np.isfinite(scale):
                return Probe(step, step, np.inf)
            if scale <= self.epsilon * self.size or not 0 < c < a < b:
                return Probe(step, step, 0.0)
            at_a, at_b, at_c = changes / scale
            curvature = 2 * (at_b / b - at_a / a) / (b - a)
            slope = at_a / a - curvature * a / 2
            error = np.abs(at_c - slope * c - curvature * c**2 / 2).max()
            change, unit = scale / self.size, scale / step
            error = max(error, self.epsilon * (1 + 1 / change))
            curvature = np.abs(curvature).max()
            is_accurate = (
                error <= _SLOPE_TOLERANCE * np.abs(slope).max() + _CURVATURE_TOLERANCE * curvature
            )
            # A single error estimate may be small by chance. So the forward step is not shortened
            # further than the usual one, which changes the function by a fraction √ε.
            least = min(self.epsilon ** (1 / 6), self.epsilon**0.5 / change)
            share = np.clip(2 * np.sqrt(error / curvature), least, 1)
            forward = max(step * np.nan_to_num(share, nan=1), min(step, self.shortest))
            return Probe(
                step=step,
                forward=forward,
                change=change,
                error=min(error, _USELESS_ERROR),
                is_accurate=is_accurate,
                slope=slope * unit,
                slope_error=error * unit,
            )

    @property
    def shortest(self) -> float:
        return max(_SHORTEST, _LEAST_ULPS * np.spacing(abs(self.x)))

    def search(self, step: float, furthest: float) -> tuple[Probe, bool]:
        """Return the best probe, and whether it is a real improvement on an inaccurate `step`.

        On a large scale many functions look like a line or a parabola, with a slope that differs
        from the local one. So if a step changes the function by more than its own size, its slope
        must agree with that of the shortest usable step.
        """
        probes = [self.probe(max(step, self.shortest))]
        most = _SMALL_CHANGE if probes[0].change > 1 else 1
        while probes[-1].change > most and probes[-1].step > _STEP_FACTOR * self.shortest:
            probes.append(self.probe(probes[-1].step / _STEP_FACTOR))
        useful = [probe for probe in probes if not probe.has_large_error] or probes[-1:]
        kept = min(filter(useful[-1].confirms, useful), key=lambda probe: probe.slope_error)
        was_inaccurate = any(probe.has_large_error and probe.step > kept.step for probe in probes)
        best = self._best_probe(kept, furthest)
        return best, best.error < _USELESS_ERROR and (
            was_inaccurate or (kept.has_large_error and best is not kept)
        )

    def _best_probe(self, first: Probe, furthest: float) -> Probe:
        """Try shorter and then longer steps than `first`, and return the best.

        While the function does not change at all, the search ends at the step `furthest`.
        """
        best, longest = first, min(_LONGEST, abs(self.to_bound) / _OFFSETS.max())

        def kept(new: Probe) -> Probe:
            is_better = (
                new.is_accurate > best.is_accurate or new.error * _SIGNIFICANT_RATIO < best.error
            )
            return new if is_better else best

        latest = first
        while latest.step > _STEP_FACTOR * self.shortest and self._may_be_long(latest):
            if best.is_accurate and (best is not latest or best.change < _SMALL_CHANGE):
                break
            latest = self.probe(latest.step / _STEP_FACTOR)
            best = kept(latest)
            if latest.error > _SIGNIFICANT_RATIO * best.error:
                break
        latest = first
        while not best.is_accurate and (best.step >= first.step or best.has_large_error):
            if latest.step >= (longest if latest.has_effect else min(furthest, longest)):
                break
            latest = self.probe(
                latest.step * (_STEP_FACTOR if latest.has_effect else _STEP_FACTOR**2)
            )
            best = kept(latest)
            if latest.has_effect and latest.error > _SIGNIFICANT_RATIO * best.error:
                break
            if latest.change > _LARGE_CHANGE and not (best is latest and best.has_large_error):
                break
        return best

    def _may_be_long(self, probe: Probe) -> bool:
        """Whether the error is too large for rounding, so that a shorter step may be better."""
        return probe.change * probe.error > _STEP_FACTOR * self.epsilon
