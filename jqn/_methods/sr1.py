"""The symmetric rank-one update in a trust region: Nocedal and Wright, Algorithm 6.2.

With `r = y − Bs`, the update is `B⁺ = B + rrᵀ/rᵀs`. It may make `B` indefinite, so the step comes
from truncated conjugate gradients.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, outer, root, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.initial_matrix import FromHessian, as_matrix, resolved
from jqn._methods.method import Hessian
from jqn._methods.secant_pair import SecantPair
from jqn._methods.trust_region import GOOD_FIT, TrustRegion, TrustRegionState, radius_used
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import norm

# The update is skipped if the cosine of `r` and `s` is smaller than this (their equation 6.26).
_SKIP_BELOW = 1e-8
# A trial at which `f` has risen by more than this multiple of the linear decrease says little about
# the curvature at the iterate, and would swamp the model.
_STEEP_RISE = 10.0
# The radius shrinks after a step that achieves less than this share of the predicted decrease.
_POOR_FIT = 0.1


@pytree
class SymmetricHessian:
    """The region is `‖s / axes‖ ≤ radius`: a ball, until a restart shapes it to the parameters."""

    hessian: Array
    axes: Array
    is_unscaled: Array

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return jnp.linalg.solve(self.hessian, v)


class _Conjugate(NamedTuple):
    z: Array
    residual: Array
    direction: Array
    n_steps: Array
    finished: Array


def _truncated_cg(matrix: Array, grad: Array, control: ControlFlow) -> Array:
    """Steihaug's step in the unit ball (Algorithm 7.2): conjugate gradients, which stop at the edge
    and follow any direction of negative curvature to it."""
    bound = 3 * grad.size

    def advance(c: _Conjugate) -> _Conjugate:
        d = c.direction
        curved = dot(matrix, d)
        square, curvature = dot(c.residual, c.residual), dot(d, curved)
        zd, room = dot(c.z, d), 1 - dot(c.z, c.z)
        to_edge = divide(room, zd + root(zd * zd + dot(d, d) * room))
        leaves = square >= to_edge * curvature
        step = where(leaves, to_edge, divide(square, where(leaves, 1, curvature)))
        residual = c.residual + step * curved
        new_square = dot(residual, residual)
        finished = leaves | ~(new_square > epsilon(grad) ** 1.5) | (c.n_steps + 1 >= bound)
        direction = divide(new_square, square) * d - residual
        return _Conjugate(
            z=c.z + step * d,
            residual=residual,
            direction=direction,
            n_steps=c.n_steps + 1,
            finished=finished,
        )

    start = _Conjugate(
        z=jnp.zeros_like(grad),
        residual=grad,
        direction=-grad,
        n_steps=jnp.int32(0),
        finished=jnp.asarray(False),
    )
    return control.loop(lambda c: ~c.finished, advance, start, bound).z


@pytree
class SR1(TrustRegion):
    initial: Any  # `hess_inv0`, or `None`
    first_radius: Any

    @property
    def needs_hessian(self) -> bool:
        return isinstance(self.initial, FromHessian)

    def init(self, point: Point, hessian: Hessian | None, warm: Any) -> TrustRegionState:
        x, best = point.x, self.first_best(point)
        if warm is not None:
            return TrustRegionState(point, warm.model, best, warm.radius)
        matrix = as_matrix(resolved(self.initial, x, hessian, self.feasible_set), x)
        if self.initial is not None:
            matrix = jnp.linalg.inv(matrix)
        model = SymmetricHessian(matrix, jnp.ones_like(x), jnp.asarray(self.initial is None))
        return TrustRegionState(point, model, best, jnp.zeros((), x.dtype))

    def solve_subproblem(self, state: TrustRegionState, point: Point) -> Array:
        semiaxes = state.radius * self.feasible_set.movable(state.model.axes)
        per_unit = divide(1.0, norm(semiaxes * point.grad))
        matrix = state.model.hessian * outer(semiaxes * per_unit, semiaxes)
        return semiaxes * _truncated_cg(matrix, semiaxes * point.grad * per_unit, self.control)

    def update_model(
        self, state: TrustRegionState, step: Step, pair: SecantPair
    ) -> TrustRegionState:
        model, is_finite = state.model, pair.is_valid & jnp.isfinite(step.change)
        s, y = where(pair.is_valid, pair.s, 0), where(is_finite, pair.y, 0)
        bs = dot(model.hessian, s)
        sbs, length = dot(s, bs), norm(s / model.axes)

        predicted, used = pair.linear_change + sbs / 2, radius_used(state.radius, length)
        is_good = step.change <= GOOD_FIT * predicted
        is_poor = ~(pair.is_taken & (step.change <= _POOR_FIT * predicted))
        is_near = is_finite & (step.change <= _STEEP_RISE * jnp.abs(pair.linear_change))
        radius = where(is_good, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = where(is_near, where(is_poor, used / 2, radius), used / 4)

        # The first pair sets the scale of `B`, low enough that the pair can still update it too.
        sets_scale = model.is_unscaled & is_near & (pair.sy > 0)
        scale = where(sets_scale, divide(pair.sy / 2, sbs, 1.0), 1)
        r = where(is_near, y - scale * bs, 0)
        rs = dot(r, s)
        is_safe = jnp.abs(rs) > max(_SKIP_BELOW, 8 * epsilon(s)) * length * norm(r * model.axes)
        hessian = scale * model.hessian + outer(r * divide(1.0, where(is_safe, rs, 0)), r)
        return dataclasses.replace(
            state,
            model=SymmetricHessian(hessian, model.axes, model.is_unscaled & ~is_near),
            radius=where(pair.is_valid, radius, state.radius),
        )

    def restarted(
        self, state: TrustRegionState, diagonal_root: Array, is_unscaled: Array
    ) -> TrustRegionState:
        axes = diagonal_root * divide(1.0, diagonal_root.max())
        hessian = diagonal_matrix(divide(1.0, diagonal_root**2, 1.0))
        model = SymmetricHessian(hessian, jnp.maximum(axes, epsilon(axes) ** 2), is_unscaled)
        return dataclasses.replace(state, model=model, radius=jnp.zeros_like(state.radius))

    def refreshed(self, state: TrustRegionState, point: Point, jump: Array) -> TrustRegionState:
        """A region that has collapsed is opened again, and any region covers the `jump`."""
        x, axes = self.feasible_set.movable(point.x), state.model.axes
        if self.first_radius is None:  # This is the length of a Newton step on the diagonal.
            first = norm(divide(point.grad, jnp.abs(jnp.diagonal(state.model.hessian))) / axes)
        else:
            first = jnp.asarray(self.first_radius, x.dtype)
        has_collapsed = state.radius <= epsilon(x) ** 0.5 * norm(x / axes)
        radius = jnp.maximum(where(has_collapsed, first, state.radius), 2 * norm(jump / axes))
        return dataclasses.replace(state, radius=radius)
