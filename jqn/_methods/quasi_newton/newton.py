"""Newton's method with a line search and a modified Hessian: Nocedal and Wright, Algorithm 3.2."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.initial_matrix import as_matrix, definite_inverse
from jqn._methods.method import MethodState
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.quasi_newton.broyden import DenseInverse
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._methods.secant_pair import SecantPair
from jqn._stopping.monitor import Monitor
from jqn._xla.control import ControlFlow


@pytree
class NoUpdate(Approximation):
    """It learns nothing from steps. `initial`, if it is given, serves the first step only."""

    def init(self, x: Array) -> DenseInverse:
        return DenseInverse(as_matrix(self.initial, x), jnp.asarray(False))

    def update(self, model: DenseInverse, pair: SecantPair, control: ControlFlow) -> DenseInverse:
        return model

    def restart(
        self, model: DenseInverse, diagonal_root: Array, is_unscaled: Array
    ) -> DenseInverse:
        return DenseInverse(diagonal_matrix(diagonal_root**2), model.is_unscaled)


@pytree
class Newton(QuasiNewton):
    needs_hessian = True

    def update(self, state: MethodState, step: Step, monitor: Monitor) -> tuple[MethodState, Array]:
        state, has_stalled = super().update(state, step, monitor)
        start, hessian = step.start, step.hessian
        assert hessian is not None
        keeps_matrix = start.is_restart
        if self.approximation.initial is not None:
            keeps_matrix |= ~start.is_jump & (step.n_iter == 0)
        has_moved = step.is_taken | (start.has_occurred & ~keeps_matrix)

        def exact(old: DenseInverse) -> DenseInverse:
            matrix = self.feasible_set.reduced_hessian(hessian(state.point.x))
            return DenseInverse(definite_inverse(matrix), old.is_unscaled)

        model = self.control.when(has_moved & ~step.is_provisional, exact, state.model)
        return dataclasses.replace(state, model=model), has_stalled
