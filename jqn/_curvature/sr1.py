"""The symmetric rank-one update, and the trust region that an indefinite model needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._boundary.objective import Objective
from jqn._control import Loop
from jqn._curvature.first_matrix import first_inverse
from jqn._curvature.model import Lesson, Model
from jqn._knobs import K
from jqn._numerics import (
    diagonal_matrix,
    divide,
    dot,
    epsilon,
    max_abs,
    matvec,
    norm,
    outer,
    root,
)
from jqn._tree import pytree

_SKIP_BELOW = 1e-8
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


def _truncated_cg(matrix: Array, grad: Array, loop: Loop) -> Array:
    """Steihaug's step in the unit ball: conjugate gradients, out to the edge on negative curvature."""
    bound = 3 * grad.size

    def advance(c: _Conjugate) -> _Conjugate:
        d = c.direction
        curved = matvec(matrix, d)
        square, curvature = dot(c.residual, c.residual), dot(d, curved)
        zd, room = dot(c.z, d), 1 - dot(c.z, c.z)
        to_edge = divide(room, zd + root(zd * zd + dot(d, d) * room))
        leaves = square >= to_edge * curvature
        step = jnp.where(leaves, to_edge, divide(square, jnp.where(leaves, 1, curvature)))
        residual = c.residual + step * curved
        new_square = dot(residual, residual)
        finished = leaves | ~(new_square > epsilon(grad) ** K("cgp", 1.5)) | (c.trips + 1 >= bound)
        direction = divide(new_square, square) * d - residual
        return _Conjugate(c.z + step * d, residual, direction, c.trips + 1, finished)

    start = _Conjugate(jnp.zeros_like(grad), grad, -grad, jnp.int32(0), jnp.asarray(False))
    return loop(lambda c: ~c.finished, advance, start, bound).z


@pytree
class SR1(Model):
    radius: Any

    is_trust_region = True

    def init(self, objective: Objective, x: Array) -> TrustedHessian:
        hessian = first_inverse(self.first, objective, x)
        if self.first is not None:
            hessian = jnp.linalg.inv(hessian)
        radius = jnp.asarray(0 if self.radius is None else self.radius, x.dtype)
        return TrustedHessian(hessian, radius, jnp.ones_like(x), jnp.asarray(self.first is None))

    def direction(self, state: TrustedHessian, grad: Array, loop: Loop) -> Array:
        reach = state.radius * state.axes
        per_unit = divide(1.0, norm(reach * grad))
        matrix = state.hessian * outer(reach * per_unit, reach)
        return reach * _truncated_cg(matrix, reach * grad * per_unit, loop)

    def update(self, state: TrustedHessian, lesson: Lesson, objective: Objective) -> TrustedHessian:
        finite = lesson.valid & jnp.isfinite(lesson.change)
        s, y = jnp.where(lesson.valid, lesson.s, 0), jnp.where(finite, lesson.y, 0)
        bs = matvec(state.hessian, s)
        sbs, length = dot(s, bs), norm(s / state.axes)

        expected = lesson.predicted + sbs / 2
        poor = ~(lesson.change <= _POOR_FIT * expected)
        good = lesson.change <= _GOOD_FIT * expected
        radius = jnp.where(good, jnp.maximum(state.radius, K("grow", 2.0) * length), state.radius)
        radius = jnp.where(
            lesson.valid, jnp.where(poor, length * K("shr", 0.5), radius), state.radius
        )

        # A trial far up a wall says little about the curvature here, and would swamp the model.
        near = finite & (lesson.change <= K("wall", 10.0) * jnp.abs(lesson.predicted))
        radius = jnp.where(lesson.valid & ~near, length / 4, radius)
        scale = jnp.where(
            state.blank & near & (lesson.sy > 0), divide(lesson.sy, sbs, 1.0) * K("sr1s", 1.0), 1
        )
        r = jnp.where(near, y - scale * bs, 0)
        rs = dot(r, s)
        used = jnp.abs(rs) > max(_SKIP_BELOW, 8 * epsilon(s)) * length * norm(r * state.axes)
        used = used & ~(state.blank & (lesson.sy > 0))
        hessian = scale * state.hessian + outer(r * divide(1.0, jnp.where(used, rs, 0)), r)

        restart, diagonal = lesson.restart, lesson.diagonal
        hessian = jnp.where(restart, diagonal_matrix(divide(1.0, diagonal, 1.0)), hessian)
        axes = jnp.where(restart, root(diagonal * divide(1.0, max_abs(diagonal))), state.axes)
        axes = jnp.maximum(axes, epsilon(s) ** 2)
        if self.first is not None:
            diagonal = jnp.where(restart, diagonal, divide(1.0, jnp.abs(jnp.diagonal(hessian))))
        unset = jnp.where(lesson.starting, radius == 0, restart)
        radius = jnp.where(unset, norm(diagonal * lesson.grad / axes), radius)
        return TrustedHessian(hessian, radius, axes, restart | (state.blank & ~near))
