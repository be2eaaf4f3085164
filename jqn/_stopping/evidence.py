"""What the point of a leg shows of the point that is held."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import epsilon, tiny, where
from jqn._base.points import Point
from jqn._methods.method import Method
from jqn._stopping import constants as at
from jqn._stopping.monitor import LAST_BITS, Watch
from jqn._stopping.rule import step_tolerance
from jqn._storage.state import State
from jqn._xla.reductions import totals


class Chord(NamedTuple):
    """The way `s` from the held point to the leg's, over which the gradient changes by `y`."""

    change: Array  # of `f`, from its values
    slope: Array  # sᵀg at the held point
    last_slope: Array  # the same at the leg's
    rise: Array  # sᵀy with no cancellation
    fall: Array  # what the held point's slopes could gain over the lengths of the push
    last_fall: Array  # the same at the leg's point
    effect: Array  # the same with those that the region holds
    to_go: Array  # the squared distance to each parameter's own minimum, in natural lengths
    along: Array  # how much of the way to `lengths` it goes
    reach: Array  # its largest entry, as a share of that length
    miss: Array  # the same after the next step
    weakest: Array  # one over the least weight on `f` of a parameter that could be pushed further
    strongest: Array  # the greatest weight of one that has been pushed by more than its size
    margin: Array | float  # what it may have gained by leaving the constraints

    @property
    def implied(self) -> Array:
        """The change in `f`, from the slopes."""
        return (self.slope + self.last_slope) / 2


def weights_beyond(x: Array, lengths: Array, felt: Array) -> Array:
    """The weight on `f` of each parameter that is not zero, yet smaller than its push."""
    return where((x != 0) & (jnp.abs(x) < lengths) & (felt < jnp.inf), lengths * felt, 0)


def chord_of(
    method: Method, state: State, held: Point, step: Array, lengths: Array, longest: Array
) -> tuple[Chord, Array]:
    """The chord, and how strongly each parameter has felt it."""
    region, push = method.region, at.push_share(method.epsilon)
    slopes = jnp.abs(held.grad)
    held, here, residual, astray = method.contrast(state.watch, held, state.point, lengths)
    s, residual = here.x - held.x, jnp.abs(residual)
    y = where(s == 0, 0, here.grad - held.grad)
    # A slope that has not changed counts as if it would over many pushes.
    felt = jnp.maximum(jnp.abs(y), push * residual)
    sums = [
        s * region.stationarity(held.x, held.grad),
        s * region.stationarity(held.x, here.grad),
        jnp.abs(s * y),
        jnp.abs(lengths) * residual,
        jnp.abs(lengths * region.residual(here.x, here.grad)),
        lengths * slopes,
        where(felt > 0, residual / felt, 0) ** 2,
        s * lengths,
        lengths * lengths,
    ]
    weakness = where((at.UNFELT * lengths < longest) & (s != 0), 1 / (lengths * felt), 0)
    shares = [jnp.abs(s / lengths), jnp.abs((s + step) / lengths)]
    found = totals(sums, [*shares, weakness, weights_beyond(held.x, lengths, felt)])
    change = (here.value - held.value).astype(s.dtype)
    chord = Chord._make([change, *found[:7], found[7] / found[8], *found[9:], 0.0])
    if astray is not None:  # A way along a curved constraint strays by the square of its length.
        share = astray / (chord.reach * jnp.maximum(chord.reach, 1))
        chord = chord._replace(margin=at.SCATTER * share * (chord.rise + jnp.abs(change)))
    return chord, felt


class Bowl(NamedTuple):
    """What a push has shown of the shape of `f` around the held point."""

    rise: Array
    gap: Array  # between the values and what the slopes imply
    resolution: Array  # the least gain that counts
    grain: Array  # where `f` is zero as far as the parameters can tell: by how much; else 0
    blur: Array  # what a slope that lies below rounding could gain
    is_outside: Array  # the push has left the bowl
    is_proportional: Array  # the gap has shrunk as the push did
    is_rough: Array  # the point is no smooth minimiser
    is_faint: Array  # `f` has never been seen to change by more than what may underflow
    promises: Array  # some parameter could still gain by itself
    is_steep: Array  # the slope that is left could gain something worthwhile


def typical_weight(chord: Chord, n: int) -> Array:
    return jnp.maximum(chord.rise, chord.fall) / n


def bowl_of(
    method: Method, watch: Watch, value: Array, chord: Chord, last: Bowl, cuts: Array
) -> Bowl:
    """`cuts` counts how often the push has been shortened, and `last` is what it showed before."""
    eps, rise, level = method.epsilon, chord.rise, watch.level(value)
    gap, slack = chord.change - chord.implied, at.SCATTER * watch.rounding(value)
    in_bowl = (gap >= at.BOWL[0] * rise - slack) & (gap <= at.BOWL[1] * rise + slack)
    in_bowl = (in_bowl | (chord.change == 0)) & jnp.isfinite(gap)
    ratio = at.SHORTENING * jnp.abs(gap / last.gap)
    is_proportional = (ratio < at.PROPORTION_SLACK) & (ratio > 1 / at.PROPORTION_SLACK)
    is_proportional &= ~in_bowl & (cuts > 0) & method.supplied_gradient
    is_noise = ~in_bowl & (cuts > 0) & ~is_proportional
    is_noise &= jnp.abs(gap) <= epsilon(value) ** 0.5 * (level + watch.descent(value))
    is_outside = ~in_bowl & ~is_noise

    push = at.push_share(eps)
    grain = rise * (max(at.grain_share(eps), method.coarsest_share) / push) ** 2
    grain = where(~is_outside & (level <= grain), grain, 0)
    noise = where(is_noise, at.SCATTER * jnp.abs(gap), watch.noise)
    resolution = at.SCATTER * LAST_BITS * epsilon(value) * level + noise + grain
    negligible = at.PROMISE_MARGIN * rise * (step_tolerance(eps) / push) ** 2
    seen = jnp.abs(watch.start_value - value).astype(rise.dtype) + chord.effect + rise
    return Bowl(
        rise=rise,
        gap=gap,
        resolution=resolution,
        grain=grain,
        blur=eps * rise * (at.SHORTENING ** cuts.astype(rise.dtype) / push) ** 2,
        is_outside=is_outside,
        is_proportional=is_proportional,
        is_rough=is_outside | (rise < at.SMOOTH_RATIO * chord.fall),
        is_faint=(seen < tiny(rise) / eps**2) & (chord.reach > 0) & (not method.allows_constants),
        promises=typical_weight(chord, watch.peak.size) * chord.to_go > resolution + negligible,
        is_steep=chord.fall > push * at.worthwhile_share(eps) * level,
    )


def is_flat(chord: Chord, eps: float) -> Array:
    return chord.rise + chord.fall < tiny(chord.rise) / at.push_share(eps) ** 2


def gains(chord: Chord, bowl: Bowl) -> Array:
    change, implied = chord.change + chord.margin, chord.implied + chord.margin
    by_slopes = (change <= bowl.resolution) & (implied < -at.SURE_DESCENT * bowl.rise)
    is_lower = (change < -bowl.resolution) | by_slopes
    return is_lower & jnp.isfinite(chord.change + chord.implied)


def is_level(chord: Chord, bowl: Bowl, level: Array, eps: float) -> Array:
    """Whether the leg has ended elsewhere on a floor as good, and one that the dtype resolves."""
    # Slopes resolve more than values do, but along a curved valley they prove less.
    change = jnp.abs(chord.change)
    rise = jnp.clip(jnp.abs(chord.implied), change / at.LEVEL_FLOOR, change)
    share = at.SCATTER * LAST_BITS * eps + at.LEVEL_FLOOR * at.worthwhile_share(eps) * chord.reach
    return (rise <= share * level + bowl.grain) & ((bowl.blur < level) | (bowl.grain > 0))


def has_levelled_off(chord: Chord, watch: Watch, held: Array, here: Array, promise: Array) -> Array:
    """Past a minimiser `f` would rise ever more steeply, and before one it would go on falling."""
    rounding, height = watch.rounding(held), jnp.minimum(watch.level(here), watch.descent(held))
    has_flattened = chord.last_slope <= LAST_BITS * epsilon(held) * height
    has_flattened &= chord.last_slope >= at.FLATTENED * chord.slope
    is_bounded = (chord.change <= rounding) & (chord.change >= -at.TAIL_GAIN * promise - rounding)
    # If the values could not have shown the fall, the slopes must have faded one by one.
    is_telling = (-chord.slope > at.SCATTER * rounding) | (
        chord.last_fall < at.FLATTENED * chord.fall
    )
    return has_flattened & is_bounded & is_telling & (chord.along > 1 / 2)
