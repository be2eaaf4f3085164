"""A problem as the loops see it: an objective, and the parts of a method."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._boundary.layout import Layout
from jqn._boundary.objective import Objective
from jqn._control import FAST, REVERSIBLE, Flow
from jqn._curvature.model import Model
from jqn._point import Point
from jqn._regions.region import Region
from jqn._state import FORMAT, State
from jqn._status import Status
from jqn._stopping.hull import Bundle
from jqn._stopping.rule import Rule, first_that_holds
from jqn._stopping.watch import Watch
from jqn._tree import pytree, static, zeros
from jqn.linesearch._protocol import DescentSearch


@pytree
class Method:
    model: Model
    search: Any
    region: Region = dataclasses.field(default_factory=Region)
    smooth: bool = static(default=True)


@pytree
class Problem:
    objective: Objective
    method: Method
    rule: Rule
    layout: Layout = static()
    flow: Flow = static(default=FAST)
    resumed: bool = static(default=False)  # the state may already have seen this point and data

    @property
    def reversible(self) -> bool:
        """Whether reverse mode must get through the iterations."""
        return self.flow is REVERSIBLE

    def first_state(self, x0: Array, curvature: Any = None) -> State:
        """The state before any evaluation, with the `curvature` of a warm start if there is one."""
        method = self.method
        x = method.region.enter(x0)
        value, _, aux = zeros(self.objective.function.output_shapes())
        point = Point(x, value + jnp.inf, jnp.zeros_like(x), aux)
        return State(
            point=point,
            curvature=method.model.init(self.objective, x) if curvature is None else curvature,
            watch=Watch.starting(x, value),
            bundle=None if method.smooth else Bundle.empty(x),
            best=None if isinstance(method.search, DescentSearch) else point,
            status=first_that_holds([(~method.region.is_valid(), Status.INVALID_OPTION)]),
            n_iter=jnp.int32(0),
            n_evals=jnp.int32(0),
            format=jnp.int32(FORMAT),
            layout=self.layout,
        )
