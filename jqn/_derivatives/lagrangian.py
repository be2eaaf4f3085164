"""A constrained solution, as a stationary point of the Lagrangian in `x` and the multipliers.

In those variables it is a problem with bounds, which hold the multiplier of an idle constraint at
zero. So the rule for bounds differentiates it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, where
from jqn._base.tree import pytree
from jqn._feasible.box import Box
from jqn._methods.sqp.problem import stacked_rows
from jqn._objective.objective import Objective


@pytree
class Lagrangian:
    objective: Objective
    active: Array

    def _split(self, z: Array) -> list[Array]:
        return jnp.split(z, [z.size - self.active.size])

    def _pull(self, z: Array) -> Array:
        x, multipliers = self._split(z)
        rows = stacked_rows([c(x).outputs for c in self.objective.constraints], x.dtype)
        return dot(multipliers, where(self.active, rows, 0))

    def value(self, z: Array) -> Array:
        value = self.objective.value(self._split(z)[0])
        return value - self._pull(z).astype(value.dtype)

    def gradient(self, z: Array) -> Array:
        own = self.objective.gradient(self._split(z)[0])
        return jnp.pad(own, (0, self.active.size)) - jax.grad(self._pull)(z)


def lifted(objective: Objective, box: Any, x: Array, active: Array) -> tuple[Lagrangian, Box]:
    room = where(active, jnp.inf, jnp.zeros_like(x, shape=active.shape))
    lower, upper = (jnp.broadcast_to(side, x.shape) for side in (box.lower, box.upper))
    return Lagrangian(objective, active), Box(jnp.append(lower, -room), jnp.append(upper, room))
