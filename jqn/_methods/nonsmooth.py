"""The same iteration on a function with kinks, where the gradient does not vanish."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.status import Status
from jqn._base.tree import pytree
from jqn._methods.descent import Trial
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._methods.search import NEW, Search
from jqn._stopping.hull import Bundle
from jqn._storage.state import State
from jqn._xla.reductions import max_abs


@pytree
class Nonsmooth(QuasiNewton):
    allows_kinks = True

    def descent_limit(self, n: int) -> None:
        return None

    def first_bundle(self, x: Array, value: Array) -> Bundle:
        return Bundle.empty(x)

    def change(self, state: State, search: Search, trial: Trial) -> Array:
        """Across a kink the slopes imply nothing, unless both they and the values are rounding."""
        bend = search.step * jnp.abs(trial.slope - search.slope)
        lost = jnp.maximum(jnp.abs(trial.measured), bend) <= state.watch.rounding(state.point.value)
        return where(trial.finite, where(lost, trial.implied, trial.measured), jnp.inf)

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        due, best = search.is_due & ~state.done, search.best
        is_new = due & (search.purpose == NEW) & best.differs_from(state.point)
        # The last trial of a failed search lies across the kink, where no iterate may have been.
        seen = is_new | (due & ~search.is_start & jnp.isfinite(search.best_change))
        has_jumped = due & search.is_start & (search.purpose != NEW)
        length = where(has_jumped, max_abs(search.direction), max_abs(best.x - state.point.x))
        moved = due & (search.went_down | has_jumped)
        bundle = state.bundle.record(best.grad, length, seen | has_jumped, moved, is_new)
        return super().conclude(dataclasses.replace(state, bundle=bundle), search)

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        asked = search.ended
        state, search = super().aim(state, search)
        for firmer in (Status.NONFINITE_START, Status.UNBOUNDED, Status.CONVERGED_GTOL):
            asked &= state.status != firmer.value
        extent = max_abs(state.watch.extents(state.point.x))
        stalled = state.status == Status.ROUNDING.value
        holds = state.bundle.encloses_zero(asked, extent, stalled, self.limits.gtol, self.epsilon)
        status = where(holds, Status.CONVERGED_HULL.value, state.status)
        return dataclasses.replace(state, status=status), search
