"""Secant steps to the Wolfe or the approximate Wolfe conditions."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.numerics import where
from jqn._base.tree import pytree, select
from jqn.linesearch import _interpolation as interpolate
from jqn.linesearch._protocol import (
    Bracket,
    DescentSearch,
    LineSearch,
    Proposal,
    Sample,
    blocked,
    cast,
    trial_limit,
    wolfe_constants,
)

_EXPANSION = 5.0
_REQUIRED_SHRINKAGE = 0.66
# Keeps a secant step off the ends of the bracket, where it would teach nothing.
_MARGIN = 1e-3


@pytree
class HagerZhang(DescentSearch):
    c2: Any
    epsilon: Any

    def _is_low_enough(self, origin: Sample, trial: Sample) -> Array:
        return trial.value - origin.value <= cast(self.epsilon, trial) * jnp.abs(origin.value)

    def accepts(self, bracket: Bracket, trial: Sample) -> Array:
        origin = bracket.origin
        by_slope = trial.slope <= (2 * cast(self.c1, trial) - 1) * origin.slope
        decreases = self.decreases(bracket, trial) | (by_slope & self._is_low_enough(origin, trial))
        flattens = trial.slope >= cast(self.c2, trial) * origin.slope
        return decreases & (flattens | blocked(bracket, trial))

    def advance(self, state: Bracket, step: Array, value: Array, slope: Array) -> Proposal:
        trial = Sample(step, value, slope)
        accept, short = (
            self.accepts(state, trial),
            self._is_low_enough(state.origin, trial) & (slope < 0),
        )
        near, far = select(short, (trial, state.far), (state.near, trial))
        bracket = state.after(near, far, ~short)

        # The second secant of the pair runs through the trial and the end that it replaced.
        replaced = select(short, state.near, state.far)
        second = interpolate.between(replaced, trial, interpolate.secant(replaced, trial))
        first = interpolate.between(
            near, far, jnp.clip(interpolate.secant(near, far), _MARGIN, 1 - _MARGIN)
        )
        usable = state.closed & (second > near.step) & (second < far.step)
        slow = state.closed & (
            far.step - near.step > _REQUIRED_SHRINKAGE * (state.far.step - state.near.step)
        )
        fraction = where(jnp.isfinite(far.value), 0.5, interpolate.retreat(near))
        inside = where(
            slow | (far.slope <= 0),
            interpolate.between(near, far, fraction),
            where(usable, second, first),
        )
        return self.propose(bracket, where(bracket.closed, inside, _EXPANSION * step), accept)


def hager_zhang(
    *, c1: float = 0.1, c2: float = 0.9, epsilon: float = 1e-6, max_trials: int = 50
) -> LineSearch:
    """Hager and Zhang's search, which can accept a step on its slope alone.

    A step passes the weak Wolfe conditions, or the approximate ones:
    `(2·c1 − 1)·φ'(0) ≥ φ'(t) ≥ c2·φ'(0)` with `φ(t) ≤ φ(0) + epsilon·|φ(0)|`.

    Args:
        c1: The share of the predicted decrease that a step must achieve; below 1/2.
        c2: The slope must rise to `c2·φ'(0)`.
        epsilon: The relative error in `f`, for `jqn.linesearch.run`. Inside a method the
            solver's own estimate of the rounding in `f` takes its place.
        max_trials: The search fails after this many evaluations.
    """
    c1, c2 = wolfe_constants(c1, c2)
    checks.number("c1", c1, 0, 0.5, strict=True)
    return HagerZhang(c1, trial_limit(max_trials), c2, checks.number("epsilon", epsilon))
