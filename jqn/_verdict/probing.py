"""Where an audit probes next, and what it makes of each probe."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import Flow
from jqn._backend.reductions import max_abs
from jqn._base.numerics import divide, where
from jqn._base.point import Point
from jqn._base.tree import select
from jqn._regions.region import Region
from jqn._verdict import consistency
from jqn._verdict import thresholds as at
from jqn._verdict.audit import Audit, bold_root
from jqn._verdict.exploration import LeanWalk, Walk, lengths_after, pattern, scales
from jqn._verdict.protocol import CHECK, EXPLORE, FAR, Ending, Memory
from jqn._verdict.runaway import has_lost_a_valley
from jqn._verdict.thresholds import Precision
from jqn._verdict.tolerances import Tolerances


def next_probe(
    rule: Tolerances, audit: Audit, region: Region, point: Point, sizes: Array, purpose: Array
) -> Array:
    own = rule.precision.probe_length * scales(sizes)
    push = where(audit.is_walking, getattr(audit.walk, "lengths", own), own) * pattern(sizes)
    grad, unknown = point.grad, region.unknown(point)
    if unknown is not None:  # Only a step inside can show whether such a variable should stay.
        asks = unknown.any() & (purpose == EXPLORE)
        grad, push = where(asks & unknown, 0, grad), where(asks & ~unknown, 0, push)
    push = region.open_part(point.x, grad, push)
    probe = where(audit.is_walking & (max_abs(audit.walk.probe) > 0), audit.walk.probe, push)
    if not rule.checks_gradient:
        return probe
    return where(purpose == CHECK, push * consistency.shortening(audit), probe)


class Findings(NamedTuple):
    """What a search of an audit has shown."""

    walk: Walk | LeanWalk
    returned: Array  # the walk is over, with nothing left to find
    promising: Array  # it expects a gain
    doubted: Array  # a valley may hide below rounding
    lost: Array  # the solve may have run away along one
    needless: Array  # exploring would add nothing
    in_vain: Array  # the last restart gained nothing
    is_flat: Array  # the gradient is zero
    roots: Array  # for a restart


def findings(
    rule: Tolerances,
    memory: Memory,
    region: Region,
    end: Ending,
    inverse: Callable | None,
    flow: Flow,
) -> Findings:
    watch, audit, precision, value = memory.watch, memory.audit, rule.precision, end.origin.value

    def find(_: Findings | None) -> Findings:
        point, unknown = region.usable(end.point), region.unknown(end.point)
        residual, sizes = region.residual(point.x, point.grad), watch.sizes(point, precision)
        fixed = lax.stop_gradient((memory, region, end, sizes))
        walk, returned, promising = lax.stop_gradient(_after_probe(precision, *fixed, inverse))
        lost = has_lost_a_valley(watch, value, audit.fall, precision)
        doubted = audit.may_hide_a_valley(value, precision)
        # Across a valley, a few steps or one push may happen to run along the pattern.
        covered = audit.has_covered_the_space & (~doubted | (end.n_iter > 2 * point.x.size))
        needless = covered & ~lost & (unknown is None or ~unknown.any())
        returned &= (
            ~doubted | (audit.probes > 0) | (point.x.size == 1) | (end.course.purpose == FAR)
        )
        # After an audit the matrix is too large on purpose, so that soft directions get explored.
        own = precision.probe_length * scales(sizes)
        roots = bold_root(
            where(end.course.purpose == EXPLORE, getattr(walk, "lengths", own), own), residual
        )
        in_vain = watch.restart_was_in_vain(value)
        is_flat = max_abs(residual) == 0
        return Findings(walk, returned, promising, doubted, lost, needless, in_vain, is_flat, roots)

    if isinstance(audit.walk, LeanWalk):
        return find(None)
    # The branch is always taken. It keeps XLA from working all this out again for each use.
    blank = Findings(audit.walk, *[jnp.zeros_like(end.moved)] * 7, end.point.x)  # type: ignore[call-arg]
    return flow.when(end.ended, find, blank)


def _after_probe(
    precision: Precision,
    memory: Memory,
    region: Region,
    end: Ending,
    sizes: Array,
    inverse: Callable[[Array], Array] | None,
) -> tuple[Walk | LeanWalk, Array, Array]:
    """The walk, whether it is over with nothing left to find, and whether it expects a gain."""
    point, pair, audit, watch = end.point, end.pair, memory.audit, memory.watch
    own, far = precision.probe_length * scales(sizes), end.course.purpose == FAR
    if isinstance(audit.walk, LeanWalk):
        image = pair.y * own**2 if inverse is None else inverse(pair.y)
        image = where(region.open_part(point.x, point.grad, own) != 0, image, 0)
        lean, returned = audit.walk.after(end.course.direction, image, own)
        explored = end.course.purpose == EXPLORE
        return LeanWalk(where(explored, lean.probe, 0)), returned | far, jnp.zeros_like(far)
    pushed = Walk.along(where(far, jnp.maximum(own, jnp.abs(pair.s)), own))
    before = select(audit.is_walking, audit.walk, pushed)
    lengths, free = before.lengths, region.open_part(point.x, point.grad, own) != 0

    def precondition(v: Array) -> Array:
        image = lengths * (lengths * v) * divide(1.0, audit.rise) if inverse is None else inverse(v)
        return where(free, image, 0)

    onward = before.after(pair.s, where(free, pair.y, 0), precondition)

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
    shorter = where(jnp.any(lengths > own), own, lengths / at.FURTHEST_PROBE)
    walk = select(outside, Walk.along(shorter), walk)
    first = Walk.along(lengths_after(sizes, pair.s, pair.y, precision.probe_length))
    walk = select(end.course.purpose == EXPLORE, walk, first)
    # On the floor of a valley that is flat to rounding, there is nothing to find either.
    is_flat &= ~is_push & (precision.most_noise * audit.rise > resolution) & (pair.sy >= 0)
    returned = walk.has_returned | is_flat | ~free.any()

    unknown = region.unknown(point)
    if unknown is not None:  # Next, only those that were going down at the probe.
        falling = where(unknown & (pair.grad * pair.s < 0), pair.s, 0)
        walk = select(unknown.any(), Walk.along(own, falling / 2), walk)
        returned = where(unknown.any(), max_abs(falling) == 0, returned)
    came_back = ~(max_abs(onward.probe / lengths) > 0.5)
    return *select(far, (onward, came_back), (walk, returned)), promising & ~outside
