"""The exact Hessian, for Newton's method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._boundary.objective import Objective
from jqn._control import when
from jqn._curvature.broyden import DenseInverse
from jqn._curvature.first_matrix import exact_inverse, first_inverse
from jqn._curvature.model import Lesson, Model
from jqn._tree import pytree


@pytree
class Exact(Model):
    """`first`, if given, serves the first step only."""

    def init(self, objective: Objective, x: Array) -> DenseInverse:
        return DenseInverse(first_inverse(self.first, objective, x), jnp.asarray(False))

    def update(self, state: DenseInverse, lesson: Lesson, objective: Objective) -> DenseInverse:
        stale = lesson.moved | lesson.starting if self.first is None else lesson.moved
        matrix = when(stale, lambda _: exact_inverse(objective, lesson.x), state.matrix)
        return DenseInverse(matrix, state.blank)
