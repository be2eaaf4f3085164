"""What a constrained solve learns from each search: its scales, and whether it makes progress."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import epsilon, where
from jqn._base.tree import pytree
from jqn._methods.search import Search
from jqn._methods.sqp import constants as at
from jqn._methods.sqp.merit import merit_level
from jqn._methods.sqp.optimality import sizes_of
from jqn._methods.sqp.problem import Constrained
from jqn._stopping.monitor import LAST_BITS, SLOPE_PROGRESS, Watch, scales
from jqn._stopping.rule import far_step, growth
from jqn._xla.reductions import max_abs


@pytree
class Record:
    stiffness: Array  # see `Balance.allowance`; it fades as the point moves on
    travelled: Array  # unused, but saved states have this leaf
    push: Array  # the parameters to nudge aside next
    stalled_value: Array  # saved states have this name for the `suspect`
    stalled_violation: Array  # the violation at the last stall of a restoration
    levelling: Array  # the long steps outwards in a row that have each gained less, and nothing

    @staticmethod
    def blank(x: Array, value: Array) -> "Record":
        no, never = jnp.zeros_like(x, bool), jnp.full_like(x[0], jnp.inf)
        return Record(jnp.zeros_like(x), no, no, jnp.zeros_like(value), never, jnp.int32(0))

    @property
    def suspect(self) -> Array:
        """The last that a search has named: see `suspect.py`."""
        return self.stalled_value

    def suspecting(self, suspect: Array) -> "Record":
        suspect = where(suspect != 0, suspect.astype(self.suspect.dtype), self.suspect)
        return dataclasses.replace(self, stalled_value=suspect)


def after_search(
    watch: Watch,
    record: Record,
    points: tuple[Constrained, Constrained, Constrained],
    search: Search,
    flags: tuple[Array, Array],
    eps: float,
) -> tuple[Watch, Record]:
    (origin, trial, point), (searched, stepped) = points, flags
    s = where(jnp.isfinite(search.best_change), trial.x - origin.x, 0)
    watch = dataclasses.replace(watch, peak=jnp.maximum(watch.peak, jnp.abs(point.x)))
    moves = jnp.abs(s) / scales(sizes_of(watch, point.x, eps))
    reach, multipliers = moves.max(), origin.plan.multipliers

    # Across a kink the slopes jump however short the step, which is no sign of stiffness.
    y = trial.lagrangian_grad(multipliers) - origin.lagrangian_grad(multipliers)
    seen = jnp.abs(y) / jnp.maximum(reach, at.local_length(eps))
    tried = searched & jnp.isfinite(seen).all()
    fading = jnp.maximum(1 - reach / at.LOCAL_REACH, 0)

    # Progress is a gain that the values show, or a fall in what the steps promise.
    promise, rounding = -search.slope, LAST_BITS * eps * merit_level(origin)
    shows = (-search.best_change > rounding) & (reach > at.straight_length(eps))
    dwindles = promise < SLOPE_PROGRESS * watch.low_gradient
    outwards = (
        jnp.isfinite(far_step(growth(watch, point.x, s, max_abs(point.x), eps).max()))
        & ~origin.plan.restoring
    )
    is_spent = promise <= LAST_BITS * epsilon(point.value) * watch.descent(point.value)
    levels = outwards & dwindles & is_spent

    watch = dataclasses.replace(
        watch,
        low_gradient=where(stepped & (shows | dwindles), promise, watch.low_gradient),
        idle=where(stepped, where(shows | dwindles, 0, watch.idle + 1), watch.idle),
    )
    return watch, dataclasses.replace(
        record,
        stiffness=where(tried, jnp.maximum(seen, record.stiffness) * fading, record.stiffness),
        levelling=where(stepped, where(levels, record.levelling + 1, 0), record.levelling),
    )
