"""Backtracking line search.

A step is accepted if it gives sufficient decrease, `φ(t) ≤ φ(0) + c1·t·φ'(0)`. Otherwise it is
multiplied by a fixed factor, or replaced by the safeguarded minimiser of the quadratic that
interpolates `φ(0)`, `φ'(0)` and `φ(t)`.

Source: Nocedal and Wright, Numerical Optimization, 2nd edition, Algorithm 3.1 and section 3.5.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.numerics import where
from jqn._base.tree import pytree
from jqn.linesearch import _interpolation as interpolate
from jqn.linesearch._protocol import (
    Bracket,
    DescentSearch,
    LineSearch,
    Proposal,
    Sample,
    cast,
    trial_limit,
)

# An interpolated step is kept between these fractions of the rejected one, so that the step neither
# collapses nor shrinks too slowly.
_SHRINK_RANGE = 0.1, 0.5


@pytree
class Armijo(DescentSearch):
    shrink: Any

    def advance(self, state: Bracket, step: Array, value: Array, slope: Array) -> Proposal:
        trial = Sample(step, value, slope)
        if self.shrink is None:
            fraction = jnp.clip(interpolate.quadratic(state.origin, trial), *_SHRINK_RANGE)
            fraction = where(jnp.isfinite(value), fraction, interpolate.retreat(state.origin))
        else:
            fraction = cast(self.shrink, trial)
        bracket = state.after(state.origin, trial, jnp.asarray(True))
        return self.propose(bracket, step * fraction, self.decreases(state, trial))


def armijo(*, c1: float = 1e-4, shrink: float | None = None, max_trials: int = 60) -> LineSearch:
    """Backtrack until `φ(t) ≤ φ(0) + c1·t·φ'(0)`.

    It never lengthens a step and does not ensure `sᵀy > 0`, so some updates are skipped.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        shrink: The factor by which to shorten a step. `None` interpolates a quadratic.
        max_trials: The search fails after this many evaluations.
    """
    if shrink is not None:
        shrink = checks.number("shrink", shrink, 0, 1, strict=True)
    return Armijo(checks.number("c1", c1, 0, 1, strict=True), trial_limit(max_trials), shrink)
