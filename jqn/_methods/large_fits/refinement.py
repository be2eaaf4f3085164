"""Further steps with the factor that has given the first. Each costs little beside a Jacobian.

Where the model has predicted the step well, they follow the true gradient. Near the end, a secant
update of the inverse learns the curvature of large residuals and of a robust loss. Elsewhere
they are second-order corrections, which bring a straight step back to the floor of a
curved valley. The gradient would not do for those, as the Jacobian has turned over the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, where
from jqn._base.points import Point
from jqn._base.tree import select
from jqn._methods.large_fits.objective import Linearisation
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import inner

_MOST_EVALUATIONS = 6
# The model has predicted a step well if it is wrong by less than this share of the decrease.
_GOOD_PREDICTION = 0.1
# A step is followed by another only if that would gain less than this share of its gain, or less
# than so many average squared residuals.
_CONTRACTION, _SMALL_GAIN = 0.5, 10.0
# The old factor may suit most blocks and throw one far away, as a point behind its cameras. So a
# step is refused if it raises the cost of any block by this factor, and by more than a small gain.
_RUIN = 2.0


class _End(NamedTuple):
    """The end of a step."""

    step: Array
    value: Array
    gradient: Array
    preconditioned: Array  # the inverse times the gradient
    block_costs: Array


class _Refined(NamedTuple):
    best: _End
    trial: Array  # the next step to try
    slope: Array  # along the way from one to the other
    is_curved: Array
    is_final: Array  # The trial would gain nothing over the best.
    n_trials: Array


def refined(
    at: Linearisation,
    origin: Point,
    first: tuple[Array, Array, Array],
    inverse: Callable[[Array], Array],
    shifts: Array,
) -> tuple[Array, Array]:
    """A better step, which is a descent direction too. If the step after that would gain nothing,
    it is the second result, which is otherwise zero.

    `first` holds a step, the change that the model predicts for it, and the solution from which it
    was made. `inverse` applies that of `JᵀJ + diag(shifts)`.
    """
    step, predicted, solution = first
    eps, level = epsilon(step), origin.value.astype(step.dtype)
    negligible = eps * level

    def next_trial(old: _Refined) -> _Refined:
        point, residuals = at.point_after(old.trial), at.residuals_after(old.trial)
        gradient, moved = at.feasible_set.usable(point).grad, old.trial - old.best.step
        change = (point.value - old.best.value).astype(step.dtype)
        implied = inner(gradient + old.best.gradient, moved) / 2
        is_rounding = jnp.maximum(jnp.abs(change), jnp.abs(implied)) <= eps**0.75 * level
        change, is_first = where(is_rounding, implied, change), old.n_trials == 0
        small = _SMALL_GAIN * 2 * level / residuals.size
        costs = _block_costs(at, residuals)
        is_ruinous = (costs > _RUIN * old.best.block_costs + small).any()
        is_better = is_first | ((change < 0) & (inner(origin.grad, old.trial) < 0) & ~is_ruinous)
        is_missed = ~(change <= (1 - _GOOD_PREDICTION) * predicted)
        is_curved = where(is_first, is_missed & (-predicted > eps**0.5 * level), old.is_curved)

        def of_the_model(_: Array) -> Array:
            return at.jacobian.transposed_product(residuals) + shifts * old.trial

        right = when(is_curved, of_the_model, gradient)
        end = _End(old.trial, point.value, gradient, inverse(right), costs)
        is_small = (inner(right, end.preconditioned) < small) & ~is_curved
        further = where(is_small, _with_secant_update(old.best, end), end.preconditioned)
        trial = at.feasible_set.clip_step(origin.x, old.trial - further)
        slope = inner(right, trial - old.trial)
        goes_on = is_better & (slope < -negligible)
        goes_on &= (is_first & is_curved) | (slope > _CONTRACTION * old.slope) | is_small
        n_trials = where(goes_on, old.n_trials + 1, _MOST_EVALUATIONS)
        is_final = is_better & ~is_curved & (slope >= -negligible)
        best = select(is_better, end, old.best)
        return _Refined(best, trial, slope, is_curved, is_final, n_trials)

    costs = _block_costs(at, at.residuals)
    start = _End(jnp.zeros_like(step), origin.value, origin.grad, -solution, costs)
    no = jnp.asarray(False)
    carry = _Refined(start, step, inner(origin.grad, step), no, no, jnp.int32(0))
    most = _MOST_EVALUATIONS
    last = while_loop(lambda each: each.n_trials < most, next_trial, carry, most)
    return last.best.step, where(last.is_final, last.trial - last.best.step, 0)


def _block_costs(at: Linearisation, residuals: Array) -> Array:
    if not at.jacobian.has_blocks:
        return jnp.zeros(0, residuals.dtype)
    return at.jacobian.structure.block_costs(residuals)


def _with_secant_update(old: _End, new: _End) -> Array:
    """The BFGS update of the inverse by this pair, times the new gradient."""
    s, y, image = (
        new.step - old.step,
        new.gradient - old.gradient,
        new.preconditioned - old.preconditioned,
    )
    rho = divide(1.0, jnp.maximum(inner(s, y), 0))
    along = rho * inner(s, new.gradient)
    weight = along * (1 + rho * inner(y, image)) - rho * inner(y, new.preconditioned)
    return new.preconditioned - along * image + weight * s
