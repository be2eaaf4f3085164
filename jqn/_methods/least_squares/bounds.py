"""The Levenberg-Marquardt step within bounds, by an active-set iteration.

The subproblem is solved in the free variables. Those that its solution takes past a bound become
active, and it is solved again in the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, times, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.box import Box, breakpoints, clip
from jqn._methods.least_squares.iteration import LeastSquaresState, LevenbergMarquardt
from jqn._methods.least_squares.subproblem import Linear, step_in_ball
from jqn._xla.control import ControlFlow


class _Face(NamedTuple):
    z: Array
    free: Array
    met_a_bound: Array


def bounded_step(
    linear: Linear,
    radius: Array,
    scales: Array,
    box: Box,
    x: Array,
    gradient: Array,
    control: ControlFlow,
    safeguarded: Callable[[Array], Array] = lambda z: z,
) -> tuple[Array, Array]:
    """The step, as `z = scales·s` and as `s`, which reaches a bound exactly.

    Each pass lowers the model, and all but the last make one more variable active.
    """
    below, above = box.lower - x, box.upper - x
    low, high = (where(scales > 0, times(side, scales), 0) for side in (below, above))

    def advance(face: _Face) -> _Face:
        z, free = face.z, face.free
        target = step_in_ball(linear.among(free, z), radius, free, control)
        target = where(free, target, z)
        stops = breakpoints(target - z, low - z, high - z)
        time, projected = jnp.minimum(stops.min(), 1), clip(target, low, high)
        shortened = where(stops <= time, projected, z + time * (target - z))
        projects = linear.change(projected) < linear.change(shortened)
        arrived = free & (stops <= where(projects, 1, time))
        return _Face(where(projects, projected, shortened), free & ~arrived, arrived.any())

    start = _Face(jnp.zeros_like(x), ~box.is_active(x, gradient) & (scales > 0), jnp.asarray(True))
    z = safeguarded(control.loop(lambda face: face.met_a_bound, advance, start, x.size + 1).z)
    step = where(z >= high, above, where(z <= low, below, divide(1.0, scales) * z))
    return z, where(z == 0, 0, step)


@pytree
class BoundedLevenbergMarquardt(LevenbergMarquardt):
    def solve_subproblem(self, state: LeastSquaresState, point: Point) -> Array:
        box: Any = self.feasible_set
        model = state.model
        region = model.linearised(), state.radius, model.scales
        return bounded_step(*region, box, point.x, point.grad, self.control, model.safeguarded)[1]
