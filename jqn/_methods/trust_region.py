"""The trust-region iteration: Nocedal and Wright, Algorithm 4.1.

Minimise the model within the radius, try that step once, and let the outcome set the next radius.
A subclass supplies the model: `init`, `solve_subproblem`, `update_model`, `restarted` and
`refreshed`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import huge, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.descent import DescentMethod
from jqn._methods.method import MethodState
from jqn._methods.search import Search
from jqn._methods.secant_pair import SecantPair
from jqn._stopping.monitor import Monitor
from jqn._xla.reductions import inner

# The radius grows after a step that achieves this share of the decrease that the model predicted.
GOOD_FIT = 0.75


@pytree
class TrustRegionState(MethodState):
    radius: Array  # It is zero until the first point sets it.


def radius_used(radius: Array, length: Array) -> Array:
    """The part of the `radius` that a step of this `length` used.

    A rejected step shrinks the region from this value, and not from its own length. Rounding
    `x + s` can make a step up to twice as long as the radius, so a region that followed the step
    could grow again and repeat its trials for ever. A trial that is not finite has no length.
    """
    return jnp.minimum(where((length > 0) & (length < radius), length, radius), huge(radius))


@pytree
class TrustRegion(DescentMethod):
    has_single_trials = True

    def solve_subproblem(self, state: Any, point: Point) -> Array:
        """The step that nearly minimises the model at `point` within the radius."""
        raise NotImplementedError

    def update_model(self, state: Any, step: Step, pair: SecantPair) -> Any:
        """With the new model and radius. Every two rejected steps must shrink the region."""
        raise NotImplementedError

    def counted_change(self, state: Any, trial: Any, change: Array) -> Array:
        """The change in `f` by which a step is accepted or rejected."""
        return change

    def open_search(self, state: Any, search: Search, monitor: Monitor) -> Search:
        point = self.usable(state.point)
        step = self.solve_subproblem(state, point)
        slope = inner(self.feasible_set.projected_gradient(point.x, point.grad), step)
        return search.along(step, slope, jnp.ones_like(slope))

    def record_trial(
        self, state: Any, search: Search, trial: Point, monitor: Monitor, is_last: Array
    ) -> Search:
        point, scalars = self.measure(state.point, search, trial)
        change = self.change(state.point, search, scalars, monitor)
        change = self.counted_change(state, point, change)
        noise = self.noise(state.point, search, scalars, change, monitor)
        search = search.after(point, change, (change < 0) | search.is_start, jnp.asarray(True))
        return dataclasses.replace(search, noise=noise)

    def update(self, state: Any, step: Step, monitor: Monitor) -> tuple[Any, Array]:
        """A rejected step also improves the model.

        It counts no iteration. A run of rejected steps still ends, because every two of them shrink
        the region by a fixed factor, along all parameters or along one that the step has moved,
        until the step is below the last bit of each parameter.
        """
        state = self.update_model(state, step, self.secant_pair(step, step.was_tried))
        last_bits = self.lengths_of(step.direction, step.origin.x, monitor)[1]
        return self.with_best(state, step), step.was_tried & ~step.is_taken & ~(last_bits > 1)
