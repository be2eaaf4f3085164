"""Where an audit probes next, and what it makes of each probe."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import max_abs
from jqn._base.numerics import divide
from jqn._base.point import Point
from jqn._base.tree import select
from jqn._regions.region import Region
from jqn._verdict import consistency
from jqn._verdict import thresholds as at
from jqn._verdict.audit import Audit
from jqn._verdict.exploration import Walk, lengths_after, pattern, scales
from jqn._verdict.protocol import CHECK, EXPLORE, FAR, Ending, Memory
from jqn._verdict.thresholds import Precision
from jqn._verdict.tolerances import Tolerances


def next_probe(
    rule: Tolerances, audit: Audit, region: Region, point: Point, sizes: Array, purpose: Array
) -> Array:
    own = rule.precision.probe_length * scales(sizes)
    push = jnp.where(audit.is_walking, audit.walk.lengths, own) * pattern(sizes)
    grad, unknown = point.grad, region.unknown(point)
    if unknown is not None:  # Only a step inside can show whether such a variable should stay.
        asks = unknown.any() & (purpose == EXPLORE)
        grad, push = jnp.where(asks & unknown, 0, grad), jnp.where(asks & ~unknown, 0, push)
    push = region.open_part(point.x, grad, push)
    probe = jnp.where(audit.is_walking & (max_abs(audit.walk.probe) > 0), audit.walk.probe, push)
    if not rule.checks_gradient:
        return probe
    return jnp.where(purpose == CHECK, push * consistency.shortening(audit), probe)


def after_probe(
    precision: Precision,
    memory: Memory,
    region: Region,
    end: Ending,
    sizes: Array,
    inverse: Callable[[Array], Array] | None,
) -> tuple[Walk, Array, Array]:
    """The walk, whether it is over with nothing left to find, and whether it expects a gain."""
    point, pair, audit, watch = end.point, end.pair, memory.audit, memory.watch
    own, far = precision.probe_length * scales(sizes), end.course.purpose == FAR
    pushed = Walk.along(jnp.where(far, jnp.maximum(own, jnp.abs(pair.s)), own))
    before = select(audit.is_walking, audit.walk, pushed)
    lengths, free = before.lengths, region.open_part(point.x, point.grad, own) != 0

    def precondition(v: Array) -> Array:
        image = lengths * (lengths * v) * divide(1.0, audit.rise) if inverse is None else inverse(v)
        return jnp.where(free, image, 0)

    onward = before.after(pair.s, jnp.where(free, pair.y, 0), precondition)

    # A slope along the probe that promises a gain gets a probe at its minimum.
    resolution = audit.resolution(watch, point.value, precision)
    rounding = at.SCATTER_MARGIN * resolution
    curvature = jnp.maximum(pair.sy, jnp.abs(pair.predicted) * precision.epsilon)
    to_minimum = divide(-pair.predicted, curvature)
    promising = -pair.predicted * to_minimum / 2 > jnp.maximum(
        watch.worthwhile(point.value), rounding
    )
    to_size = divide(1.0, precision.probe_length * max_abs(pair.s / lengths))
    furthest = jnp.minimum(at.FURTHEST_PROBE, to_size)
    multiple = jnp.clip(to_minimum, -furthest, furthest)
    promising &= jnp.abs(multiple - 1) > 0.5
    walk = select(promising, Walk.along(lengths, multiple * pair.s), onward)
    is_flat = ~promising & (jnp.abs(pair.sy) + jnp.abs(pair.predicted) <= resolution)

    # A push that leaves the bowl is repeated, shorter.
    is_push = ~(max_abs(before.probe) > 0)
    outside = is_push & (jnp.abs(audit.gap) > at.BOWL_GAP * jnp.abs(pair.sy) + rounding)
    shorter = jnp.where(jnp.any(lengths > own), own, lengths / at.FURTHEST_PROBE)
    walk = select(outside, Walk.along(shorter), walk)
    first = Walk.along(lengths_after(sizes, pair.s, pair.y, precision.probe_length))
    walk = select(end.course.purpose == EXPLORE, walk, first)
    # On the floor of a valley that is flat to rounding, there is nothing to find either.
    is_flat &= ~is_push & (precision.most_noise * audit.rise > resolution) & (pair.sy >= 0)
    returned = walk.has_returned | is_flat | ~free.any()

    unknown = region.unknown(point)
    if unknown is not None:  # Next, only those that were going down at the probe.
        falling = jnp.where(unknown & (pair.grad * pair.s < 0), pair.s, 0)
        walk = select(unknown.any(), Walk.along(own, falling / 2), walk)
        returned = jnp.where(unknown.any(), max_abs(falling) == 0, returned)
    came_back = ~(max_abs(onward.probe / lengths) > 0.5)
    return *select(far, (onward, came_back), (walk, returned)), promising & ~outside
