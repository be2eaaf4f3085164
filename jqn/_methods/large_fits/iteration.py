"""The Levenberg-Marquardt method for large fits, with one linear solve for each step.

To reach a given radius would take several factorisations. So the damping itself follows the
outcome of each step, as in Nielsen, "Damping parameter in Marquardt's method", 1999.
"""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, huge, root, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.large_fits.jacobians import Jacobian, JacobianOperator, SparseJacobian
from jqn._methods.large_fits.subproblem import Subproblem, least_damping
from jqn._methods.method import Hessian, MethodState
from jqn._methods.secant_pair import SecantPair
from jqn._methods.trust_region import TrustRegion
from jqn._xla.reductions import inner

_FIRST_DAMPING = float(os.environ.get("D0", 1e-4))
# After a step that the model has predicted exactly, the damping falls to this share.
_FASTEST_FALL = float(os.environ.get("FALL", 0.03))
# A rejected step is shortened to the minimiser of a parabola, by a factor in this range.
_MOST_SHRINK, _LEAST_SHRINK = 0.1, 0.5
_FORCING = float(os.environ.get("ETA", 0.1))


@pytree
class DampedModel:
    """The damping adds `damping·scales²` to the diagonal of `JᵀJ`."""

    scales: Array  # the greatest length that each column of `J` has had
    damping: Array
    step: Array  # the next to try
    predicted: Array  # the change in `f` over that step
    is_unscaled: Array

    def apply(self, v: Array, jacobian: SparseJacobian | None) -> Array:
        """The inverse of `JᵀJ` times `v`. With no `jacobian`, only its diagonal is known."""
        if jacobian is None:
            return v * divide(1.0, self.scales) * divide(1.0, self.scales)
        return _inverse(jacobian, divide(1.0, jacobian.column_norms()), least_damping(v))(v)


def _inverse(jacobian: Jacobian, units: Array, shift: float) -> Callable[[Array], Array]:
    solve = jacobian.solver(units, jnp.asarray(shift, units.dtype), epsilon(units) ** 0.6)
    return lambda v: units * solve(units * v)


@pytree
class LargeLevenbergMarquardt(TrustRegion):
    needs_hessian = True
    has_definite_model = True

    def work(self, n: int) -> float:
        return n

    def init(self, point: Point, hessian: Hessian | None, warm: Any) -> MethodState:
        zeros = jnp.zeros_like(point.x)
        damping, zero = (jnp.full((), v, zeros.dtype) for v in (_FIRST_DAMPING, 0))
        model = DampedModel(zeros, damping, zeros, zero, is_unscaled=jnp.asarray(True))
        return MethodState(point, model if warm is None else warm.model, None)

    def restarted(
        self, state: MethodState, diagonal_root: Array, is_unscaled: Array
    ) -> MethodState:
        model = self.init(state.point, None, None).model
        return _with_model(
            state, scales=model.scales, damping=model.damping, is_unscaled=~model.is_unscaled
        )

    def refreshed(self, state: MethodState, point: Point, jump: Array) -> MethodState:
        return _with_model(state, damping=jnp.minimum(state.model.damping, _FIRST_DAMPING))

    def solve_subproblem(self, state: MethodState, point: Point) -> Array:
        return state.model.step

    def update_model(self, state: MethodState, step: Step, pair: SecantPair) -> MethodState:
        if self.is_reversible:
            raise TypeError(
                "The iterations of a large fit cannot be differentiated. Differentiate `run` with "
                'its implicit derivative, or pass `sparsity="dense"`.'
            )
        old, point = state.model, self.usable(state.point)
        damping = where(step.was_tried, _damping_after(old, step), old.damping)

        def with_next_step(model: DampedModel) -> DampedModel:
            jacobian: Any = step.hessian(point.x)  # type: ignore[misc]
            # A column is no shorter than the gradient shows, even where its entries are unknown.
            shown = jnp.abs(point.grad) * divide(1.0, root(2 * point.value).astype(damping.dtype))
            scales = jnp.maximum(model.scales, jnp.fmax(jacobian.column_norms(), shown))
            found = Subproblem(jacobian, point, scales, self.feasible_set).solve(damping, _FORCING)
            return DampedModel(scales, found.damping, found.step, found.change, model.is_unscaled)

        is_due = step.has_ended & step.start.is_finite
        return dataclasses.replace(state, model=self.control.when(is_due, with_next_step, old))

    def for_inverse_hessian(self, hessian: Any, x: Array) -> SparseJacobian | None:
        jacobian = hessian(x)
        return None if isinstance(jacobian, JacobianOperator) else jacobian

    def inverse_model(self, kept: tuple, hessian: Any, x: Array, is_active: Any) -> Callable:
        jacobian = hessian(x)
        units = where(is_active, 0, divide(1.0, jacobian.column_norms(), 1.0))
        sparse = jacobian.sparse_part if isinstance(jacobian, JacobianOperator) else jacobian
        # The shift keeps the rounding in directions that the data leave open from growing.
        return (
            (lambda v: units * (units * v))
            if sparse is None
            else _inverse(sparse, units, epsilon(x) ** 0.5)
        )


def _with_model(state: MethodState, **changes: Any) -> MethodState:
    return dataclasses.replace(state, model=dataclasses.replace(state.model, **changes))


def _damping_after(model: DampedModel, step: Step) -> Array:
    """More damping shortens a step only beside the curvature along it, so it is measured in that."""
    is_finite, z = jnp.isfinite(step.change), model.scales * step.direction
    change, curvature = where(is_finite, step.change, 0), divide(-step.slope, inner(z, z))
    fit = divide(change, model.predicted)
    to_minimum = where(is_finite, divide(step.slope, 2 * (step.slope - change)), 0)
    shrink = jnp.clip(to_minimum, _MOST_SHRINK, _LEAST_SHRINK)
    factor = where(step.is_taken, jnp.maximum(1 - (2 * fit - 1) ** 3, _FASTEST_FALL), 1 / shrink)
    more = (factor - 1) * where(factor > 1, jnp.fmax(curvature, model.damping), model.damping)
    return jnp.clip(model.damping + more, least_damping(z), huge(z) ** 0.5)
