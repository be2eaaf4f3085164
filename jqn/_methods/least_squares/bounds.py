"""The Levenberg-Marquardt step within bounds, by an active-set iteration.

The subproblem is solved in the free variables. Those that its solution takes past a bound become
active, and it is solved again in the rest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import times, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.box import breakpoints, clip
from jqn._methods.least_squares.iteration import LeastSquaresState, LevenbergMarquardt
from jqn._methods.least_squares.subproblem import step_in_ball


class _Face(NamedTuple):
    z: Array
    free: Array
    met_a_bound: Array


@pytree
class BoundedLevenbergMarquardt(LevenbergMarquardt):
    def solve_subproblem(self, state: LeastSquaresState, point: Point) -> Array:
        """Each pass lowers the model, and all but the last make one more variable active."""
        box: Any = self.feasible_set
        x, model = point.x, state.model
        linear, scales = model.linearised(), model.scales
        below, above = box.lower - x, box.upper - x
        low, high = (where(scales > 0, times(side, scales), 0) for side in (below, above))

        def advance(face: _Face) -> _Face:
            z, free = face.z, face.free
            target = step_in_ball(linear.among(free, z), state.radius, free, self.control)
            target = where(free, target, z)
            stops = breakpoints(target - z, low - z, high - z)
            time, projected = jnp.minimum(stops.min(), 1), clip(target, low, high)
            shortened = where(stops <= time, projected, z + time * (target - z))
            projects = linear.change(projected) < linear.change(shortened)
            arrived = free & (stops <= where(projects, 1, time))
            return _Face(where(projects, projected, shortened), free & ~arrived, arrived.any())

        free = ~box.is_active(x, point.grad) & (scales > 0)
        start = _Face(jnp.zeros_like(x), free, jnp.asarray(True))
        z = self.control.loop(lambda face: face.met_a_bound, advance, start, x.size + 1).z
        z = model.safeguarded(z)
        step = where(z >= high, above, where(z <= low, below, model.units * z))
        return where(z == 0, 0, step)
