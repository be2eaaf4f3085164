"""What a second point shows about the incumbent.

Write `s` for the step from the incumbent `x` to that point, `y` for the change in the gradient `g`,
and `l` for the lengths of the perturbation. The weight of parameter `i` is `lᵢ·|yᵢ|`, which is the
change in `f` that its curvature causes.
"""

from typing import Any, NamedTuple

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
    implied_change: Array  # the same from the gradients, by the trapezoid rule
    first_slope: Array  # sᵀg at the incumbent
    last_slope: Array  # sᵀg at the second point
    next_slope: Array  # the same for the step from the incumbent to the method's next point
    curvature: Array  # Σ|sᵢyᵢ|, which is sᵀy without cancellation
    total_weight: Array
    linear_decrease: Array  # Σ|lᵢgᵢ|, of the projected gradient at the incumbent
    linear_effect: Array  # the same with the active variables, and with no cancellation
    separate_decrease: Array  # what the parameters could gain, each by moving alone
    response_to_sizes: Array  # Σ|xᵢyᵢ|
    weight_of_sizes: Array  # the sum of the weights, if each parameter moved by its size,
    weight_of_travel: Array  # or as far as it has travelled
    largest_share: Array  # the largest |sᵢ/lᵢ|
    next_largest_share: Array  # the same after the method's next step
    grown_share: Array  # the largest among the parameters that have grown out of all proportion
    greatest_weight: Array
    inverse_least_weight: Array  # among the parameters that have moved
    margin: Array | None  # the decrease that leaving the constraints may account for


def secant_between(
    rule: StoppingRule,
    incumbent: Point,
    state: Any,
    monitor: Monitor,
    next_step: Array,
    lengths: Array,
) -> tuple[Secant, Array]:
    """The secant from the incumbent to the state's point, and the weights: NaN where `s` is 0."""
    compared = rule.compare(monitor, incumbent, state.point, lengths)
    first, second, gradient, terms, constraint_change = compared
    s, share = second.x - first.x, constants.local_share(rule.epsilon)
    has_moved = s != 0
    y = where(has_moved, second.grad - first.grad, 0)
    # A derivative that has not changed is taken to change by its own size over many perturbations.
    weights = where(has_moved, lengths * jnp.maximum(jnp.abs(y), share * terms), 0)
    linear, curvatures = lengths * jnp.abs(gradient), jnp.abs(s * y)
    # A parameter at zero is still added to terms of the size that its perturbation implies.
    sizes = jnp.maximum(jnp.abs(first.x) / lengths, 1 / share)
    shares, earlier = jnp.abs(s / lengths), monitor.earlier_sizes
    has_grown = (jnp.abs(first.x) > constants.SUSPECT_GROWTH * earlier) & (earlier > 0)
    last_gradient = rule.feasible_set.stationarity(first.x, second.grad)
    sums = {
        "first_slope": s * rule.feasible_set.stationarity(first.x, first.grad),
        "last_slope": s * last_gradient,
        "next_slope": (s + next_step) * last_gradient,
        "curvature": curvatures,
        "total_weight": weights,
        "linear_decrease": linear,
        "linear_effect": lengths * terms,
        "separate_decrease": where(weights > 0, linear / weights * linear, 0),
        "response_to_sizes": curvatures * sizes,
        "weight_of_sizes": curvatures * sizes * sizes,
        "weight_of_travel": curvatures * ((first.x - monitor.earlier_x) / lengths) ** 2,
    }
    maxima = {
        "largest_share": shares,
        "grown_share": rule.of_essential(state, where(has_grown, shares, 0)),
        "next_largest_share": jnp.abs((s + next_step) / lengths),
        "greatest_weight": curvatures,
        "inverse_least_weight": where(has_moved, 1 / weights, 0),
    }
    found = dict(zip(sums | maxima, totals([*sums.values()], [*maxima.values()]), strict=True))
    change = (second.value - first.value).astype(s.dtype)
    implied_change, margin = (found["first_slope"] + found["last_slope"]) / 2, None
    if constraint_change is not None:
        # A straight step leaves a curved constraint by the square of its length.
        moved = found["largest_share"]
        departure = constraint_change / (moved * jnp.maximum(moved, 1))
        margin = SCATTER * departure * (found["curvature"] + jnp.abs(change))
    secant = Secant(change=change, implied_change=implied_change, margin=margin, **found)
    return secant, where(has_moved, weights, jnp.nan)


class LocalCurvature(NamedTuple):
    """What a perturbation has shown of the shape of `f` around the incumbent."""

    total_weight: Array  # that of the `Secant`; infinite if the gradients are not to be trusted
    trapezoid_error: Array  # the change in the values, less the change that the gradients imply
    least_decrease: Array  # A point counts as lower if its value is so by more than this.
    zero_residual_floor: Array  # If `f` is zero as far as `x` can tell: to within this. Else 0.
    noise_level: Array  # the decrease that a gradient below its own rounding could give
    is_nonquadratic: Array  # The perturbation has left the region where `f` is nearly quadratic.
    is_proportional: Array  # The trapezoid error has shrunk just as the perturbation did.
    is_nonsmooth: Array  # The incumbent is no smooth minimiser.
    is_unresolved: Array  # The perturbation shows nothing, as it underflows or is far too long.
    may_be_level: Array  # If a descent ends elsewhere at the same value, the floor is truly level.
    predicts_decrease: Array  # Some parameter could still lower `f` by itself.
    is_steep: Array  # The gradient that is left could give a worthwhile decrease.

    @staticmethod
    def unknown(least_decrease: Array) -> "LocalCurvature":
        zero, no = jnp.zeros_like(least_decrease), jnp.asarray(False)
        return LocalCurvature(
            total_weight=jnp.full_like(zero, jnp.inf),
            trapezoid_error=zero,
            least_decrease=least_decrease,
            zero_residual_floor=zero,
            noise_level=zero,
            is_nonquadratic=no,
            is_proportional=no,
            is_nonsmooth=no,
            is_unresolved=no,
            may_be_level=no,
            predicts_decrease=no,
            is_steep=no,
        )


def local_curvature(
    rule: StoppingRule,
    monitor: Monitor,
    value: Array,
    secant: Secant,
    is_too_long: Array,
    last: LocalCurvature,
) -> LocalCurvature:
    """`value` is `f` at the incumbent. `last` is what the previous perturbation showed."""
    eps, curvature, level = rule.epsilon, secant.curvature, monitor.level(value)
    share, decrease = constants.local_share(eps), monitor.total_decrease(value)
    error, rounding = secant.change - secant.implied_change, SCATTER * monitor.rounding(value)
    low, high = (each * curvature for each in constants.QUADRATIC_RANGE)
    is_quadratic = (error >= low - rounding) & (error <= high + rounding) & jnp.isfinite(error)

    # An error that a shorter perturbation has not removed is due to noise or to a wrong gradient.
    persists, is_proportional = ~is_quadratic & last.is_nonquadratic, last.is_proportional
    is_noise = persists & (jnp.abs(error) <= epsilon(value) ** 0.5 * (level + decrease))
    if rule.checks_gradient:
        ratio, most = SHORTENING * jnp.abs(error / last.trapezoid_error), constants.PROPORTION_SLACK
        is_proportional = persists & (ratio < most) & (ratio > 1 / most)
        is_noise &= ~is_proportional
    is_nonquadratic = ~(is_quadratic | is_noise)
    is_sloped = curvature < constants.SMOOTH_RATIO * secant.linear_decrease
    weight = secant.total_weight
    if rule.stops_at_noise:  # The gradient that is left then shows neither a kink nor a way down.
        is_sloped &= (
            secant.linear_decrease * (secant.linear_decrease / monitor.noise) > 2 * curvature
        )
        weight = jnp.maximum(weight, monitor.noise / constants.SURE_DECREASE)
    is_nonsmooth = is_nonquadratic | is_sloped

    floor = rule.zero_residual_floor(monitor, value, secant.weight_of_sizes)
    is_zero = ~is_nonquadratic & (level <= floor) & (value >= -jnp.abs(monitor.first_value))
    floor = where(is_zero, floor, 0)
    noise_level = eps / share * secant.response_to_sizes
    least_decrease = SCATTER * LAST_BITS * epsilon(value) * level + floor
    least_decrease += where(is_noise, SCATTER * jnp.abs(error), monitor.noise)
    within_tolerance = constants.PREDICTION_MARGIN * (constants.step_tolerance(eps) / share) ** 2

    # A valley may only seem level, if it has been followed so far that the effects of the
    # parameters cancel, or if rounding hides its slope.
    may_be_level = ~(constants.cancellation(eps) * (level + decrease) < secant.weight_of_travel)
    if rule.may_miss_valleys:
        may_be_level &= noise_level < level

    # If `x` has travelled so far that its last bit outweighs all of `f`, nothing can be verified.
    is_unresolved = is_too_long | (eps**2 * secant.weight_of_travel > level + decrease)
    if not rule.allows_constant_objective:
        is_flat = curvature + secant.linear_decrease < tiny(curvature) / share**2
        is_faint = decrease + secant.linear_effect + curvature < tiny(curvature) / eps**2
        is_unresolved |= is_faint & (is_flat | is_nonsmooth) & (secant.largest_share > 0)
    return LocalCurvature(
        total_weight=where(is_nonsmooth, jnp.inf, weight) if rule.checks_gradient else weight,
        trapezoid_error=error,
        least_decrease=least_decrease,
        zero_residual_floor=floor,
        noise_level=noise_level,
        is_nonquadratic=is_nonquadratic,
        is_proportional=is_proportional,
        is_nonsmooth=is_nonsmooth,
        is_unresolved=is_unresolved,
        may_be_level=(may_be_level | is_zero) & ~is_nonsmooth,
        predicts_decrease=secant.separate_decrease > least_decrease + within_tolerance * curvature,
        is_steep=secant.linear_decrease > share * constants.worthwhile_share(eps) * level,
    )


def is_lower(secant: Secant, local: LocalCurvature) -> Array:
    """Whether the second point is lower, by its value, or by the gradients if that is rounding."""
    change, implied = secant.change, secant.implied_change
    if secant.margin is not None:
        change, implied = change + secant.margin, implied + secant.margin
    by_gradients = implied < -constants.SURE_DECREASE * local.total_weight
    found = (change < -local.least_decrease) | ((change <= local.least_decrease) & by_gradients)
    return found & jnp.isfinite(secant.change + secant.implied_change)


def is_level(secant: Secant, local: LocalCurvature, level: Array, eps: float) -> Array:
    """Whether the second point is as low as the incumbent, to an accuracy that the dtype has."""
    worthwhile = constants.LEVEL_FLOOR * constants.worthwhile_share(eps) * secant.largest_share
    # The residuals of a good fit are small differences, so their squares have few digits.
    noise = local.least_decrease + jnp.sqrt(eps * local.noise_level) * jnp.sqrt(level)
    return (jnp.abs(secant.change) <= noise + worthwhile * level) & local.may_be_level


def has_levelled_off(secant: Secant, monitor: Monitor, values: tuple[Array, Array]) -> Array:
    """Whether `f` is flat far ahead of the incumbent, and no higher. `values` are those of both.

    Beyond a minimiser `f` would rise ever more steeply, and before one it would go on falling.
    """
    value, far_value = values
    height = jnp.minimum(monitor.level(far_value), monitor.decrease(value))
    is_flat = secant.last_slope <= LAST_BITS * epsilon(value) * height
    # The far point lies beside the floor of the valley, and that rise could cancel a fall along it.
    is_flat &= secant.next_slope >= constants.FLATTENED * secant.first_slope
    return is_flat & (secant.change <= monitor.rounding(value))
