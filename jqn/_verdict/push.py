"""The push that takes a point aside, and what the evaluation there shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import inner, max_abs, none_of
from jqn._base.numerics import epsilon, pattern, tiny, where
from jqn._base.point import Point
from jqn._iteration.endings import step_tolerance
from jqn._iteration.method import Method
from jqn._iteration.watch import LAST_BITS, Watch, least_size, scales
from jqn._verdict import thresholds as at


def generous_lengths(method: Method, watch: Watch, x: Array) -> Array:
    """A push by each parameter's size, to which its past adds if it tends to zero."""
    eps = method.epsilon
    return at.push_share(eps) * scales(jnp.abs(x) + least_size(eps) * watch.peak)


def first_lengths(method: Method, x: Array, step: Array, generous: Array) -> Array:
    """A parameter that the last `step` hardly moves has its own size, however small."""
    own = at.push_share(method.epsilon) * jnp.abs(x)
    return where(jnp.abs(step) < own, own, generous)


def aside(lengths: Array, seed: Array) -> Array:
    """A model learns the way back from one push, so each `seed` gives another."""
    return lengths * pattern(lengths, seed)


class Bowl(NamedTuple):
    """What a push has shown of the held point. All zeros before the first."""

    rise: Array  # of the slopes over the push
    gap: Array  # between the values and what the slopes imply
    resolution: Array  # the least gain that counts
    grain: Array  # where `f` is zero as far as the parameters can tell: by how much; else 0
    blur: Array  # what a slope that lies below rounding could gain
    is_outside: Array  # the push has left the bowl
    is_proportional: Array  # the gap has shrunk as the push did
    is_rough: Array  # the point is no smooth minimiser
    is_flat: Array  # the push has changed nothing
    promises: Array  # some parameter could still gain by itself
    is_steep: Array  # the slope that is left could gain something worthwhile

    @staticmethod
    def blank(zero: Array) -> "Bowl":
        no = jnp.asarray(False)
        return Bowl(zero, zero, zero, zero, zero, no, no, no, no, no, no)


def survey(
    method: Method,
    watch: Watch,
    held: Point,
    pushed: Point,
    lengths: Array,
    last: Bowl,
    cuts: Array,
) -> tuple[Bowl, Array]:
    """The bowl, and the natural lengths: those at which all parameters would weigh alike on `f`.

    `cuts` counts how often the push has been shortened, and `last` is what it showed before.
    """
    region, eps, value = method.region, method.epsilon, held.value
    held, pushed = region.usable(held), region.usable(pushed)
    s, residual = pushed.x - held.x, jnp.abs(region.residual(held.x, held.grad))
    y = where(s == 0, 0, pushed.grad - held.grad)
    rise, fall = inner(jnp.abs(s), jnp.abs(y)), inner(lengths, residual)
    measured = (pushed.value - value).astype(s.dtype)
    gap = measured - inner(s, region.stationarity(held.x, held.grad) + y / 2)

    level, slack = watch.level(value), at.SCATTER * watch.rounding(value)
    in_bowl = (gap >= at.BOWL[0] * rise - slack) & (gap <= at.BOWL[1] * rise + slack)
    in_bowl = (in_bowl | (measured == 0)) & jnp.isfinite(gap)
    ratio = at.SHORTENING * jnp.abs(gap / last.gap)
    is_proportional = ~in_bowl & (ratio < at.PROPORTION_SLACK) & (ratio > 1 / at.PROPORTION_SLACK)
    is_noise = ~in_bowl & (cuts > 0) & ~(is_proportional & method.supplied_gradient)
    is_noise &= jnp.abs(gap) <= epsilon(value) ** 0.5 * (level + watch.descent(value))
    is_outside = ~in_bowl & ~is_noise

    push = at.push_share(eps)
    stiffness = rise * (at.SHORTENING ** cuts.astype(s.dtype) / push) ** 2
    grain = where(is_outside, 0, rise * (at.grain_share(eps) / push) ** 2)
    exact = where(level <= grain, grain, 0)
    noise = where(is_noise, at.SCATTER * jnp.abs(gap), watch.noise)
    resolution = at.SCATTER * LAST_BITS * epsilon(value) * level + noise + exact

    # A slope that the push has not changed counts as if it would take one over `push` of them.
    felt, typical = jnp.maximum(jnp.abs(y), push * residual), jnp.maximum(rise, fall) / s.size
    to_go = where(felt > 0, residual / felt, 0)
    negligible = at.PROMISE_MARGIN * rise * (step_tolerance(eps) / push) ** 2
    promises = typical * inner(to_go, to_go) > resolution + negligible
    natural = where(is_outside, lengths, where(felt > 0, typical / felt, jnp.inf))
    bowl = Bowl(
        rise=rise,
        gap=gap,
        resolution=resolution,
        grain=exact,
        blur=eps * stiffness,
        is_outside=is_outside,
        is_proportional=is_proportional,
        is_rough=is_outside | (rise < at.SMOOTH_RATIO * fall),
        is_flat=rise + fall < tiny(s) / push,
        promises=promises,
        is_steep=fall > push * at.worthwhile_share(eps) * level,
    )
    return bowl, natural


def widened(lengths: Array, natural: Array, generous: Array) -> tuple[Array, Array]:
    """The natural lengths, up to the longest push, and whether they are worth pushing again.

    A parameter may be small only because it has not moved yet, or by chance.
    """
    wider = jnp.maximum(jnp.minimum(natural, max_abs(generous)), lengths)
    return wider, ~none_of(wider > at.UNFELT * lengths)
