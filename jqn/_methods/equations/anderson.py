"""Anderson acceleration of the iteration `x ← g(x)`, which here is `x + F(x)`.

A step extrapolates from the last few by a regularised least-squares fit. It is kept only if its
residual is below a bound that tends to zero, and otherwise a plain step follows. So either the
residuals tend to zero, or the iteration is plain from some point on: it converges wherever plain
iteration does. See Fu, Zhang and Boyd, "Anderson accelerated Douglas-Rachford splitting", 2020.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import diagonal_matrix, diagonal_of, divide, dot, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree, static
from jqn._methods.equations.iteration import Proposal, RootMethod, RootState
from jqn._xla.orthogonal import solve_upper
from jqn._xla.reductions import norm
from jqn._xla.small_matrices import cholesky, row, with_row

# An extrapolation may raise the residual by this factor, and after `k` of them the residual must be
# within this multiple of the first, over `k`.
_MOST_RISE, _BOUND = 2.0, 1e3
# The ridge of the fit is this share of the squared steps. So it extrapolates by up to about the
# inverse of the square root, and less where the residual hardly changes.
_RIDGE = 1e-10
_RIDGE_BITS = 16  # It is also so many last bits of the diagonal, for the factorisation's sake.


@pytree
class RecentSteps:
    """Each step `s` and its change `y` in the residual are divided by the length of `s`."""

    s: Array
    y: Array
    gram: Array  # the products of the rows of `y`
    count: Array  # of the pairs ever stored
    extrapolations: Array  # that have been kept
    first_merit: Array
    is_plain: Array  # what the proposed step is
    damping: Array  # of a plain step. It is below 1 only after a value that was not finite.


@pytree
class Anderson(RootMethod):
    history: int = static()

    def work(self, n: int) -> float:
        return 4 * self.history * n + self.history**3

    def first_model(self, point: Point) -> RecentSteps:
        m, dtype = self.history, point.x.dtype
        rows, one = jnp.zeros((m, point.x.size), dtype), jnp.ones((), dtype)
        return RecentSteps(
            s=rows,
            y=rows,
            gram=jnp.zeros((m, m), dtype),
            count=jnp.int32(0),
            extrapolations=jnp.int32(0),
            first_merit=one,
            is_plain=jnp.asarray(True),
            damping=one,
        )

    def accepts(self, state: RootState, trial: Any, merit: Array, old_merit: Array) -> Array:
        model = state.model
        bound = _BOUND * model.first_merit / (1 + model.extrapolations).astype(merit.dtype)
        return model.is_plain | (merit <= jnp.minimum(_MOST_RISE * old_merit, bound))

    def proposal(self, state: RootState, step: Step) -> Proposal:
        model, residual = self._with_pair(state.model, step), self.residual(state.point)
        is_new, was_refused = step.start.is_new_problem, step.was_tried & ~step.is_taken
        ridge = _RIDGE + _RIDGE_BITS * self.epsilon * diagonal_of(model.gram)
        upper = cholesky(model.gram + diagonal_matrix(ridge)).T
        right = dot(model.y, residual)
        weights = solve_upper(upper, solve_upper(upper, right, transposed=True))
        extrapolated = residual - dot(weights, model.s) - dot(weights, model.y)
        is_usable = jnp.isfinite(extrapolated).all() & (model.count > 0)

        is_plain = where(step.was_tried | is_new, was_refused, model.is_plain) | ~is_usable
        damping = where(was_refused & model.is_plain, model.damping / 2, model.damping)
        damping = where(step.is_taken | is_new, 1, damping)
        was_kept = (step.is_taken & ~model.is_plain).astype(jnp.int32)
        model = dataclasses.replace(
            model,
            extrapolations=where(is_new, 0, model.extrapolations + was_kept),
            first_merit=where(is_new, lax.stop_gradient(norm(residual)), model.first_merit),
            is_plain=is_plain,
            damping=damping,
        )
        proposed = where(is_plain, damping * residual, extrapolated)
        newton_step = where(is_usable, extrapolated, residual)
        is_stalled = self.is_negligible(damping * residual, state)
        return Proposal(model, proposed, newton_step, is_stalled)

    def _with_pair(self, model: RecentSteps, step: Step) -> RecentSteps:
        per_unit, slot = divide(1.0, lax.stop_gradient(norm(step.s))), model.count % self.history
        change = self.residual(step.trial) - self.residual(step.origin)
        s, y = (
            with_row(rows, where(step.is_taken, new * per_unit, row(rows, slot)), slot)
            for rows, new in ((model.s, step.s), (model.y, change))
        )
        products = dot(y, row(y, slot))
        gram = with_row(with_row(model.gram, products, slot).T, products, slot)
        count = model.count + step.is_taken.astype(jnp.int32)
        return dataclasses.replace(model, s=s, y=y, gram=gram, count=count)
