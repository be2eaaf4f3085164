"""The step for differences in one parameter, found from how the function answers to it.

A parameter's value says little of its scale: a date is large beside the changes that matter, and a
start of 1 may stand for 1e-12 or 1e12. So three short steps fit a parabola and check it. Its error
is rounding if they are too short, and the function's own shape if they are too long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# In steps. The last checks the parabola through the others. In simple ratios, they would let values
# that are rounded to a grid fit it by chance.
_OFFSETS = np.array([1.0, 3**0.5, 2**0.5 - 1])
# A step suits if the parabola errs by less than these shares of its two terms. The slope is then
# right to six digits. Some thousandfold range of steps does, so rungs this far apart find one.
_OF_SLOPE, _OF_BEND, _RUNG = 1e-8, 1e-4, 32.0
# Where none suits, as under noise, the least error serves. As a share of the change, these are the
# error of a step that is of no use, and of one that may have misled a solve.
_USELESS, _MISLEADING = 0.1, 1e-3
_MARKEDLY = 4.0  # Errors scatter, so only so much better is better.
# The steps for parameters from 1e-15 to 1e15, and the least in last bits of the parameter.
_SHORTEST, _LONGEST, _LEAST_BITS = 1e-22, 1e13, 16.0
# A step that changes the function by this share of itself is lengthened only if it still misleads.
_LARGE_CHANGE = 0.03
# One that changes it by less than this share is local.
_SMALL_CHANGE = 1e-3


class Probe(NamedTuple):
    step: float  # for differences of second order
    forward: float  # for those of first order, whose error grows with the bend
    change: float  # as a share of the function; zero if rounding hides it
    error: float = _USELESS
    suits: bool = False
    slope: Any = np.nan
    doubt: float = np.nan  # the error in that slope

    @property
    def is_felt(self) -> bool:
        return self.change != 0

    @property
    def misleads(self) -> bool:
        return self.error > _MISLEADING

    def confirms(self, other: "Probe") -> bool:
        return other is self or np.abs(other.slope - self.slope).max() <= _RUNG * self.doubt


class Line(NamedTuple):
    """The function along one parameter, on the side where the bounds leave more room."""

    changes: Callable[[np.ndarray], np.ndarray]  # for each value of the parameter, a row
    x: float
    room: float  # with the sign of that side
    size: float  # of the function, or of the terms that cancel in it
    epsilon: float

    def probe(self, step: float) -> Probe:
        step = min(step, abs(self.room) / _OFFSETS.max())
        targets = self.x + np.copysign(step, self.room) * _OFFSETS
        changes = self.changes(targets)
        with np.errstate(all="ignore"):
            (a, b, c), scale = np.abs(targets - self.x) / step, np.abs(changes).max()
            if not np.isfinite(scale):
                return Probe(step, step, np.inf)
            if scale <= self.epsilon * self.size or not 0 < c < a < b:
                return Probe(step, step, 0.0)
            at_a, at_b, at_c = changes / scale
            bend = 2 * (at_b / b - at_a / a) / (b - a)
            slope = at_a / a - bend * a / 2
            error = np.abs(at_c - slope * c - bend * c**2 / 2).max()
            change, unit = scale / self.size, scale / step
            error = max(error, self.epsilon * (1 + 1 / change))
            bend = np.abs(bend).max()
            suits = error <= _OF_SLOPE * np.abs(slope).max() + _OF_BEND * bend
            # One check can be luckily small, so a forward step changes no less than the usual one.
            least = min(self.epsilon ** (1 / 6), self.epsilon**0.5 / change)
            share = np.clip(2 * np.sqrt(error / bend), least, 1)
            forward = max(step * np.nan_to_num(share, nan=1), min(step, self.shortest))
            return Probe(
                step, forward, change, min(error, _USELESS), suits, slope * unit, error * unit
            )

    @property
    def shortest(self) -> float:
        return max(_SHORTEST, _LEAST_BITS * np.spacing(abs(self.x)))

    def search(self, step: float, furthest: float) -> tuple[Probe, bool]:
        """The best probe, and whether `step` would mislead where that does not.

        From far away many functions look like a line or a parabola, with another slope. So a step
        that changes the function by more than itself must be confirmed by the shortest of use.
        """
        probes = [self.probe(max(step, self.shortest))]
        most = _SMALL_CHANGE if probes[0].change > 1 else 1
        while probes[-1].change > most and probes[-1].step > _RUNG * self.shortest:
            probes.append(self.probe(probes[-1].step / _RUNG))
        useful = [probe for probe in probes if not probe.misleads] or probes[-1:]
        kept = min(filter(useful[-1].confirms, useful), key=lambda probe: probe.doubt)
        misled = any(probe.misleads and probe.step > kept.step for probe in probes)
        best = self._best_probe(kept, furthest)
        return best, best.error < _USELESS and (misled or (kept.misleads and best is not kept))

    def _best_probe(self, first: Probe, furthest: float) -> Probe:
        """Of a function that ignores the parameter, no step beyond `furthest` is tried."""
        best, longest = first, min(_LONGEST, abs(self.room) / _OFFSETS.max())

        def kept(new: Probe) -> Probe:
            is_better = new.suits > best.suits or new.error * _MARKEDLY < best.error
            return new if is_better else best

        latest = first
        while latest.step > _RUNG * self.shortest and self._may_be_long(latest):
            if best.suits and (best is not latest or best.change < _SMALL_CHANGE):
                break
            latest = self.probe(latest.step / _RUNG)
            best = kept(latest)
            if latest.error > _MARKEDLY * best.error:
                break
        latest = first
        while not best.suits and (best.step >= first.step or best.misleads):
            if latest.step >= (longest if latest.is_felt else min(furthest, longest)):
                break
            latest = self.probe(latest.step * (_RUNG if latest.is_felt else _RUNG**2))
            best = kept(latest)
            if latest.is_felt and latest.error > _MARKEDLY * best.error:
                break
            if latest.change > _LARGE_CHANGE and not (best is latest and best.misleads):
                break
        return best

    def _may_be_long(self, probe: Probe) -> bool:
        """Unless the function's last bit accounts for the error."""
        return probe.change * probe.error > _RUNG * self.epsilon
