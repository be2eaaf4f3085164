"""How nearly a point meets its constraints and the optimality conditions, free of units."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, diagonal_of, divide, dot, epsilon, where
from jqn._base.points import Point
from jqn._feasible.box import Box
from jqn._methods.method import Contrast
from jqn._methods.sqp import constants as at
from jqn._methods.sqp.problem import Constrained
from jqn._stopping.monitor import LAST_BITS, SHRUNK_SHARE, Watch, least_size, scales
from jqn._xla.control import when
from jqn._xla.orthogonal import triangular_factor
from jqn._xla.reductions import max_abs


def sizes_of(watch: Watch, x: Array, eps: float) -> Array:
    """The scale of each parameter.

    Its past gives one to a parameter that tends to zero, but no more than the largest has now: a
    distant start must not loosen the tests.
    """
    shrunk = jnp.minimum(watch.extents(x), jnp.maximum(max_abs(x), least_size(eps) * watch.peak))
    return jnp.maximum(shrunk, least_size(eps) * max_abs(shrunk))


def usable(box: Any, point: Any) -> Constrained:
    """`point`, with zero for each slope that is not finite in a variable that the box holds."""
    point, fixed = box.usable(point), jnp.broadcast_to(box.lower == box.upper, point.x.shape)
    void = fixed[None, :] & ~jnp.isfinite(point.jacobian)
    return dataclasses.replace(point, jacobian=where(void, 0, point.jacobian))


def snapped(region: Box, x: Array, sizes: Array) -> Array:
    """`x`, on the bounds that it misses only by rounding."""
    rounding = LAST_BITS * epsilon(x) * sizes
    x = where(region.upper - x <= rounding, region.upper, x)
    return where(x - region.lower <= rounding, region.lower, x)


class Balance(NamedTuple):
    """The gradient of the Lagrangian, and what it is the difference of."""

    multipliers: Array
    residual: Array
    terms: Array
    rounding: Array  # from the multipliers, each of which is as uncertain as the largest

    @staticmethod
    def of(region: Box, point: Constrained, sizes: Array, near: Array | float) -> "Balance":
        """Only a constraint within `near` of zero may use its multiplier."""
        active, slopes = jnp.abs(point.rows) <= near, jnp.abs(point.jacobian)
        level = max_abs(point.grad * sizes)
        multipliers = where(active & (level > 0), point.plan.multipliers, 0)
        most = divide(at.LARGEST_PULL * level, sizes, jnp.inf)
        terms = jnp.abs(point.grad) + jnp.minimum(dot(jnp.abs(multipliers), slopes), most)
        errors = divide(LAST_BITS * epsilon(sizes) * level, point.row_scales(sizes))
        residual = region.residual(
            snapped(region, point.x, sizes), point.lagrangian_grad(multipliers)
        )
        return Balance(multipliers, residual, terms, dot(where(active, errors, 0), slopes))

    def allowance(self, stiffness: Array | float, tolerance: float) -> Array:
        """`stiffness` is how far each slope changes as the parameters do by their own size."""
        return tolerance * (self.terms + stiffness) + self.rounding

    def holds(self, stiffness: Array, tolerance: float) -> Array:
        return jnp.all(jnp.abs(self.residual) <= self.allowance(stiffness, tolerance))


def nearness(point: Constrained, sizes: Array, ctol: Any, eps: float) -> Array:
    """Within so much of zero, a constraint may bear weight."""
    near = at.stalled_feasibility(eps) * point.row_scales(sizes)
    return near if ctol is None else jnp.maximum(near, jnp.asarray(ctol, near.dtype))


def lagrangians(
    first: Constrained,
    second: Constrained,
    balance: Balance,
    sizes: Array,
    lengths: Array,
    eps: float,
) -> Contrast:
    """With the multipliers of the first. Along its constraints, a solution minimises that."""
    multipliers, change = balance.multipliers, second.rows - first.rows
    value = second.value - dot(multipliers, change).astype(second.value.dtype)
    worse = jnp.abs(second.shortfall(second.rows)) - jnp.abs(first.shortfall(first.rows))
    off = where(first.is_equality | (multipliers != 0), jnp.abs(change), jnp.maximum(worse, 0))
    idle = jnp.abs(balance.residual) <= balance.allowance(0, eps**0.5)
    # A parameter that tends to zero may keep a slope that is nothing beside those of the others.
    idle |= jnp.abs(balance.residual) * sizes <= at.idle_weight(eps) * max_abs(
        balance.terms * sizes
    )
    return Contrast(
        Point(first.x, first.value, first.lagrangian_grad(multipliers), None),
        Point(second.x, value, second.lagrangian_grad(multipliers), None),
        where(idle, 0, balance.residual),
        max_abs(divide(off, second.row_scales(lengths))),
    )


class Solution(NamedTuple):
    """What a derivative needs to know of a solution."""

    x: Array
    active: Array
    curvatures: Array  # in each variable, of the size that the slopes suggest
    is_on_a_kink: Array

    @staticmethod
    def of(box: Box, point: Any, watch: Watch, stiffness: Array, eps: float) -> "Solution":
        point, sizes = usable(box, point), scales(sizes_of(watch, point.x, eps))
        terms = Balance.of(box, point, sizes, jnp.inf).terms
        return Solution(
            snapped(box, point.x, sizes),
            (point.plan.multipliers != 0) | point.is_equality,
            terms / jnp.maximum(sizes, SHRUNK_SHARE * max_abs(sizes)),
            _is_on_a_kink(box, point, sizes, terms + stiffness, eps),
        )


def _is_on_a_kink(region: Box, point: Constrained, sizes: Array, terms: Array, eps: float) -> Array:
    """Whether a constraint or bound is met but bears no weight, and the others do not imply it.

    The solution then follows it under one change of the data, and leaves it under the opposite.
    """
    x, tolerance = point.x, at.SCATTER * at.balance(eps)
    rows = point.row_scales(sizes)
    to_wall = jnp.minimum(x - region.lower, region.upper - x)
    met = jnp.concatenate([jnp.abs(point.rows) <= tolerance * rows, to_wall <= tolerance * sizes])
    loads = jnp.abs(jnp.concatenate([point.plan.multipliers * rows, point.net_grad * sizes]))
    is_fixed = jnp.broadcast_to(region.lower == region.upper, x.shape)
    firm = met & (loads > tolerance * max_abs(terms * sizes))
    firm |= jnp.concatenate([point.is_equality, is_fixed])

    def adds_rank(_: Array) -> Array:
        normals = jnp.concatenate([point.jacobian * sizes[None, :], diagonal_matrix(sizes)])
        both = jnp.concatenate([where(kept[:, None], normals, 0) for kept in (firm, met & ~firm)])
        return jnp.any(diagonal_of(triangular_factor(both))[len(normals) :] > 0)

    return when(jnp.any(met & ~firm), adds_rank, jnp.zeros_like(met[0]))
