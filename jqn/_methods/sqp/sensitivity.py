"""The KKT conditions as equations for the implicit derivative of a solution.

A solution is a stationary point of the Lagrangian in `x` and the multipliers together. In those
variables it is a problem with bounds, which keep the multiplier of an inactive constraint at zero.
So the rule for bounds differentiates it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import diagonal_matrix, diagonal_of, dot, where
from jqn._base.tree import pytree
from jqn._feasible.box import Box
from jqn._methods.sqp import constants
from jqn._methods.sqp.optimality import KKTResidual, parameter_sizes, snapped_to_bounds
from jqn._methods.sqp.problem_type import Constrained, stacked_constraints
from jqn._objective.objective import Objective
from jqn._stopping.constants import SCATTER, SHRUNK_SHARE
from jqn._stopping.monitor import Monitor, positive_sizes
from jqn._stopping.optimality import OptimalityConditions
from jqn._xla.control import when
from jqn._xla.orthogonal import triangular_factor
from jqn._xla.reductions import max_abs


@pytree
class Lagrangian:
    """A function of `z`, which is `x` followed by the multipliers."""

    objective: Objective
    is_active: Array

    def _split(self, z: Array) -> list[Array]:
        return jnp.split(z, [z.size - self.is_active.size])

    def _constraint_term(self, z: Array) -> Array:
        x, multipliers = self._split(z)
        values = stacked_constraints([c(x).outputs for c in self.objective.constraints], x.dtype)
        return dot(multipliers, where(self.is_active, values, 0))

    def value(self, z: Array) -> Array:
        value = self.objective.value(self._split(z)[0])
        return value - self._constraint_term(z).astype(value.dtype)

    def gradient(self, z: Array) -> Array:
        own = self.objective.gradient(self._split(z)[0])
        return jnp.pad(own, (0, self.is_active.size)) - jax.grad(self._constraint_term)(z)


@pytree
class KKTConditions(OptimalityConditions):
    is_active: Array  # for each constraint
    curvatures: Array  # in each entry of `z`, of the size that the gradient's terms suggest
    has_weakly_active: Array

    is_minimum = False

    @staticmethod
    def at(
        box: Any, point: Constrained, monitor: Monitor, gradient_variation: Array, eps: float
    ) -> "KKTConditions":
        given, multipliers = lax.stop_gradient(point), point.qp.multipliers
        usable, m = box.usable(given), multipliers.size
        sizes = positive_sizes(parameter_sizes(monitor, given, eps))
        terms = KKTResidual.of(box, usable, sizes, jnp.inf).terms
        # This keeps the derivative of `x`, which the higher derivatives of the solution need.
        x = snapped_to_bounds(box, given.x, sizes) + (point.x - given.x)
        curvatures = terms / jnp.maximum(sizes, SHRUNK_SHARE * max_abs(sizes))
        return KKTConditions(
            z=jnp.append(x, multipliers),
            grad=jnp.pad(given.lagrangian_grad, (0, m)),
            sizes=jnp.append(monitor.generous_sizes(given.x), jnp.abs(given.qp.multipliers)),
            is_active=(given.qp.multipliers != 0) | given.is_equality,
            curvatures=jnp.pad(curvatures, (0, m)),
            has_weakly_active=_has_weakly_active(
                box, usable, sizes, terms + gradient_variation, eps
            ),
        )

    def problem(self, objective: Objective, feasible_set: Any) -> tuple[Lagrangian, Box]:
        m = self.is_active.size
        room = where(self.is_active, jnp.inf, jnp.zeros_like(self.z, shape=(m,)))
        lower, upper = (
            jnp.broadcast_to(side, (self.z.size - m,))
            for side in (feasible_set.lower, feasible_set.upper)
        )
        box = Box(jnp.append(lower, -room), jnp.append(upper, room))
        return Lagrangian(objective, self.is_active), box

    def diagonal_floors(self) -> Array:
        return self.curvatures

    def is_degenerate(self) -> Array:
        return self.has_weakly_active

    def other_tangents(self, point: Any, dz: Array) -> dict[str, Any]:
        without_tangents = jax.tree.map(lambda _: None, point.qp)
        return {"qp": dataclasses.replace(without_tangents, multipliers=dz[point.x.size :])}


def _has_weakly_active(
    box: Box, point: Constrained, sizes: Array, terms: Array, eps: float
) -> Array:
    """Whether an active constraint or bound has no multiplier, and the others do not imply it.

    The solution then follows it under one change of the data, and leaves it under the opposite.
    """
    x, tolerance = point.x, SCATTER * constants.stationarity(eps)
    scales, to_bound = point.constraint_scales(sizes), jnp.minimum(x - box.lower, box.upper - x)
    is_active = jnp.concatenate(
        [jnp.abs(point.constraints) <= tolerance * scales, to_bound <= tolerance * sizes]
    )
    loads = jnp.abs(jnp.concatenate([point.qp.multipliers * scales, point.lagrangian_grad * sizes]))
    is_strong = is_active & (loads > tolerance * max_abs(terms * sizes))
    is_fixed = jnp.broadcast_to(box.lower == box.upper, x.shape)
    is_strong |= jnp.concatenate([point.is_equality, is_fixed])
    is_weak = is_active & ~is_strong

    def adds_rank(_: Array) -> Array:
        normals = jnp.concatenate([point.jacobian * sizes[None, :], diagonal_matrix(sizes)])
        both = jnp.concatenate([where(kept[:, None], normals, 0) for kept in (is_strong, is_weak)])
        return jnp.any(diagonal_of(triangular_factor(both))[len(normals) :] > 0)

    return when(is_weak.any(), adds_rank, jnp.zeros_like(is_weak[0]))
