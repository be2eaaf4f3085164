"""The verdict on a function with kinks, where the gradient does not vanish."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import max_abs
from jqn._base.numerics import where
from jqn._base.point import Point
from jqn._base.status import Status
from jqn._base.tree import pytree
from jqn._verdict.hull import Bundle
from jqn._verdict.protocol import START, Course, Ending, Memory, Trial
from jqn._verdict.smooth import Smooth

# The statuses that the hull test does not overrule.
_FIRMER = (Status.NONFINITE_START, Status.UNBOUNDED, Status.CONVERGED_GTOL)


@pytree
class Nonsmooth(Smooth):
    allows_kinks = True

    def remember(self, x: Array, value: Array) -> Memory:
        return super().remember(x, value)._replace(bundle=Bundle.empty(x))

    def change(self, memory: Memory, origin: Point, course: Course, trial: Trial) -> Array:
        # Across a kink the slopes imply nothing, unless both they and the values are rounding.
        rounding = memory.watch.rounding(origin.value)
        lost = (
            jnp.maximum(jnp.abs(trial.measured), trial.step * jnp.abs(trial.slope - course.slope))
            <= rounding
        )
        return where(lost, trial.implied, trial.measured)

    def decide(
        self, memory: Memory, measures: Any, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        memory, status = super().decide(memory, measures, end, found)
        pair, afresh = end.pair, end.is_afresh
        # The last trial of a failed search lies across the kink, where no iterate may have been.
        seen = afresh | (end.ended & (end.course.purpose != START) & jnp.isfinite(pair.change))
        bundle = memory.bundle.record(pair.grad, max_abs(pair.s), seen, end.moved, afresh)
        stalled, extent = (
            found == Status.SEARCH_FAILED.value,
            max_abs(memory.watch.extents(end.point.x)),
        )
        enclosed = bundle.encloses_zero(seen | stalled, extent, stalled, self)
        for firmer in _FIRMER:
            enclosed &= status != firmer.value
        status = where(enclosed, Status.CONVERGED_HULL.value, status)
        return memory._replace(bundle=bundle), status
