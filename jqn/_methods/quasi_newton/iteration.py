"""The textbook iteration: `d = −Hg`, a line search along it, and an update of `H`."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._methods.descent import Descent
from jqn._methods.line_search import Line
from jqn._methods.search import Search
from jqn._stopping.rule import reviewed, step_tolerance
from jqn._storage.state import State
from jqn._xla.control import branch
from jqn._xla.reductions import inner, norm
from jqn.linesearch._protocol import MOST_TRIALS

# A healthy descent takes a few steps for each parameter. After so many, a restart tends to help.
_STEPS_PER_PARAMETER = 100


@pytree
class QuasiNewton(Descent):
    def descent_limit(self, n: int) -> int | None:
        return None if self.may_go_uphill else min(_STEPS_PER_PARAMETER * n, 2**30)

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        region, point = self.region, self.usable(state)
        direction = region.direction(self.model, state.curvature, point, self.control)
        residual = region.residual(point.x, point.grad)
        slope = inner(residual, direction)

        step = jnp.ones_like(slope)
        if self.model.starts_at_identity:
            step = where(state.curvature.blank, divide(1.0, norm(direction), 1.0), step)
        limit = region.longest_step(point.x, direction)
        search = Line(self.line_search).opened(search, direction, slope, step, limit)
        return reviewed(self, state, search, residual, step_tolerance(self.epsilon))

    def tell(self, state: State, search: Search, trial: Point) -> Search:
        line, limit = (
            Line(self.line_search),
            self.region.longest_step(state.point.x, search.direction),
        )
        point, seen = self.measure(state, search, trial)
        change = self.change(state, search, seen)

        def look_closer(_: tuple) -> tuple:
            proposal, count = line.advance(search, change, seen.slope, limit), search.count + 1
            length, last_bits = self.lengths_of(state, search)
            furthest = lax.stop_gradient(state.watch.horizon / length)
            step = jnp.minimum(jnp.asarray(proposal.step, length.dtype), furthest)
            # The next trial must differ from the origin, the last trial and the best.
            best = where(search.count == 0, 0, search.best_step)
            gap = jnp.minimum(jnp.abs(step - search.step), jnp.abs(step - best))
            failed = (
                proposal.fail | ~(jnp.minimum(gap, step) * last_bits > 1) | (count >= MOST_TRIALS)
            )
            failed |= self.limits.out_of_evaluations(state.n_evals + count)
            noise = self.noise(state, search, seen, change)
            return proposal.accept & seen.finite, failed, step, proposal.state, noise

        passes = search.is_start | (line.passes(search, change, seen.slope, limit) & seen.finite)
        passed = passes, ~passes, search.step, search.line, search.noise
        accepted, failed, step, kept, noise = branch(~passes, look_closer, passed)
        search = search.after(point, change, accepted, failed)
        return dataclasses.replace(search, step=step, line=kept, noise=noise)

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        went_down = search.went_down & ~state.done
        pair = self.secant_pair(state, search, valid=went_down)

        def is_negligible(_: Array) -> Array:
            return jnp.all(jnp.abs(pair.s) <= self.epsilon * state.watch.peak)

        # A failed search may still find a lower point. If it is no further away than the rounding
        # that each parameter has had, the gain is rounding too, and could be repeated without end.
        creeps = branch(went_down & ~search.accepted, is_negligible, jnp.zeros_like(went_down))
        return self.moved(state, search, pair, stalled=creeps | ~(went_down | search.is_start))
