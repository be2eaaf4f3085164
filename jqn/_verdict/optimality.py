"""How nearly a point meets its constraints and the optimality conditions, free of units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.control import when
from jqn._backend.orthogonal import triangular_factor
from jqn._backend.reductions import max_abs
from jqn._base.numerics import diagonal_matrix, diagonal_of, divide, dot, where
from jqn._forms.constrained import Constrained
from jqn._regions.box import Box
from jqn._verdict import thresholds as at
from jqn._verdict.thresholds import Precision
from jqn._verdict.watch import Watch


def sizes_of(watch: Watch, x: Array, precision: Precision) -> Array:
    """The scale of each parameter. One that is zero but for rounding has that of the rounding."""
    extents = watch.extents(x)
    return jnp.maximum(extents, precision.least_size * max_abs(extents))


def row_scales(point: Constrained, sizes: Array) -> Array:
    """The size of the terms in each constraint, as far as its slopes show them."""
    return dot(jnp.abs(point.jacobian), sizes)


class Balance(NamedTuple):
    """The gradient of the Lagrangian, and what it is the difference of."""

    residual: Array
    terms: Array

    @staticmethod
    def of(region: Box, point: Constrained, sizes: Array, near: Array) -> "Balance":
        """Only a constraint within `near` of zero may use its multiplier."""
        multipliers = where(jnp.abs(point.rows) <= near, point.plan.multipliers, 0)
        pulls = dot(jnp.abs(multipliers), jnp.abs(point.jacobian))
        most = divide(at.LARGEST_PULL * max_abs(point.grad * sizes), sizes, jnp.inf)
        residual = region.residual(point.x, point.lagrangian_grad(multipliers))
        return Balance(residual, jnp.abs(point.grad) + jnp.minimum(pulls, most))

    def holds(self, stiffness: Array, tolerance: float) -> Array:
        """`stiffness` is how far each slope changes as the parameters do by their own size."""
        return jnp.all(jnp.abs(self.residual) <= tolerance * (self.terms + stiffness))


def is_on_a_kink(
    region: Box, point: Constrained, sizes: Array, stiffness: Array, precision: Precision
) -> Array:
    """Whether a constraint or bound is met but bears no weight, and the others do not imply it.

    The solution then follows it under one change of the data, and leaves it under the opposite.
    """
    x, tolerance = point.x, at.SCATTER_MARGIN * precision.balance_tolerance
    scales = row_scales(point, sizes)
    terms = Balance.of(region, point, sizes, jnp.asarray(jnp.inf, x.dtype)).terms
    to_wall = jnp.minimum(x - region.lower, region.upper - x)
    met = jnp.concatenate([jnp.abs(point.rows) <= tolerance * scales, to_wall <= tolerance * sizes])
    loads = jnp.abs(jnp.concatenate([point.plan.multipliers * scales, point.net_grad * sizes]))
    is_fixed = jnp.broadcast_to(region.lower == region.upper, x.shape)
    firm = met & (loads > tolerance * max_abs((terms + stiffness) * sizes))
    firm |= jnp.concatenate([point.is_equality, is_fixed])

    def adds_rank(_: Array) -> Array:
        normals = jnp.concatenate([point.jacobian * sizes[None, :], diagonal_matrix(sizes)])
        both = jnp.concatenate([where(kept[:, None], normals, 0) for kept in (firm, met & ~firm)])
        return jnp.any(diagonal_of(triangular_factor(both))[len(normals) :] > 0)

    return when(jnp.any(met & ~firm), adds_rank, jnp.zeros_like(met[0]))
