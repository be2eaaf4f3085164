"""What a constrained solve learns from each search: its scales, and whether it makes progress."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.tree import pytree
from jqn._verdict import runaway
from jqn._verdict import thresholds as at
from jqn._verdict.exploration import scales
from jqn._verdict.optimality import merit_level, sizes_of
from jqn._verdict.protocol import START, STEP, Ending
from jqn._verdict.thresholds import Precision
from jqn._verdict.watch import Watch


@pytree
class Record:
    stiffness: Array  # see `Balance.allowance`; it fades as the point moves on
    travelled: Array  # which parameters have moved
    push: Array  # the parameters to push aside next
    stalled_value: Array  # f at the last feasible stall; infinite before the first
    stalled_violation: Array  # the violation at the last stall of a restoration
    levelling: Array  # the long steps outwards in a row that have each gained less, and nothing

    @staticmethod
    def blank(x: Array, value: Array) -> "Record":
        no, never = jnp.zeros_like(x, bool), jnp.full_like(x[0], jnp.inf)
        return Record(jnp.zeros_like(x), no, no, jnp.full_like(value, jnp.inf), never, jnp.int32(0))


def after_search(
    watch: Watch, record: Record, region: Any, end: Ending, precision: Precision
) -> tuple[Watch, Record]:
    origin, point, trial = region.usable(end.origin), end.point, region.usable(end.pair.trial)
    watch = dataclasses.replace(watch, peak=jnp.maximum(watch.peak, jnp.abs(point.x)))
    moves = jnp.abs(end.pair.s) / scales(sizes_of(watch, point.x, precision))
    reach, multipliers = moves.max(), origin.plan.multipliers

    # Across a kink the slopes jump however short the step, which is no sign of stiffness.
    y = trial.lagrangian_grad(multipliers) - origin.lagrangian_grad(multipliers)
    seen = jnp.abs(y) / jnp.maximum(reach, precision.probe_length)
    tried = end.ended & (end.course.purpose != START) & jnp.isfinite(seen).all()
    fading = jnp.maximum(1 - reach / at.LOCAL_REACH, 0)

    # Progress is a gain that the values show, or a fall in what the steps promise.
    promise, rounding = -end.course.slope, at.LAST_BITS * precision.epsilon * merit_level(origin)
    shows = (-end.pair.change > rounding) & (reach > precision.straight_length)
    dwindles = promise < at.GRADIENT_PROGRESS * watch.low_gradient
    stepped = end.moved & (end.course.purpose == STEP)
    outwards = jnp.isfinite(runaway.far_step(watch, point.x, end.pair.s)) & ~origin.plan.restoring
    levels = outwards & dwindles & runaway.may_be_levelling_off(watch, point.value, end.course)

    watch = dataclasses.replace(
        watch,
        low_gradient=where(stepped & (shows | dwindles), promise, watch.low_gradient),
        idle=where(stepped, where(shows | dwindles, 0, watch.idle + 1), watch.idle),
    )
    return watch, dataclasses.replace(
        record,
        stiffness=where(tried, jnp.maximum(seen, record.stiffness) * fading, record.stiffness),
        travelled=record.travelled | (end.moved & (moves > precision.most_noise)),
        levelling=where(stepped, where(levels, record.levelling + 1, 0), record.levelling),
    )
