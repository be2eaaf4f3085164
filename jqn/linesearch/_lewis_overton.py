"""The weak Wolfe line search of Lewis and Overton, which is suitable for nonsmooth functions.

A step is accepted if `φ(t) ≤ φ(0) + c1·t·φ'(0)` and `φ'(t) ≥ c2·φ'(0)`. A trial that fails the
first condition becomes the upper end of the bracket, and one that fails only the second becomes the
lower end. The step is doubled until there is an upper end, and then the bracket is bisected.
Nothing is interpolated, so `φ'` need not be continuous.

Source: Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", Mathematical
Programming 141 (2013).
"""

from typing import Any

from jax import Array

from jqn._base.numerics import where
from jqn._base.tree import pytree, select
from jqn.linesearch._interpolation import between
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


@pytree
class LewisOverton(DescentSearch):
    c2: Any

    def accepts(self, bracket: Bracket, trial: Sample) -> Array:
        meets_curvature = trial.slope >= cast(self.c2, trial) * bracket.origin.slope
        return self.decreases(bracket, trial) & (meets_curvature | blocked(bracket, trial))

    def advance(self, state: Bracket, step: Array, value: Array, slope: Array) -> Proposal:
        trial = Sample(step, value, slope)
        decreases = self.decreases(state, trial)
        near, far = select(decreases, (trial, state.far), (state.near, trial))
        bracket = state.after(near, far, ~decreases)
        following = where(bracket.closed, between(near, far, 0.5), 2 * step)
        return self.propose(bracket, following, self.accepts(state, trial))


def lewis_overton(*, c1: float = 1e-4, c2: float = 0.9, max_trials: int = 60) -> LineSearch:
    """Double, then bisect, to the weak Wolfe conditions. It also works across kinks.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The slope must rise to `c2·φ'(0)`.
        max_trials: The search fails after this many evaluations.
    """
    c1, c2 = wolfe_constants(c1, c2)
    return LewisOverton(c1, trial_limit(max_trials), c2)
