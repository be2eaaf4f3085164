"""What a second point shows about the incumbent.

Write `s` for the step from the incumbent to that point, `y` for the change in the gradient `g`,
and `l` for the lengths of the perturbation. The weight of parameter `i` is `lᵢ·|yᵢ|`, which is the
change in `f` that its curvature causes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import epsilon, tiny, where
from jqn._base.points import Point
from jqn._stopping import constants
from jqn._stopping.constants import LAST_BITS, SCATTER, SHORTENING
from jqn._stopping.monitor import Monitor
from jqn._stopping.rule import StoppingRule
from jqn._xla.reductions import totals


class Secant(NamedTuple):
    change: Array  # of `f`, from its values
    first_slope: Array  # sᵀg at the incumbent
    last_slope: Array  # sᵀg at the second point
    curvature: Array  # Σ|sᵢyᵢ|, which is sᵀy without cancellation
    linear_decrease: Array  # Σ|lᵢgᵢ|, of the projected gradient at the incumbent
    last_linear_decrease: Array  # the same at the second point
    linear_effect: Array  # the same at the incumbent, with the active variables too
    squared_distance: Array  # Σ(gᵢ/yᵢ)², from the minimisers of the parameters taken one by one
    progress_along: Array  # sᵀl/lᵀl
    largest_share: Array  # the largest |sᵢ/lᵢ|
    next_largest_share: Array  # the same after the method's next step
    inverse_least_weight: Array  # among the parameters that could be perturbed further
    greatest_weight: Array  # among the parameters that are perturbed by more than their size
    margin: Array | float  # the decrease that leaving the constraints may account for

    @property
    def implied_change(self) -> Array:
        """The change in `f` from the gradients, by the trapezoid rule."""
        return (self.first_slope + self.last_slope) / 2

    def typical_weight(self, n: int) -> Array:
        return jnp.maximum(self.curvature, self.linear_decrease) / n

    def is_flat(self, eps: float) -> Array:
        """Whether the gradient is zero at both points, or on the point of underflow."""
        least = tiny(self.curvature) / constants.local_share(eps) ** 2
        return self.curvature + self.linear_decrease < least


def weights_of_small_parameters(x: Array, lengths: Array, responses: Array) -> Array:
    """The weight of each parameter that is not zero, yet is smaller than its perturbation."""
    return where((x != 0) & (jnp.abs(x) < lengths) & (responses < jnp.inf), lengths * responses, 0)


def secant_between(
    rule: StoppingRule,
    monitor: Monitor,
    points: tuple[Point, Point],
    next_step: Array,
    lengths: Array,
    longest: Array,
) -> tuple[Secant, Array]:
    """The secant between the incumbent and a second point, and each parameter's response `|yᵢ|`.

    No perturbation of a parameter may exceed the `longest`.
    """
    feasible_set, whole_gradient = rule.feasible_set, jnp.abs(points[0].grad)
    first, second, gradient, constraint_change = rule.compare(monitor, *points, lengths)
    s, gradient = second.x - first.x, jnp.abs(gradient)
    y = where(s == 0, 0, second.grad - first.grad)
    # A derivative that has not changed is taken to change by its own size over many perturbations.
    responses = jnp.maximum(jnp.abs(y), constants.local_share(rule.epsilon) * gradient)
    last_gradient = feasible_set.projected_gradient(second.x, second.grad)
    may_widen = (constants.INSENSITIVE_RATIO * lengths < longest) & (s != 0)
    sums = {
        "first_slope": s * feasible_set.stationarity(first.x, first.grad),
        "last_slope": s * feasible_set.stationarity(first.x, second.grad),
        "curvature": jnp.abs(s * y),
        "linear_decrease": jnp.abs(lengths) * gradient,
        "last_linear_decrease": jnp.abs(lengths * last_gradient),
        "linear_effect": lengths * whole_gradient,
        "squared_distance": where(responses > 0, gradient / responses, 0) ** 2,
        "progress_along": s * lengths,
        "squared_length": lengths * lengths,
    }
    maxima = {
        "largest_share": jnp.abs(s / lengths),
        "next_largest_share": jnp.abs((s + next_step) / lengths),
        "inverse_least_weight": where(may_widen, 1 / (lengths * responses), 0),
        "greatest_weight": weights_of_small_parameters(first.x, lengths, responses),
    }
    found = dict(zip(sums | maxima, totals([*sums.values()], [*maxima.values()]), strict=True))
    found["progress_along"] /= found.pop("squared_length")
    secant = Secant(change=(second.value - first.value).astype(s.dtype), margin=0.0, **found)
    if constraint_change is not None:
        # A straight step leaves a curved constraint by the square of its length.
        share = constraint_change / (secant.largest_share * jnp.maximum(secant.largest_share, 1))
        margin = SCATTER * share * (secant.curvature + jnp.abs(secant.change))
        secant = secant._replace(margin=margin)
    return secant, responses


class LocalCurvature(NamedTuple):
    """What a perturbation has shown of the shape of `f` around the incumbent."""

    curvature: Array  # that of the `Secant`
    trapezoid_error: Array  # the change in the values, less the change that the gradients imply
    least_decrease: Array  # A smaller decrease may be rounding.
    zero_residual_floor: Array  # If `f` is zero as far as `x` can tell: to within this. Else 0.
    noise_level: Array  # the decrease that a gradient below its own rounding could give
    is_nonquadratic: Array  # The perturbation has left the region where `f` is nearly quadratic.
    is_proportional: Array  # The trapezoid error has shrunk just as the perturbation did.
    is_nonsmooth: Array  # The incumbent is no smooth minimiser.
    may_underflow: Array  # `f` has never changed by more than an amount that may underflow.
    predicts_decrease: Array  # Some parameter could still lower `f` by itself.
    is_steep: Array  # The gradient that is left could give a worthwhile decrease.

    @staticmethod
    def unknown(zero: Array) -> "LocalCurvature":
        no = jnp.asarray(False)
        return LocalCurvature(
            curvature=zero,
            trapezoid_error=zero,
            least_decrease=zero,
            zero_residual_floor=zero,
            noise_level=zero,
            is_nonquadratic=no,
            is_proportional=no,
            is_nonsmooth=no,
            may_underflow=no,
            predicts_decrease=no,
            is_steep=no,
        )


def local_curvature(
    rule: StoppingRule,
    monitor: Monitor,
    value: Array,
    secant: Secant,
    shortenings: Array,
    last: LocalCurvature,
) -> LocalCurvature:
    """`value` is `f` at the incumbent. `last` is what the perturbation showed while longer."""
    eps, curvature, level = rule.epsilon, secant.curvature, monitor.level(value)
    error, slack = secant.change - secant.implied_change, SCATTER * monitor.rounding(value)
    low, high = (share * curvature for share in constants.QUADRATIC_RANGE)
    is_quadratic = (error >= low - slack) & (error <= high + slack)
    is_quadratic = (is_quadratic | (secant.change == 0)) & jnp.isfinite(error)

    # An error that a shorter perturbation has not removed is due to a wrong gradient or to noise.
    persists = ~is_quadratic & (shortenings > 0)
    ratio = SHORTENING * jnp.abs(error / last.trapezoid_error)
    is_proportional = (ratio < constants.PROPORTION_SLACK) & (
        ratio > 1 / constants.PROPORTION_SLACK
    )
    is_proportional &= persists & rule.checks_gradient
    is_noise = persists & ~is_proportional
    is_noise &= jnp.abs(error) <= epsilon(value) ** 0.5 * (level + monitor.decrease(value))
    is_nonquadratic = ~is_quadratic & ~is_noise

    # The curvature gives the change in `f` over a step of any share of the perturbation.
    share = constants.local_share(eps)
    floor = curvature * (max(constants.zero_residual_share(eps), rule.least_accuracy) / share) ** 2
    floor = where(~is_nonquadratic & (level <= floor), floor, 0)
    noise = where(is_noise, SCATTER * jnp.abs(error), monitor.noise)
    least_decrease = SCATTER * LAST_BITS * epsilon(value) * level + noise + floor
    within_tolerance = (
        constants.PREDICTION_MARGIN * curvature * (constants.step_tolerance(eps) / share) ** 2
    )
    prediction = secant.typical_weight(monitor.largest_x.size) * secant.squared_distance
    variation = jnp.abs(monitor.first_value - value).astype(curvature.dtype)
    variation = variation + secant.linear_effect + curvature
    may_underflow = (variation < tiny(curvature) / eps**2) & (secant.largest_share > 0)
    is_kinked = curvature < constants.SMOOTH_RATIO * secant.linear_decrease
    shortened = SHORTENING ** shortenings.astype(curvature.dtype)
    return LocalCurvature(
        curvature=curvature,
        trapezoid_error=error,
        least_decrease=least_decrease,
        zero_residual_floor=floor,
        noise_level=eps * curvature * (shortened / share) ** 2,
        is_nonquadratic=is_nonquadratic,
        is_proportional=is_proportional,
        is_nonsmooth=is_nonquadratic | is_kinked,
        may_underflow=may_underflow & (not rule.allows_constant_objective),
        predicts_decrease=prediction > least_decrease + within_tolerance,
        is_steep=secant.linear_decrease > share * constants.worthwhile_share(eps) * level,
    )


def is_lower(secant: Secant, local: LocalCurvature) -> Array:
    """Whether the second point is lower, by its value, or by the gradients if that is rounding."""
    change, implied = secant.change + secant.margin, secant.implied_change + secant.margin
    by_gradients = implied < -constants.SURE_DECREASE * local.curvature
    found = (change < -local.least_decrease) | ((change <= local.least_decrease) & by_gradients)
    return found & jnp.isfinite(secant.change + secant.implied_change)


def is_level(secant: Secant, local: LocalCurvature, level: Array, eps: float) -> Array:
    """Whether the second point is as low as the incumbent, to an accuracy that the dtype has."""
    # The gradients resolve more than the values do, but along a curved valley they prove less.
    change, floor = jnp.abs(secant.change), local.zero_residual_floor
    rise = jnp.clip(jnp.abs(secant.implied_change), change / constants.LEVEL_FLOOR, change)
    worthwhile = constants.LEVEL_FLOOR * constants.worthwhile_share(eps) * secant.largest_share
    is_resolved = (local.noise_level < level) | (floor > 0)
    return (rise <= (SCATTER * LAST_BITS * eps + worthwhile) * level + floor) & is_resolved


def has_levelled_off(
    secant: Secant, monitor: Monitor, values: tuple[Array, Array], prediction: Array
) -> Array:
    """Whether `f` is flat far ahead of the incumbent, and hardly lower. `values` are those of both.

    Beyond a minimiser `f` would rise ever more steeply, and before one it would go on falling.
    """
    first, second = values
    rounding, height = monitor.rounding(first), monitor.level(second)
    height = jnp.minimum(height, monitor.decrease(first))
    is_flat = secant.last_slope <= LAST_BITS * epsilon(first) * height
    is_flat &= secant.last_slope >= constants.FLATTENED * secant.first_slope
    is_bounded = secant.change <= rounding
    is_bounded &= secant.change >= -constants.TAIL_DECREASE * prediction - rounding
    # If the values could not have shown the fall, every entry of the gradient must have faded.
    has_faded = secant.last_linear_decrease < constants.FLATTENED * secant.linear_decrease
    is_conclusive = (-secant.first_slope > SCATTER * rounding) | has_faded
    return is_flat & is_bounded & is_conclusive & (secant.progress_along > 1 / 2)
