"""How a leg stands against the point that it tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import inner, max_abs, none_of
from jqn._base.numerics import epsilon
from jqn._iteration.method import Method
from jqn._iteration.search import Search
from jqn._iteration.state import State
from jqn._iteration.watch import LAST_BITS
from jqn._verdict import thresholds as at
from jqn._verdict.leg import Leg


class Outcome(NamedTuple):
    left: Array  # from the held point to the leg's
    reach: Array  # the most that is left of any parameter's push, as a share of it
    change: Array  # of `f`, from its values
    implied: Array  # the same from the two slopes
    gains: Array
    is_back: Array  # or its next step would be
    is_level: Array  # it is elsewhere, and as good
    is_far: Array  # most of the way to where `lengths` leads
    has_levelled_off: Array  # out there


def outcome_of(method: Method, state: State, search: Search, leg: Leg) -> Outcome:
    region, watch, bowl, eps = method.region, state.watch, leg.bowl, method.epsilon
    held, here = region.usable(leg.held), region.usable(state.point)
    left, lengths, level = here.x - held.x, jnp.abs(leg.lengths), watch.level(held.value)
    change, first = (
        (here.value - held.value).astype(left.dtype),
        region.stationarity(held.x, held.grad),
    )
    slope = inner(left, first)
    last = slope + inner(left, here.grad - held.grad)
    implied, reach = (slope + last) / 2, max_abs(left / lengths)

    by_slopes = (change <= bowl.resolution) & (implied < -at.SURE_DESCENT * bowl.rise)
    gains = ((change < -bowl.resolution) | by_slopes) & jnp.isfinite(change + last)

    near = min(at.BACK[0], at.BACK[1] / left.size**0.5)
    is_back = none_of(~(jnp.abs(left + search.direction) < near * lengths))

    # Slopes resolve more than values do, but along a curved valley they prove less.
    rise = jnp.clip(jnp.abs(implied), jnp.abs(change) / at.LEVEL_FLOOR, jnp.abs(change))
    share = at.SCATTER * LAST_BITS * eps + at.LEVEL_FLOOR * at.worthwhile_share(eps) * reach
    is_level = (rise <= share * level + bowl.grain) & ((bowl.blur < level) | (bowl.grain > 0))

    # Past a minimiser `f` would rise ever more steeply, and before one it would go on falling.
    rounding, height = watch.rounding(held.value), watch.level(here.value)
    flat = LAST_BITS * epsilon(held.value) * jnp.minimum(height, watch.descent(held.value))
    has_flattened = (last <= flat) & (last >= at.FLATTENED * slope)
    is_bounded = (change <= rounding) & (change >= -at.TAIL_GAIN * leg.promise - rounding)
    is_far = inner(left, leg.lengths) > inner(lengths, lengths) / 2
    levelled = has_flattened & is_bounded & is_far
    return Outcome(left, reach, change, implied, gains, is_back, is_level, is_far, levelled)
