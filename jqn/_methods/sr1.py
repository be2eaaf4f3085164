"""The symmetric rank-one update, and the trust region that an indefinite model needs."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, outer, root, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.model import Model, SecantPair, radius_used
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import norm

_SKIP_BELOW = 1e-8
_WALL = 10.0
_POOR_FIT, _GOOD_FIT = 0.1, 0.75


@pytree
class TrustedHessian:
    """The region is `‖s / axes‖ ≤ radius`: a ball, until a restart shapes it to the parameters."""

    hessian: Array
    radius: Array  # zero until the first gradient sets it
    axes: Array
    blank: Array

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return jnp.linalg.solve(self.hessian, v)


class _Conjugate(NamedTuple):
    z: Array
    residual: Array
    direction: Array
    trips: Array
    finished: Array


def _truncated_cg(matrix: Array, grad: Array, control: ControlFlow) -> Array:
    """Steihaug's step in the unit ball: conjugate gradients, to the edge on negative curvature."""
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
        finished = leaves | ~(new_square > epsilon(grad) ** 1.5) | (c.trips + 1 >= bound)
        direction = divide(new_square, square) * d - residual
        return _Conjugate(c.z + step * d, residual, direction, c.trips + 1, finished)

    start = _Conjugate(jnp.zeros_like(grad), grad, -grad, jnp.int32(0), jnp.asarray(False))
    return control.loop(lambda c: ~c.finished, advance, start, bound).z


@pytree
class SR1(Model):
    radius: Any

    preconditions = False

    def init(self, x: Array) -> TrustedHessian:
        hessian = self.first_matrix(x)
        if self.first is not None:
            hessian = jnp.linalg.inv(hessian)
        radius = jnp.zeros((), x.dtype)
        return TrustedHessian(hessian, radius, jnp.ones_like(x), jnp.asarray(self.first is None))

    def direction(self, state: TrustedHessian, grad: Array, control: ControlFlow) -> Array:
        reach = state.radius * state.axes
        per_unit = divide(1.0, norm(reach * grad))
        matrix = state.hessian * outer(reach * per_unit, reach)
        return reach * _truncated_cg(matrix, reach * grad * per_unit, control)

    def update(
        self, state: TrustedHessian, pair: SecantPair, control: ControlFlow
    ) -> TrustedHessian:
        finite = pair.valid & jnp.isfinite(pair.change)
        s, y = where(pair.valid, pair.s, 0), where(finite, pair.y, 0)
        bs = dot(state.hessian, s)
        sbs, length = dot(s, bs), norm(s / state.axes)

        expected = pair.predicted + sbs / 2
        poor = ~(pair.taken & (pair.change <= _POOR_FIT * expected))
        good = pair.change <= _GOOD_FIT * expected
        radius = where(good, jnp.maximum(state.radius, 2 * length), state.radius)
        reach = radius_used(state.radius, length)
        radius = where(poor, reach / 2, radius)

        # A trial far up a wall says little about the curvature here, and would swamp the model.
        near = finite & (pair.change <= _WALL * jnp.abs(pair.predicted))
        radius = where(pair.valid, where(near, radius, reach / 4), state.radius)

        # The first pair sets the scale, low enough that it can still update the matrix too.
        scales = state.blank & near & (pair.sy > 0)
        scale = where(scales, divide(pair.sy / 2, sbs, 1.0), 1)
        r = where(near, y - scale * bs, 0)
        rs = dot(r, s)
        used = jnp.abs(rs) > max(_SKIP_BELOW, 8 * epsilon(s)) * length * norm(r * state.axes)
        hessian = scale * state.hessian + outer(r * divide(1.0, where(used, rs, 0)), r)
        return TrustedHessian(hessian, radius, state.axes, state.blank & ~near)

    def restart(self, state: TrustedHessian, roots: Array, blank: Array) -> TrustedHessian:
        axes = jnp.maximum(roots * divide(1.0, roots.max()), epsilon(roots) ** 2)
        radius = jnp.zeros_like(state.radius)
        return TrustedHessian(diagonal_matrix(divide(1.0, roots**2, 1.0)), radius, axes, blank)

    def arrive(self, state: TrustedHessian, point: Point, jump: Array) -> TrustedHessian:
        # The length of a Newton step on the diagonal. A collapsed region must not hold a new start.
        natural = norm(divide(point.grad, jnp.abs(jnp.diagonal(state.hessian))) / state.axes)
        first, x = natural, point.x
        if self.radius is not None:
            first = jnp.asarray(self.radius, x.dtype)
        collapsed = state.radius <= epsilon(x) ** 0.5 * norm(x / state.axes)
        radius = jnp.maximum(where(collapsed, first, state.radius), 2 * norm(jump / state.axes))
        return dataclasses.replace(state, radius=radius)
