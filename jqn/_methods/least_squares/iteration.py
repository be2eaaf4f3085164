"""The Levenberg-Marquardt method, as a trust region around the Gauss-Newton model.

See Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978. The region is
`‖scales·s‖ ≤ radius`, where the scales follow the columns of the Jacobian.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, length, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree, select
from jqn._methods.least_squares.model import POOR_FIT, GaussNewtonModel
from jqn._methods.least_squares.subproblem import EDGE_SLACK, Linear, step_in_ball
from jqn._methods.method import Hessian
from jqn._methods.secant_pair import SecantPair
from jqn._methods.trust_region import GOOD_FIT, TrustRegion, TrustRegionState, radius_used
from jqn._xla.control import one_of

# After a poor step the radius shrinks to the minimiser of a parabola, by a factor in this range.
_MOST_SHRINK, _LEAST_SHRINK = 0.1, 0.5
# A step that removes more than this share of `f` shows that the residuals are not large yet.
_FAST_FALL = 0.2
# A start that accounts for less than this share of the residuals stands for zero.
_NEAR_ZERO = 1e-3
# A step that concerns less than this share of `f` is one of the last.
_NEAR_END = 1e-2


@pytree
class LeastSquaresState(TrustRegionState):
    def apply_inverse_hessian(self, v: Array, preconditioner: Any) -> Array:
        # The model may be that of another point, where the solve checked its convergence.
        return self.model.at(self.point).apply(v)


@pytree
class LevenbergMarquardt(TrustRegion):
    def init(self, point: Point, hessian: Hessian | None, warm: Any) -> LeastSquaresState:
        if warm is not None:
            return LeastSquaresState(point, warm.model, None, warm.radius)
        model = GaussNewtonModel.zero(point.x, is_unscaled=jnp.asarray(True))
        return LeastSquaresState(point, model, None, jnp.zeros((), point.x.dtype))

    def solve_subproblem(self, state: LeastSquaresState, point: Point) -> Array:
        model = state.model
        z = step_in_ball(model.linearised(), state.radius, True, self.control)
        return model.units * model.safeguarded(z)

    def counted_change(self, state: LeastSquaresState, trial: Any, change: Array) -> Array:
        fades, swells = state.model.distortions(state.point, trial)
        return where(fades | swells, jnp.maximum(change, 0), change)

    def update_model(
        self, state: LeastSquaresState, step: Step, pair: SecantPair
    ) -> LeastSquaresState:
        model, correction = state.model, state.model.correction
        z = model.scales * where(pair.is_valid, pair.s, 0)
        reach, gauss_newton = length(z), Linear(model.factor, model.projected).change(z)
        augmented = gauss_newton + dot(z, dot(model.second_order, z)) / 2
        predicted = where(model.uses_second_order & (augmented < 0), augmented, gauss_newton)
        share = jnp.minimum(divide(reach, length(correction.z)), 1)
        predicted = where(correction.is_due, share * correction.predicted, predicted)

        is_finite, linear = jnp.isfinite(step.change), pair.linear_change
        change = where(is_finite, step.change, 0)
        to_minimum = divide(linear, 2 * (linear - change))
        shrink = jnp.clip(where(is_finite, to_minimum, 0), _MOST_SHRINK, _LEAST_SHRINK)
        grown = where(change <= GOOD_FIT * predicted, 2 * reach, 0)
        radius = where(
            pair.is_taken & (change < POOR_FIT * predicted),
            jnp.maximum(where(correction.is_due, reach, state.radius), grown),
            shrink * radius_used(state.radius, reach),
        )

        is_slow = -change < _FAST_FALL * step.origin.value.astype(change.dtype)
        is_closer = jnp.abs(change - augmented) < jnp.abs(change - gauss_newton)
        chosen = dataclasses.replace(model, uses_second_order=is_finite & is_slow & is_closer)

        def rejected() -> tuple[GaussNewtonModel, Array]:
            new = chosen.after_rejected((step.origin, step.trial), pair, z, step.change, predicted)
            # A corrected step has the region of the step that it corrects.
            kept = radius_used(EDGE_SLACK * state.radius, reach)
            usual = new, where(new.correction.is_due, kept, radius)
            if z.size == 1:
                return usual
            # At a kink in one parameter, such as a breakpoint, a smaller region would stop all the
            # others too. So it shrinks along that parameter only.
            is_near = jnp.abs(change) - predicted < _NEAR_END * step.origin.value.astype(z.dtype)
            is_kinked = model.has_caused_miss(pair, z) & is_finite & is_near
            narrowed = chosen.narrowed(is_kinked, z, shrink), radius_used(state.radius, reach)
            return select(is_kinked.any(), narrowed, usual)

        outcomes = [
            lambda: (model, state.radius),
            rejected,
            lambda: (chosen.after_accepted(step.trial, pair, z, is_slow), radius),
        ]
        index = pair.is_valid.astype(jnp.int32) + pair.is_taken.astype(jnp.int32)
        new_model, new_radius = one_of(index, outcomes)
        return dataclasses.replace(state, model=new_model, radius=new_radius)

    def restarted(
        self, state: LeastSquaresState, diagonal_root: Array, is_unscaled: Array
    ) -> LeastSquaresState:
        """The Jacobian gives the scales, so no diagonal is needed."""
        model = GaussNewtonModel.zero(diagonal_root, jnp.zeros_like(is_unscaled))
        return dataclasses.replace(state, model=model, radius=jnp.zeros_like(state.radius))

    def refreshed(self, state: LeastSquaresState, point: Any, jump: Array) -> LeastSquaresState:
        """A new region, or one that has collapsed, reaches as far as the point is from zero.

        A point near zero gives no scale, and then the step may be as long as the residuals.
        """
        model = state.model.at(point)
        size, misfit = length(model.scales * point.x), length(point.projected)
        has_collapsed = ~(state.radius > epsilon(size) ** 0.5 * jnp.maximum(size, misfit))
        radius = where(has_collapsed, where(size > _NEAR_ZERO * misfit, size, misfit), state.radius)
        radius = jnp.maximum(radius, 2 * length(model.scales * jump))
        return dataclasses.replace(state, model=model, radius=radius)
