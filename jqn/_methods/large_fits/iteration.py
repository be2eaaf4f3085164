"""The Levenberg-Marquardt method for large fits, with one linear solve for each step.

To reach a given radius would take several factorisations. So the damping itself follows the
outcome of each step, as in Nielsen, "Damping parameter in Marquardt's method", 1999.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, root, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree, select
from jqn._methods.large_fits.block_search import is_shared
from jqn._methods.large_fits.damping import changed, factor_for, first_damping, least_damping
from jqn._methods.large_fits.jacobians import Jacobian, JacobianOperator, SparseJacobian
from jqn._methods.large_fits.subproblem import Subproblem
from jqn._methods.method import Hessian, MethodState
from jqn._methods.secant_pair import SecantPair
from jqn._methods.trust_region import TrustRegion
from jqn._xla.reductions import inner, norm

# A rejected step is shortened to the minimiser of a parabola, by a factor in this range.
_MOST_SHRINK, _LEAST_SHRINK = 0.1, 0.5
# After a step that achieves this share of its prediction, the damping falls at least as `f` does.
_CLOSE_FIT = 0.9
# A model that is kept for a new descent has at most this damping, or that share of it after a jump.
_MOST_DAMPING_AT_A_START, _AFTER_A_JUMP = 1e-4, 1e-3
# A scale follows a shrinking column by at most this factor in each step. A point that recedes could
# otherwise only crawl, and with no such limit a step could throw a parameter onto a plateau.
_SCALE_DECAY = 0.5
# An iteration ends at this relative residual. After so many steps that is halved at each, down to
# the last number, as slow progress shows that the weak directions are being missed.
_FORCING, _STEPS_AT_FIRST_FORCING, _LEAST_FORCING = 0.1, 12, 1e-4


@pytree
class DampedModel:
    """The damping adds `damping·scales²` to the diagonal of `JᵀJ`."""

    scales: Array  # the length of each column of `J`, or more if that has shrunk
    damping: Array
    own_damping: Array  # what each parameter has beside that, as its block has needed
    step: Array  # the next to try
    predicted: Array  # the change in `f` over that step
    # The step after that, if it is already known to gain nothing, and otherwise zero. It spares the
    # Jacobian that would only show convergence.
    last_step: Array
    is_shared: Array  # for each parameter: it is in no independent block
    is_unscaled: Array

    @staticmethod
    def zero(x: Array) -> "DampedModel":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return DampedModel(zeros, zero, zeros, zeros, zero, zeros, zeros == 0, jnp.asarray(True))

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
        return MethodState(point, DampedModel.zero(point.x) if warm is None else warm.model, None)

    def restarted(
        self, state: MethodState, diagonal_root: Array, is_unscaled: Array
    ) -> MethodState:
        """The Jacobian gives the scales, so no diagonal is needed."""
        return dataclasses.replace(state, model=DampedModel.zero(state.point.x))

    def refreshed(self, state: MethodState, point: Point, jump: Array) -> MethodState:
        """The damping may have grown where the last descent met the rounding of `f`. After a jump,
        less of it brings the weak directions back at once."""
        old, most = state.model, _MOST_DAMPING_AT_A_START
        damping = jnp.minimum(old.damping, most) * where(
            (jump != 0).any(), _AFTER_A_JUMP, jnp.ones_like(old.damping)
        )
        damping, own = jnp.maximum(damping, least_damping(jump)), jnp.minimum(old.own_damping, most)
        return dataclasses.replace(
            state, model=dataclasses.replace(old, damping=damping, own_damping=own)
        )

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
            linearised: Any = step.hessian
            at = linearised(point.x)._replace(feasible_set=self.feasible_set)
            misfit = root(2 * point.value).astype(damping.dtype)
            # A column is no shorter than the gradient shows, even where its entries are unknown.
            norms = jnp.fmax(at.jacobian.column_norms(), jnp.abs(point.grad) * divide(1.0, misfit))
            scales = jnp.maximum(_decayed(model.scales, point.x, misfit), norms)
            first = first_damping(misfit, norm(scales * self.feasible_set.movable(point.x)))
            subproblem = Subproblem(
                at, point, scales, model.own_damping, _forcing(step.n_iter, damping)
            )
            found = subproblem.solve(where(model.is_unscaled, first, damping))
            return DampedModel(
                scales=scales,
                damping=found.damping,
                own_damping=found.own_damping,
                step=found.step,
                predicted=found.change,
                last_step=found.last_step,
                is_shared=is_shared(at, model.is_shared),
                is_unscaled=jnp.zeros_like(model.is_unscaled),
            )

        slope = inner(point.grad, old.last_step)
        is_known = step.is_taken & (slope < 0)
        known = dataclasses.replace(
            old,
            damping=damping,
            step=old.last_step,
            predicted=slope / 2,
            last_step=jnp.zeros_like(old.step),
        )
        is_due = step.has_ended & step.start.is_finite & ~is_known
        model = self.control.when(is_due, with_next_step, select(is_known, known, old))
        return dataclasses.replace(state, model=model)

    def for_inverse_hessian(self, hessian: Any, x: Array) -> SparseJacobian | None:
        jacobian = hessian(x).jacobian
        return None if isinstance(jacobian, JacobianOperator) else jacobian

    def inverse_model(self, kept: tuple, hessian: Any, x: Array, is_active: Any) -> Callable:
        jacobian = hessian(x).jacobian
        units = where(is_active, 0, divide(1.0, jacobian.column_norms(), 1.0))
        sparse = jacobian.sparse_part if isinstance(jacobian, JacobianOperator) else jacobian
        # The shift keeps the rounding in directions that the data leave open from growing.
        return (
            (lambda v: units * (units * v))
            if sparse is None
            else _inverse(sparse, units, epsilon(x) ** 0.5)
        )


def _forcing(n_iter: Array, like: Array) -> Array:
    halvings = jnp.maximum(n_iter - _STEPS_AT_FIRST_FORCING, 0).astype(like.dtype)
    return jnp.maximum(_FORCING * 0.5**halvings, _LEAST_FORCING)


def _decayed(scales: Array, x: Array, misfit: Array) -> Array:
    """A parameter that has lost its effect keeps its scale, and so does not grow without end."""
    has_effect = scales * jnp.abs(x) > epsilon(x) ** 0.25 * misfit
    return where(has_effect, _SCALE_DECAY * scales, scales)


def _damping_after(model: DampedModel, step: Step) -> Array:
    is_finite, z = jnp.isfinite(step.change), model.scales * step.direction
    change, curvature = where(is_finite, step.change, 0), divide(-step.slope, inner(z, z))
    fit = divide(change, model.predicted)
    to_minimum = where(is_finite, divide(step.slope, 2 * (step.slope - change)), 0)
    shrink = jnp.clip(to_minimum, _MOST_SHRINK, _LEAST_SHRINK)
    # Yamashita and Fukushima keep the damping in proportion to `f`, for quadratic convergence.
    left = divide(step.trial.value, step.origin.value).astype(fit.dtype)
    after_taken = jnp.minimum(factor_for(fit), where(fit > _CLOSE_FIT, left, jnp.inf))
    factor = where(step.is_taken, after_taken, 1 / shrink)
    return jnp.maximum(changed(model.damping, factor, curvature), least_damping(z))
