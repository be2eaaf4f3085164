"""Safeguarded interpolation to the strong or weak Wolfe conditions."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.numerics import divide, where
from jqn._base.tree import pytree, select, static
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

_REQUIRED_SHRINKAGE = 0.66
_FIRST_EXTRAPOLATION = 10.0
_LEAST_FRACTION = 1e-3


@pytree
class MoreThuente(DescentSearch):
    """`near` is the best sample so far; the slope there points towards `far`."""

    c2: Any
    strong: bool = static()
    use_cubic: bool = static()

    def accepts(self, bracket: Bracket, trial: Sample) -> Array:
        limit = -cast(self.c2, trial) * bracket.origin.slope
        flattens = (jnp.abs(trial.slope) if self.strong else -trial.slope) <= limit
        return self.decreases(bracket, trial) & (flattens | blocked(bracket, trial))

    def advance(self, state: Bracket, step: Array, value: Array, slope: Array) -> Proposal:
        trial = Sample(step, value, slope)
        following, bracket = self._narrow(state, trial, self.decreases(state, trial))
        return self.propose(bracket, following, self.accepts(state, trial))

    def _narrow(self, state: Bracket, trial: Sample, decreases: Array) -> tuple[Array, Bracket]:
        best = state.near
        higher = ~decreases | (trial.value > best.value)
        turned = ~higher & ((trial.slope > 0) != (best.slope > 0))
        near, far = select(higher, (best, trial), (trial, select(turned, best, state.far)))
        bracket = state.after(near, far, higher | turned)

        following = interpolate.between(best, trial, self._fraction(state, trial, higher, turned))
        old_width = jnp.abs(state.far.step - best.step)
        slow = state.closed & (jnp.abs(far.step - near.step) > _REQUIRED_SHRINKAGE * old_width)
        return where(slow, interpolate.between(near, far, 0.5), following), bracket

    def _fraction(self, state: Bracket, trial: Sample, higher: Array, turned: Array) -> Array:
        """The next step, as a fraction of the way from the best sample to the trial."""
        best = state.near
        # The limit grows with each trial, so a step too short by 1e20 costs a dozen trials.
        doubled = jnp.left_shift(jnp.int32(1), jnp.minimum(state.trials, 10))
        to_far_end = divide(state.far.step - trial.step, trial.step - best.step)
        furthest = 1 + where(
            state.closed,
            _REQUIRED_SHRINKAGE * to_far_end,
            _FIRST_EXTRAPOLATION * doubled.astype(trial.step.dtype),
        )
        quadratic = interpolate.quadratic(best, trial)
        secant = interpolate.secant(best, trial, furthest)

        if self.use_cubic:
            cubic = interpolate.cubic(best, trial, furthest)
            after_rise = where(cubic < quadratic, cubic, (cubic + quadratic) / 2)
            wall, power = interpolate.power_law(best, trial)
            after_rise = where(power > 3, jnp.minimum(wall, 0.5), after_rise)
            after_turn = jnp.minimum(cubic, secant)
            onward = where(cubic > 1, cubic, furthest)
            onward = where(state.closed, jnp.minimum(onward, secant), jnp.maximum(onward, secant))
        else:
            after_rise, after_turn, onward = jnp.maximum(quadratic, 0.1), secant, secant

        after_rise = where(
            jnp.isfinite(trial.value),
            jnp.clip(after_rise, _LEAST_FRACTION, _REQUIRED_SHRINKAGE),
            interpolate.retreat(best),
        )
        shrinks = jnp.abs(trial.slope) < jnp.abs(best.slope)
        onward = where(state.closed, onward, jnp.maximum(onward, 2.1))
        onward = where(shrinks, jnp.minimum(onward, furthest), furthest)
        return where(higher, after_rise, where(turned, after_turn, onward))


def more_thuente(
    *,
    c1: float = 1e-4,
    c2: float = 0.9,
    strong: bool = True,
    interpolation: Literal["cubic", "quadratic"] = "cubic",
    max_trials: int = 30,
) -> LineSearch:
    """Moré and Thuente's search, the default of the smooth methods.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The slope must flatten to `c2` times its first size. Lower it for a more exact search.
        strong: Ask for `|φ'(t)| ≤ c2·|φ'(0)|`; otherwise only for `φ'(t) ≥ c2·φ'(0)`.
        interpolation: `"quadratic"` fits only parabolas and secants.
        max_trials: The search fails after this many evaluations.
    """
    c1, c2 = wolfe_constants(c1, c2)
    use_cubic = checks.choice("interpolation", interpolation, ("cubic", "quadratic")) == "cubic"
    return MoreThuente(c1, trial_limit(max_trials), c2, bool(strong), use_cubic)
