"""Newton's method with full steps for as long as they succeed, and then in a trust region.

A full step often raises the merit on its way to the root, above all where an unknown must grow by
orders of magnitude. So a rejected step is followed by a few more from its end, and the iterate
moves as soon as one of them is lower. This is the watchdog technique: Nocedal and Wright, section
15.6. If none is lower, the trust region of `newton.py` takes over for the rest of the solve.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.step import Start, Step
from jqn._base.tree import pytree, select
from jqn._methods.equations.iteration import Proposal, RootState
from jqn._methods.equations.newton import FIRST_RADIUS, NewtonInRegion, Region, reweighted
from jqn._stopping.monitor import positive_sizes
from jqn._xla.control import branch
from jqn._xla.small_matrices import solve_pivoted

# So many full steps in a row may make no progress. After an overshoot, each halves the error.
_MOST_IDLE_STEPS = 10


@pytree
class Watched:
    region: Region  # Full steps use only its weights.
    first_sizes: Array  # of the unknowns, and positive
    takes_full_steps: Array


@pytree
class WatchedNewton(NewtonInRegion):
    updates_in_place = False

    def first_model(self, point: Point) -> Watched:
        return Watched(Region.first(point.x), jnp.zeros_like(point.x), jnp.asarray(False))

    def start(self, state: RootState, start: Start) -> RootState:
        state, old = super().start(state, start), state.model
        new = Watched(old.region, positive_sizes(state.largest), jnp.asarray(True))
        return dataclasses.replace(state, model=select(start.is_new_problem, new, old))

    def has_new_merit(self, old: Watched, new: Watched) -> Array:
        return super().has_new_merit(old, new) | (old.takes_full_steps != new.takes_full_steps)

    def proposal(self, state: RootState, step: Step) -> Proposal:
        model = state.model

        def in_region(_: Proposal) -> Proposal:
            found = self.proposal_in_region(state, step, model.takes_full_steps)
            return found._replace(model=Watched(found.model, model.first_sizes, jnp.asarray(False)))

        found = self._full_step(state, step)
        return branch(~found.model.takes_full_steps, in_region, found)

    def _full_step(self, state: RootState, step: Step) -> Proposal:
        """Newton's step from the last trial, whether or not that has become the iterate."""
        model, x, trial = state.model, state.point.x, step.trial
        residual, jacobian = self.to_remove(state, trial), self.jacobian(trial)
        sizes = where(state.largest > 0, self.present_sizes(state), model.first_sizes)
        own = lax.stop_gradient((residual, jacobian, sizes))
        region = reweighted(model.region, *own, step.start.is_new_problem, step.is_taken)[0]
        weights = region.weights
        further, is_regular = solve_pivoted(weights[:, None] * jacobian, -weights * residual)
        newton_step = (trial.x - x) + further
        s = self.feasible_set.clip_step(x, newton_step)
        goes_on = model.takes_full_steps & is_regular & trial.is_finite
        longest = FIRST_RADIUS * jnp.maximum(state.largest, model.first_sizes)
        goes_on &= (state.idle < _MOST_IDLE_STEPS) & jnp.all(jnp.abs(s) <= longest)
        no = jnp.zeros_like(goes_on)
        return Proposal(Watched(region, model.first_sizes, goes_on), s, newton_step, no, ~no, ~no)
