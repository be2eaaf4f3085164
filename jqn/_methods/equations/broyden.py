"""Broyden's method with limited memory: Nocedal and Wright, Algorithm 11.3.

The inverse Jacobian is `scale·I + Σ uvᵀ` over the last few updates. Its step need not lower the
residual, so the search allows a rise, by amounts whose sum is finite. See Li and Fukushima, "A
derivative-free line search and global convergence of Broyden-like method for nonlinear equations",
2000.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree, static
from jqn._methods.equations.iteration import Proposal, RootMethod, RootState
from jqn._xla.reductions import norm
from jqn._xla.small_matrices import row, with_row

# The first step is `−F`, unless that is shorter than this share of the start or longer than it.
_LEAST_FIRST_STEP = 1e-3
# A step may be so many times as long as the last, and after a rejection half as long.
_GROWTH = 10.0
# The updates are discarded after so many evaluations with no progress, and the solve stalls after
# this many times as many.
_PATIENCE, _RESTARTS = 30, 4
# A trial whose merit is so many times the iterate's says little about the Jacobian there.
_FAR_OFF = 100.0


@pytree
class LowRankInverse:
    scale: Array
    left: Array  # the vectors `u`, as rows
    right: Array
    count: Array  # of the updates since the last restart
    steps: Array  # that have been taken
    longest: Array  # the limit on the length of the next step

    def apply(self, v: Array) -> Array:
        return self.scale * v + dot(dot(self.right, v), self.left)

    def apply_transposed(self, v: Array) -> Array:
        return self.scale * v + dot(dot(self.left, v), self.right)


@pytree
class LimitedBroyden(RootMethod):
    history: int = static()

    def work(self, n: int) -> float:
        return 8 * self.history * n

    def first_model(self, point: Point) -> LowRankInverse:
        rows, zero = jnp.zeros((self.history, point.x.size), point.x.dtype), jnp.int32(0)
        one = jnp.ones((), point.x.dtype)
        return LowRankInverse(one, rows, rows, zero, zero, one)

    def accepts(self, state: RootState, trial: Any, merit: Array, old_merit: Array) -> Array:
        steps = state.model.steps.astype(merit.dtype)
        return merit < (1 + _PATIENCE / (_PATIENCE + steps**2)) * old_merit

    def proposal(self, state: RootState, step: Step) -> Proposal:
        model, residual = self._updated(state, step), self.residual(state.point)
        size, is_new = lax.stop_gradient(norm(state.point.x)), step.start.is_new_problem
        size, last = where(size > 0, size, 1), lax.stop_gradient(norm(step.direction))
        longest = where(step.is_taken, jnp.maximum(_GROWTH * last, model.longest), last / 2)
        longest = where(is_new, jnp.inf, where(step.was_tried, longest, model.longest))

        newton_step = -model.apply(residual)
        length = lax.stop_gradient(norm(newton_step))
        first = jnp.clip(length, _LEAST_FIRST_STEP * size, size)
        wanted = jnp.minimum(where((model.count == 0) & (model.scale == 1), first, length), longest)
        shortened = newton_step * divide(wanted, length)
        steps = where(is_new, 0, model.steps + step.is_taken.astype(jnp.int32))
        is_stalled = (state.idle >= _RESTARTS * _PATIENCE) | self.is_negligible(shortened, state)
        model = dataclasses.replace(model, steps=steps, longest=longest)
        return Proposal(model, shortened, newton_step, is_stalled)

    def _updated(self, state: RootState, step: Step) -> LowRankInverse:
        """The oldest update is dropped first, so that the new secant equation holds."""
        model, old, new = state.model, self.residual(step.origin), self.residual(step.trial)
        is_used = step.was_tried & jnp.isfinite(step.change) & (norm(new) < _FAR_OFF * norm(old))
        per_unit = divide(1.0, lax.stop_gradient(norm(step.s)))
        s, y = (where(is_used, v * per_unit, 0) for v in (step.s, new - old))
        restarts = is_used & ((model.count == 0) | (state.idle % _PATIENCE == _PATIENCE - 1))

        # The scale has the size that the pair shows, and its sign, which the user did not tell.
        scale = where(dot(s, y) < 0, -1, jnp.ones_like(per_unit)) * divide(
            1.0, norm(y), model.scale
        )
        count = where(restarts, 0, model.count)
        slot = count % self.history
        is_dropped = restarts | (is_used & (jnp.arange(self.history, dtype=jnp.int32) == slot))
        model = dataclasses.replace(
            model,
            scale=where(restarts, scale, model.scale),
            left=where(is_dropped[:, None], 0, model.left),
        )
        image, right = model.apply(y), model.apply_transposed(s)
        along = dot(s, image)
        is_used &= jnp.abs(along) > self.epsilon**0.5 * norm(image)
        left = (s - image) * divide(1.0, where(is_used, along, 0))
        return dataclasses.replace(
            model,
            left=with_row(model.left, where(is_used, left, row(model.left, slot)), slot),
            right=with_row(model.right, where(is_used, right, row(model.right, slot)), slot),
            count=count + is_used.astype(jnp.int32),
        )
