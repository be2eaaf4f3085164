"""The audit: a few evaluations that ask `f` whether a point is a minimiser.

It begins with a search along the scaled gradient, whose first trial lies `probe_length` away. If
`f` rises there `k` times as steeply as it falls at the point, a smooth minimiser lies within `1/k`
of that distance. At a kink, at the edge of the domain or with a wrong gradient, the two slopes are
of one size. Then it explores the directions that the gradient does not show.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.reductions import inner, max_abs
from jqn._base.numerics import divide, root, where
from jqn._curvature.model import SecantPair
from jqn._verdict import thresholds as at
from jqn._verdict.exploration import LeanWalk, Walk, pattern
from jqn._verdict.protocol import EXPLORE, FAR
from jqn._verdict.thresholds import Precision
from jqn._verdict.watch import Watch


class Audit(NamedTuple):
    """All zeros is an audit that has not begun."""

    stage: Array  # the purpose of the next search, if it is a probe; else 0
    probes: Array  # made so far in this stage
    claim: Array  # the status, unless the probes refute it
    fall: Array  # the slope down the scaled gradient
    rise: Array  # the steepest slope up it; where the gradient is zero, up any probe
    scatter: Array  # in any search: the largest gap between the values and what the slopes imply
    gap: Array  # that gap at the last probe, with its sign
    looked_far: Array  # the iteration until which no runaway is suspected again
    walk: Walk | LeanWalk
    covered: Array | None  # as much of `pattern` as the steps account for

    @staticmethod
    def blank(x: Array, tracks_steps: bool) -> "Audit":
        zero, none, zeros = jnp.zeros((), x.dtype), jnp.int32(0), jnp.zeros_like(x)
        covered = zeros if tracks_steps and x.size <= at.MOST_TRACKED else None
        walk = Walk.along(zeros) if x.size < at.LEAN_FROM else LeanWalk(zeros)
        return Audit(none, none, none, zero, zero, zero, zero, none, walk, covered)

    def scalars(self) -> tuple[Array, ...]:
        """All that a trial can change. A `cond` would copy the vectors."""
        return self[:-2]

    def with_scalars(self, scalars: tuple[Array, ...]) -> "Audit":
        return Audit._make((*scalars, self.walk, self.covered))

    @property
    def is_walking(self) -> Array:
        return (self.stage == EXPLORE) | (self.stage == FAR)

    @property
    def is_smooth(self) -> Array:
        return self.rise > at.SMOOTH_RATIO * self.fall

    def is_close(self, precision: Precision) -> Array:
        return self.rise > precision.probe_length / precision.audit_tolerance * self.fall

    def after_step(self, pair: SecantPair) -> "Audit":
        """Take the step out of the rest of the pattern, as BFGS does out of its first matrix."""
        if self.covered is None:
            return self
        s, y, sy = lax.stop_gradient((pair.s, pair.y, where(pair.taken, pair.sy, 0)))
        left = where(jnp.isfinite(self.covered), pattern(s) - self.covered, 0)
        covered = self.covered + divide(inner(y, left), jnp.maximum(sy, 0)) * s
        return self._replace(covered=where(jnp.abs(covered) < at.COVERED_SWING, covered, jnp.inf))

    @property
    def has_covered_the_space(self) -> Array:
        if self.covered is None:
            return jnp.asarray(False)
        return max_abs(pattern(self.covered) - self.covered) < at.COVERED_SHARE / self.covered.size

    def resolution(self, watch: Watch, value: Array, precision: Precision) -> Array:
        """The least change in `f` that counts: its rounding, or that of a negligible step."""
        of_a_step = self.rise * (precision.step_tolerance / precision.probe_length) ** 2
        return jnp.minimum(watch.rounding(value) + of_a_step, watch.resolution(value, precision))

    def may_hide_a_valley(self, value: Array, precision: Precision) -> Array:
        """Whether `f` is so stiff that a slope worth following could lie below rounding.

        A value that is zero as far as the parameters can tell, as in an exact fit, hides none.
        """
        stiffness = self.rise / precision.probe_length**2
        level = jnp.abs(value).astype(stiffness.dtype)
        exact = level <= precision.step_tolerance**2 * stiffness
        return (precision.epsilon * stiffness > at.WORTHWHILE_GAIN * level) & ~exact


def bold_root(lengths: Array, residual: Array) -> Array:
    """The roots of a diagonal whose step moves one parameter by its length, and none by more."""
    return lengths * divide(1.0, root(max_abs(lengths * residual)), 1.0)
