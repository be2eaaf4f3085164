"""Further steps with the factor that has given the first. Each costs little beside a Jacobian.

Where the model has predicted the step well, they are Gauss-Newton steps from the true gradient.
Elsewhere they are second-order corrections, which bring a straight step back to the floor of a
curved valley. The gradient would not do for those, as the Jacobian has turned over the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import epsilon, where
from jqn._base.points import Point
from jqn._base.tree import select
from jqn._methods.large_fits.objective import Linearisation
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import inner

_MOST_EVALUATIONS = 6
# The model has predicted a step well if it is wrong by less than this share of the decrease.
_GOOD_PREDICTION = 0.1
# A further step is tried only if it would gain less than this share of what the last one was to.
_CONTRACTION = 0.5


class _Refined(NamedTuple):
    step: Array  # the best so far
    point: Point  # at its end
    trial: Array  # the next step to try
    slope: Array  # along the way from one to the other
    is_curved: Array
    count: Array


def refined(
    at: Linearisation,
    origin: Point,
    step: Array,
    predicted: Array,
    inverse: Callable[[Array], Array],
    shifts: Array,
) -> Array:
    """`inverse` applies that of `JᵀJ + diag(shifts)`. The result is a descent direction too."""
    eps, level = epsilon(step), origin.value.astype(step.dtype)

    def next_trial(old: _Refined) -> _Refined:
        point, residuals = at.point_after(old.trial), at.residuals_after(old.trial)
        change = (point.value - old.point.value).astype(step.dtype)
        moved = old.trial - old.step
        implied = inner(where(moved != 0, point.grad + old.point.grad, 0), moved) / 2
        is_rounding = jnp.maximum(jnp.abs(change), jnp.abs(implied)) <= eps**0.75 * level
        change, is_first = where(is_rounding, implied, change), old.count == 0
        is_better = is_first | ((change < 0) & (inner(origin.grad, old.trial) < 0))
        is_missed = ~(jnp.abs(change - predicted) <= -_GOOD_PREDICTION * predicted)
        is_curved = where(is_first, is_missed & (-predicted > eps**0.5 * level), old.is_curved)

        gradient = when(
            is_curved,
            lambda _: at.jacobian.transposed_product(residuals) + shifts * old.trial,
            point.grad,
        )
        trial = at.feasible_set.clip_step(origin.x, old.trial - inverse(gradient))
        slope = inner(where(trial != old.trial, gradient, 0), trial - old.trial)
        goes_on = is_better & (slope < -(eps**1.25) * level)
        goes_on &= (slope > _CONTRACTION * old.slope) | (is_first & is_curved)
        step_, point = select(is_better, (old.trial, bare(point)), (old.step, old.point))
        count = where(goes_on, old.count + 1, _MOST_EVALUATIONS)
        return _Refined(step_, point, trial, slope, is_curved, count)

    def bare(point: Point) -> Point:
        return Point(point.x, point.value, point.grad, None)

    slope = inner(origin.grad, step)
    first = _Refined(
        jnp.zeros_like(step), bare(origin), step, slope, jnp.asarray(False), jnp.int32(0)
    )
    return while_loop(
        lambda each: each.count < _MOST_EVALUATIONS, next_trial, first, _MOST_EVALUATIONS
    ).step
