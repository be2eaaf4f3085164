"""The exact Hessian, for Newton's method."""

import jax.numpy as jnp
from jax import Array

from jqn._boundary.objective import Objective
from jqn._control import Flow
from jqn._curvature.dense import DenseInverse
from jqn._curvature.first_matrix import exact_inverse, first_inverse
from jqn._curvature.model import Lesson, Model
from jqn._tree import pytree


@pytree
class Exact(Model):
    """`first`, if given, serves the first step only."""

    def init(self, objective: Objective, x: Array) -> DenseInverse:
        return DenseInverse(first_inverse(self.first, objective, x), jnp.asarray(False))

    def update(
        self, state: DenseInverse, lesson: Lesson, objective: Objective, flow: Flow
    ) -> DenseInverse:
        stepped = lesson.moved & lesson.valid
        matrix = flow.when(stepped, lambda _: exact_inverse(objective, lesson.x), state.matrix)
        return DenseInverse(matrix, state.blank)

    def restart(self, state: DenseInverse, diagonal: Array, blank: Array) -> DenseInverse:
        return state

    def arrive(
        self, state: DenseInverse, x: Array, grad: Array, objective: Objective
    ) -> DenseInverse:
        return (
            DenseInverse(exact_inverse(objective, x), state.blank) if self.first is None else state
        )
