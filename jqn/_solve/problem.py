"""All that a driver needs to solve one problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.layout import Layout
from jqn._base.points import Point
from jqn._base.tree import is_inexact, pytree, static
from jqn._objective.objective import Objective
from jqn._solve.algorithm import Algorithm
from jqn._solve.observer import Observer
from jqn._solve.run import Run, Snapshot


@pytree
class Problem:
    objective: Objective
    algorithm: Algorithm
    observer: Observer
    x0: Array = None  # type: ignore[assignment]
    warm: Any = None  # a method's state, of which the model is kept
    lanes: int | str = static(default="auto")
    most_evaluations: int = static(default=0)  # the length of the loop of an unrolled derivative

    @property
    def layout(self) -> Layout:
        return self.algorithm.layout

    def first_snapshot(self) -> Snapshot:
        zero_point = self.objective.zero_point(self.x0)
        return Snapshot.first(
            self.algorithm, self.x0, zero_point, self.objective.hessian, self.warm
        )

    def first_run(self) -> Run:
        return Run.at(self.algorithm, self.first_snapshot())

    def evaluate(self, x: Array) -> Point:
        if not self.algorithm.method.is_reversible:
            return self.objective.evaluate(x)

        # A rejected trial gets a cotangent of zero, but zero times a NaN in its Jacobian is NaN.
        point = lax.stop_gradient(self.objective).evaluate(lax.stop_gradient(x))
        is_finite = jnp.isfinite(point.value) & jnp.isfinite(point.grad).all()

        def guarded(leaf: Any) -> Any:
            return jnp.where(is_finite, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

        objective, x = jax.tree.map(guarded, (self.objective, x))
        return jax.tree.map(guarded, objective.evaluate(x))

    def for_kernel(self) -> "Problem":
        objective = dataclasses.replace(self.objective, for_kernel=True)
        return dataclasses.replace(self, objective=objective)
