"""The step for differences in one parameter, found from how the function answers to it.

A parameter's value says little of its scale: a date is large beside the changes that matter, and a
start of 1 may stand for 1e-12 or 1e12. So three short steps fit a parabola and check it. Its error
is rounding if they are too short, and the function's own shape if they are too long.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_OFFSETS = np.array([1.0, 2.0, 0.4])  # in steps; the last checks the parabola through the others
# A step suits if the parabola errs by less than these shares of its two terms. The slope is then
# right to six digits. Some thousandfold range of steps does, so rungs this far apart find one.
_OF_SLOPE, _OF_BEND, _RUNG = 1e-8, 1e-4, 32.0
# The misfit of a step that shows nothing, and the most with which a step is still of use.
_USELESS, UNSUITED = 1e3, 30.0
_MARKEDLY = 4.0  # Misfits scatter, so only so much better is better.
# The steps for parameters from 1e-15 to 1e15, and the least in last bits of the parameter.
_SHORTEST, _LONGEST, _LEAST_BITS = 1e-22, 1e13, 16.0
# A step that changes the function by this share of itself is lengthened only while that helps.
_LARGE_CHANGE = 1e-3


class Probe(NamedTuple):
    step: float  # for differences of second order
    forward: float  # for those of first order, whose error grows with the bend
    misfit: float  # at most 1 if the step suits
    change: float  # as a share of the function; zero if rounding hides it

    @property
    def is_felt(self) -> bool:
        return self.change != 0


class Line(NamedTuple):
    """The function along one parameter, on the side where the bounds leave more room."""

    changes: Callable[[np.ndarray], np.ndarray]  # for each value of the parameter, a row
    x: float
    room: float  # with the sign of that side
    size: float  # of the function
    epsilon: float

    def probe(self, step: float) -> Probe:
        step = min(step, abs(self.room) / _OFFSETS.max())
        targets = self.x + np.copysign(step, self.room) * _OFFSETS
        changes = self.changes(targets)
        with np.errstate(all="ignore"):
            (a, b, c), scale = np.abs(targets - self.x) / step, np.abs(changes).max()
            if not np.isfinite(scale):
                return Probe(step, step, np.inf, np.inf)
            if scale <= self.epsilon * self.size or not 0 < c < a < b:
                return Probe(step, step, _USELESS, 0.0)
            at_a, at_b, at_c = changes / scale
            bend = 2 * (at_b / b - at_a / a) / (b - a)
            slope = at_a / a - bend * a / 2
            error = np.abs(at_c - slope * c - bend * c**2 / 2).max()
            error = max(error, self.epsilon * self.size / scale)
            slope, bend = np.abs(slope).max(), np.abs(bend).max()
            misfit = error / (_OF_SLOPE * slope + _OF_BEND * bend)
            share = np.clip(2 * np.sqrt(error / bend), self.epsilon ** (1 / 6), 1)
            forward = max(step * np.nan_to_num(share, nan=1), min(step, self.shortest))
            return Probe(step, forward, misfit, scale / self.size)

    @property
    def shortest(self) -> float:
        return max(_SHORTEST, _LEAST_BITS * np.spacing(abs(self.x)))

    def best_probe(self, first: Probe, furthest: float) -> Probe:
        """Of a function that ignores the parameter, no step beyond `furthest` is tried."""
        best, longest = first, min(_LONGEST, abs(self.room) / _OFFSETS.max())

        def kept(new: Probe) -> Probe:
            return new if new.misfit * _MARKEDLY < best.misfit or new.misfit <= 1 else best

        latest = first
        while best.misfit > 1 and latest.step > _RUNG * self.shortest and self._may_be_long(latest):
            latest = self.probe(latest.step / _RUNG)
            best = kept(latest)
            if latest.misfit > _RUNG * best.misfit:
                break
        latest = first
        while best.misfit > 1 and best.step >= first.step and latest.step < longest:
            if not latest.is_felt and latest.step >= furthest:
                break
            latest = self.probe(latest.step * (_RUNG if latest.is_felt else _RUNG**2))
            best = kept(latest)
            in_vain = best is not latest and latest.change > _LARGE_CHANGE
            if in_vain or (latest.is_felt and latest.misfit > _RUNG * best.misfit):
                break
        return best

    def _may_be_long(self, probe: Probe) -> bool:
        """Unless rounding alone accounts for the misfit."""
        return probe.is_felt and probe.change * _OF_BEND > _RUNG * self.epsilon
