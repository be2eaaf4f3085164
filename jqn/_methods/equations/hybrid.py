"""Powell's hybrid method: the trust region of `newton.py`, around a Jacobian that Broyden's formula
updates. See Powell, "A hybrid method for nonlinear equations", 1970.

It needs only values. The Jacobian is taken by forward differences, one column in each evaluation,
at the start and whenever two steps in a row have been poor.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, outer, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree, select
from jqn._methods.equations.iteration import Proposal, RootMethod, RootState
from jqn._methods.equations.newton import NewtonInRegion, Region
from jqn._methods.least_squares.model import POOR_FIT
from jqn._stopping.monitor import positive_sizes

_POOR_STEPS = 2
# A difference that is lost in rounding, or is not finite, is repeated with its step multiplied or
# divided by this, up to so many times.
_RESCALING, _MOST_REPEATS = 1e3, 4
# A difference is lost if it is within so many last bits of the residuals.
_LOST_BITS = 100
# A trial whose merit is so many times the iterate's says little about the Jacobian there.
_FAR_OFF = 100.0


@pytree
class Differences:
    column: Array  # the one under way; the number of unknowns if none is
    factor: Array  # on the usual step for that column
    repeats: Array


@pytree
class UpdatedJacobian:
    region: Region
    jacobian: Array
    differences: Differences
    is_fresh: Array  # The unknowns have not moved since the differences were taken.
    poor_steps: Array
    needs_scales: Array  # The region is to be set up once the differences are complete.


def _differences_from(column: Any, like: Array) -> Differences:
    return Differences(jnp.int32(column), jnp.ones((), like.dtype), jnp.int32(0))


@pytree
class Hybrid(NewtonInRegion):
    # An updated Jacobian may be far too large, and so could make any residual look small.
    measures_terms = True
    default_tolerance = RootMethod.default_tolerance

    def first_model(self, point: Point) -> UpdatedJacobian:
        x = point.x
        return UpdatedJacobian(
            region=Region.first(x),
            jacobian=jnp.zeros((x.size, x.size), x.dtype),
            differences=_differences_from(0, x),
            is_fresh=jnp.asarray(False),
            poor_steps=jnp.int32(0),
            needs_scales=jnp.asarray(True),
        )

    def is_stepping(self, state: RootState) -> Array:
        return super().is_stepping(state) & (state.model.differences.column == state.step.size)

    def accepts(self, state: RootState, trial: Any, merit: Array, old_merit: Array) -> Array:
        return (merit < old_merit) | state.model.region.is_jumping

    def proposal(self, state: RootState, step: Step) -> Proposal:
        model, n, is_new = state.model, state.step.size, step.start.is_new_problem
        was_difference = step.was_tried & (model.differences.column < n)
        was_step = step._replace(was_tried=step.was_tried & ~was_difference)
        model = select(was_difference, self._after_difference(model, step), model)
        model = select(was_step.was_tried, self._after_step(state, model, was_step), model)

        has_jumped = model.region.is_jumping & step.is_taken
        begins = (is_new & ~(model.jacobian != 0).any()) | has_jumped
        begins |= (model.poor_steps >= _POOR_STEPS) & ~model.is_fresh
        is_ready = ~begins & (model.differences.column == n)
        needs_scales = model.needs_scales | is_new | has_jumped
        region = dataclasses.replace(model.region, jumps=where(is_new, 0, model.region.jumps))
        is_fresh = model.is_fresh & ~is_new
        found = self.step_in_region(state, region, model.jacobian, needs_scales, is_fresh)
        # Only a fresh Jacobian can show that the iteration has stalled.
        begins |= is_ready & ~is_fresh & ~needs_scales & self.is_stuck(found.step, state)
        is_ready &= ~begins
        differences = select(begins, _differences_from(0, state.step), model.differences)
        model = UpdatedJacobian(
            region=select(is_ready, found.model, dataclasses.replace(region, is_jumping=is_ready)),
            jacobian=model.jacobian,
            differences=differences,
            is_fresh=is_fresh,
            poor_steps=where(begins, 0, model.poor_steps),
            needs_scales=needs_scales & ~is_ready,
        )
        return found._replace(
            model=model,
            step=where(is_ready, found.step, self._difference_step(state, differences)),
            is_stalled=found.is_stalled & is_ready,
            is_ready=is_ready,
        )

    def _difference_step(self, state: RootState, differences: Differences) -> Array:
        x = state.point.x
        lengths = self.epsilon**0.5 * positive_sizes(self.accuracy.sizes(x, state.largest, True))
        step = lengths * differences.factor
        room = [jnp.abs(self.feasible_set.clip_step(x, side)) for side in (step, -step)]
        step = where(room[0] >= room[1], step, -step)
        is_own = jnp.arange(x.size, dtype=jnp.int32) == differences.column
        return lax.stop_gradient(where(is_own, step, 0))

    def _after_difference(self, model: UpdatedJacobian, step: Step) -> UpdatedJacobian:
        old, n = model.differences, step.s.size
        before, is_finite = self.residual(step.origin), jnp.isfinite(step.change)
        change = where(is_finite, self.residual(step.trial) - before, 0)
        is_lost = jnp.all(jnp.abs(change) <= _LOST_BITS * self.epsilon * jnp.abs(before))
        repeats = (is_lost | ~is_finite) & (old.repeats < _MOST_REPEATS)
        # A value that is not finite may lie past the edge of the domain, so the other side is next.
        factor = old.factor * where(is_finite, _RESCALING, -jnp.ones_like(old.factor) / 2)
        is_own = jnp.arange(n, dtype=jnp.int32) == old.column
        column = change * divide(1.0, step.s.sum())
        differences = select(
            repeats,
            Differences(old.column, factor, old.repeats + 1),
            _differences_from(old.column + 1, factor),
        )
        return dataclasses.replace(
            model,
            jacobian=where(is_own[None, :], column[:, None], model.jacobian),
            differences=differences,
            is_fresh=differences.column == n,
        )

    def _after_step(self, state: RootState, model: UpdatedJacobian, step: Step) -> UpdatedJacobian:
        """Broyden's update, as the least change in the scaled unknowns."""
        old, new = self.residual(step.origin), self.residual(step.trial)
        is_near = jnp.isfinite(step.change) & (
            self.merit(state, new) < _FAR_OFF * self.merit(state, old)
        )
        z = model.region.scales * step.s
        z *= divide(1.0, lax.stop_gradient(jnp.abs(z).max()))
        along = model.region.scales * z
        miss = where(is_near, new - old - dot(model.jacobian, step.s), 0)
        is_poor = ~(self.fit(state, model.region, step) >= POOR_FIT)
        return dataclasses.replace(
            model,
            region=self.resized(state, model.region, step),
            jacobian=model.jacobian + outer(miss * divide(1.0, dot(along, step.s)), along),
            is_fresh=model.is_fresh & ~step.is_taken,
            poor_steps=where(is_poor, model.poor_steps + 1, 0),
        )
