"""All that a driver needs to solve one problem."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jqn._base.layout import Layout
from jqn._base.tree import pytree, static
from jqn._methods.exact_hessian import ExactFirst, definite_inverse
from jqn._methods.method import Method
from jqn._objective.objective import Objective
from jqn._solve.observer import Observer
from jqn._storage.state import State


@pytree
class Problem:
    objective: Objective
    method: Method
    observer: Observer
    layout: Layout = static()
    x0: Array = None  # type: ignore[assignment]
    warm_curvature: Any = None
    lanes: int | str = static(default="auto")
    most_evaluations: int = static(default=0)  # the loop that an unrolled derivative needs

    def first_state(self) -> State:
        method, curvature = self.method, self.warm_curvature
        if curvature is None and isinstance(method.model.first, ExactFirst):
            first = definite_inverse(self.objective.hessian(method.region.enter(self.x0)))
            curvature = dataclasses.replace(method.model, first=first).init(self.x0)
        blank = self.objective.zero_point(self.x0)
        return method.first_state(self.layout, self.x0, blank, curvature)

    def for_kernel(self) -> "Problem":
        objective = dataclasses.replace(self.objective, for_kernel=True)
        return dataclasses.replace(self, objective=objective)

    def state_shapes(self) -> State:
        return jax.eval_shape(Problem.first_state, self)
