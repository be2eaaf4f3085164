"""The line search of Moré and Thuente: safeguarded interpolation to the Wolfe conditions.

A step is accepted if `φ(t) ≤ φ(0) + c1·t·φ'(0)` and `|φ'(t)| ≤ c2·|φ'(0)|`, or with the weak
condition `φ'(t) ≥ c2·φ'(0)` in place of the second. Otherwise the trial is compared with the best
sample so far, and the next step follows the four cases of the paper:

- Case 1: the trial is higher, or lacks sufficient decrease. A minimiser is bracketed. Take the
  cubic step if it is nearer to the best sample than the quadratic step, and otherwise their mean.
- Case 2: it is lower and the slope has changed sign. A minimiser is bracketed. Take the cubic or
  the secant step, whichever is further from the trial.
- Case 3: it is lower, and the slope has the same sign and a smaller magnitude. Extrapolate by the
  cubic or the secant step, within limits.
- Case 4: it is lower and the slope is no smaller in magnitude. Extrapolate to the limit.

A bracket that shrinks too slowly is bisected. Unlike the paper, we use no auxiliary function, do
not interpolate in case 4, fit a power law to a very steep rise, and let the limit on extrapolation
grow with each trial.

Source: Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease", ACM
Transactions on Mathematical Software 20 (1994).
"""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.numerics import divide, where
from jqn._base.tree import pytree, select, static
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

# Steps are measured as fractions of the way from the best sample (0) to the trial (1).
#
# Until a minimiser is bracketed, the next step goes at most this far beyond the trial. The limit
# doubles with each trial, so a first step that is too short by 1e20 costs only a dozen trials.
_FIRST_EXTRAPOLATION, _MOST_DOUBLINGS = 10.0, 10
# It also goes at least 1.1 beyond the trial, so that the steps grow geometrically.
_LEAST_EXTRAPOLATION = 2.1
# After a rise, the next step keeps this far from the best sample. A quadratic fits a steep rise
# badly and gives far too short a step, so it has a larger safeguard when it is the only model.
_LEAST_FRACTION, _LEAST_QUADRATIC_FRACTION = 1e-3, 0.1
# A rise with a higher exponent than a cubic's is interpolated by a power law.
_CUBIC_POWER = 3


@pytree
class MoreThuente(DescentSearch):
    """`near` is the best sample so far; the slope there points towards `far`."""

    c2: Any
    strong: bool = static()
    use_cubic: bool = static()

    def accepts(self, bracket: Bracket, trial: Sample) -> Array:
        limit = -cast(self.c2, trial) * bracket.origin.slope
        meets_curvature = (jnp.abs(trial.slope) if self.strong else -trial.slope) <= limit
        return self.decreases(bracket, trial) & (meets_curvature | blocked(bracket, trial))

    def advance(self, state: Bracket, step: Array, value: Array, slope: Array) -> Proposal:
        trial = Sample(step, value, slope)
        following, bracket = self._narrow(state, trial, self.decreases(state, trial))
        return self.propose(bracket, following, self.accepts(state, trial))

    def _narrow(self, state: Bracket, trial: Sample, decreases: Array) -> tuple[Array, Bracket]:
        """Return the next step, and the bracket updated with `trial`."""
        best = state.near
        higher = ~decreases | (trial.value > best.value)
        sign_changed = ~higher & ((trial.slope > 0) != (best.slope > 0))
        near, far = select(higher, (best, trial), (trial, select(sign_changed, best, state.far)))
        bracket = state.after(near, far, higher | sign_changed)

        following = interpolate.between(
            best, trial, self._fraction(state, trial, higher, sign_changed)
        )
        old_width = jnp.abs(state.far.step - best.step)
        slow = state.closed & (jnp.abs(far.step - near.step) > REQUIRED_SHRINKAGE * old_width)
        return where(slow, interpolate.between(near, far, 0.5), following), bracket

    def _fraction(self, state: Bracket, trial: Sample, higher: Array, sign_changed: Array) -> Array:
        """The next step, as a fraction of the way from the best sample to the trial."""
        best = state.near
        doubled = jnp.left_shift(jnp.int32(1), jnp.minimum(state.trials, _MOST_DOUBLINGS))
        to_far_end = divide(state.far.step - trial.step, trial.step - best.step)
        furthest = 1 + where(
            state.closed,
            REQUIRED_SHRINKAGE * to_far_end,
            _FIRST_EXTRAPOLATION * doubled.astype(trial.step.dtype),
        )
        quadratic = interpolate.quadratic(best, trial)
        secant = interpolate.secant(best, trial, furthest)

        if self.use_cubic:
            cubic = interpolate.cubic(best, trial, furthest)
            after_rise = where(cubic < quadratic, cubic, (cubic + quadratic) / 2)
            power_step, power = interpolate.power_law(best, trial)
            after_rise = where(power > _CUBIC_POWER, jnp.minimum(power_step, 0.5), after_rise)
            after_sign_change = jnp.minimum(cubic, secant)
            extrapolated = where(cubic > 1, cubic, furthest)
            extrapolated = where(
                state.closed, jnp.minimum(extrapolated, secant), jnp.maximum(extrapolated, secant)
            )
        else:
            after_rise = jnp.maximum(quadratic, _LEAST_QUADRATIC_FRACTION)
            after_sign_change = extrapolated = secant

        after_rise = where(
            jnp.isfinite(trial.value),
            jnp.clip(after_rise, _LEAST_FRACTION, REQUIRED_SHRINKAGE),
            interpolate.retreat(best),
        )
        shrinks = jnp.abs(trial.slope) < jnp.abs(best.slope)
        extrapolated = where(
            state.closed, extrapolated, jnp.maximum(extrapolated, _LEAST_EXTRAPOLATION)
        )
        extrapolated = where(shrinks, jnp.minimum(extrapolated, furthest), furthest)
        return where(higher, after_rise, where(sign_changed, after_sign_change, extrapolated))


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
    return MoreThuente(
        c1=c1, max_trials=trial_limit(max_trials), c2=c2, strong=bool(strong), use_cubic=use_cubic
    )
