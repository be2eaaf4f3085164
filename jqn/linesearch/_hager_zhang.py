"""The line search of Hager and Zhang, with the approximate Wolfe conditions.

Near a minimiser, rounding errors in `φ(t) − φ(0)` make the test for sufficient decrease unreliable.
For a quadratic that test equals `φ'(t) ≤ (2·c1 − 1)·φ'(0)`, which needs only slopes. So a step is
accepted if it meets the weak Wolfe conditions, or if

    (2·c1 − 1)·φ'(0) ≥ φ'(t) ≥ c2·φ'(0)   and   φ(t) ≤ φ(0) + epsilon·|φ(0)|.

The step is expanded until a minimiser is bracketed. The bracket is then narrowed by secant steps on
`φ'`, with bisection if it shrinks too slowly or the slope at its far end is not positive. The
paper's double secant step is adapted here to one evaluation per call.

Source: Hager and Zhang, "A new conjugate gradient method with guaranteed descent and an efficient
line search", SIAM Journal on Optimization 16 (2005).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.numerics import where
from jqn._base.tree import pytree, select
from jqn.linesearch import _interpolation as interpolate
from jqn.linesearch._protocol import (
    REQUIRED_SHRINKAGE,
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

# The step grows by this factor until a minimiser is bracketed.
_EXPANSION = 5.0
# A secant step stays this fraction of the width away from the ends of the bracket, where an
# evaluation would give no new information.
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
        meets_curvature = trial.slope >= cast(self.c2, trial) * origin.slope
        return decreases & (meets_curvature | blocked(bracket, trial))

    def advance(self, state: Bracket, step: Array, value: Array, slope: Array) -> Proposal:
        trial = Sample(step, value, slope)
        accept, is_too_short = (
            self.accepts(state, trial),
            self._is_low_enough(state.origin, trial) & (slope < 0),
        )
        near, far = select(is_too_short, (trial, state.far), (state.near, trial))
        bracket = state.after(near, far, ~is_too_short)

        # The second secant of the pair runs through the trial and the end that it replaced.
        replaced = select(is_too_short, state.near, state.far)
        second = interpolate.between(replaced, trial, interpolate.secant(replaced, trial))
        first = interpolate.between(
            near, far, jnp.clip(interpolate.secant(near, far), _MARGIN, 1 - _MARGIN)
        )
        usable = state.closed & (second > near.step) & (second < far.step)
        slow = state.closed & (
            far.step - near.step > REQUIRED_SHRINKAGE * (state.far.step - state.near.step)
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
    return HagerZhang(
        c1=c1, max_trials=trial_limit(max_trials), c2=c2, epsilon=checks.number("epsilon", epsilon)
    )
