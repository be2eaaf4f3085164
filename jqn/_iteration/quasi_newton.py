"""The textbook iteration: `d = −Hg`, a line search along it, and an update of `H`."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import branch
from jqn._backend.reductions import inner, norm
from jqn._base.numerics import divide, where
from jqn._base.point import Point
from jqn._base.tree import pytree
from jqn._iteration.descent import Descent
from jqn._iteration.endings import reviewed, step_tolerance
from jqn._iteration.search import Search
from jqn._iteration.state import State
from jqn.linesearch._protocol import MOST_TRIALS

# A healthy descent takes a few steps for each parameter. After so many, a restart tends to help.
_STEPS_PER_PARAMETER = 100


@pytree
class QuasiNewton(Descent):
    def descent_limit(self, n: int) -> int | None:
        return None if self.may_go_uphill else min(_STEPS_PER_PARAMETER * n, 2**30)

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        region, point = self.region, self.usable(state)
        direction = region.direction(self.model, state.curvature, point, self.flow)
        residual = region.residual(point.x, point.grad)
        slope = inner(residual, direction)

        step = jnp.ones_like(slope)
        if self.model.starts_at_identity:
            step = where(state.curvature.blank, divide(1.0, norm(direction), 1.0), step)
        longest = jnp.asarray(region.longest_step(point.x, direction), step.dtype)
        first = self.line_search.start(jnp.zeros_like(step), slope, step, longest)
        search = search.along(direction, slope, jnp.asarray(first.step, step.dtype), first.state)
        return reviewed(self, state, search, residual, step_tolerance(self.epsilon))

    def tell(self, state: State, search: Search, trial: Point) -> Search:
        point, seen = self.measure(state, search, trial)
        change = self.change(state, search, seen)
        proposal = self.line_search.advance(search.line, search.step, change, seen.slope)
        after = search.after(point, change, proposal.accept & seen.finite)

        def try_again(_: tuple) -> tuple[Array, Array, Array]:
            length, last_bits = self.lengths_of(state, search)
            step = jnp.minimum(
                jnp.asarray(proposal.step, length.dtype),
                lax.stop_gradient(state.watch.horizon / length),
            )
            # The next trial must differ from the origin, the last trial and the best.
            gap = jnp.minimum(jnp.abs(step - search.step), jnp.abs(step - after.best_step))
            failed = ~(jnp.minimum(gap, step) * last_bits > 1)
            failed |= proposal.fail | (after.count >= MOST_TRIALS)
            failed |= self.limits.out_of_evaluations(state.n_evals + after.count)
            return step, self.noise(state, search, seen, change), failed

        ended = search.step, search.noise, jnp.zeros_like(seen.finite)
        step, noise, failed = branch(~after.ended, try_again, ended)
        after = dataclasses.replace(after, step=step, noise=noise, line=proposal.state)
        return after.failing_if(failed)

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        went_down = search.went_down & ~state.done
        pair = self.secant_pair(state, search, valid=went_down)
        return self.moved(state, search, pair, stalled=~(went_down | search.is_start))
