"""A Gauss-Newton step within bounds: variables are held as the step meets their walls."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import times, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.box import Box, clip
from jqn._methods.least_squares.subproblem import step_in_ball
from jqn._methods.quasi_newton.cauchy import breakpoints
from jqn._methods.quasi_newton.model import Model
from jqn._xla.control import ControlFlow


class _Face(NamedTuple):
    z: Array
    free: Array
    met_a_wall: Array


@pytree
class TrustedBox(Box):
    def direction(self, model: Model, curvature: Any, point: Point, control: ControlFlow) -> Array:
        """Each round lowers the model and holds one more variable at least."""
        x, grad = point.x, point.grad
        linear, scales = curvature.model(), curvature.scales
        below, above = self.lower - x, self.upper - x
        low, high = (where(scales > 0, times(side, scales), 0) for side in (below, above))

        def advance(face: _Face) -> _Face:
            z, free = face.z, face.free
            aim = where(
                free, step_in_ball(linear.among(free, z), curvature.radius, free, control), z
            )
            stops = breakpoints(aim - z, low - z, high - z)
            time, projected = jnp.minimum(stops.min(), 1), clip(aim, low, high)
            shortened = where(stops <= time, projected, z + time * (aim - z))
            projects = linear.change(projected) < linear.change(shortened)
            arrived = free & (stops <= where(projects, 1, time))
            return _Face(where(projects, projected, shortened), free & ~arrived, arrived.any())

        start = _Face(jnp.zeros_like(x), ~self._holds(x, grad) & (scales > 0), jnp.asarray(True))
        z = control.loop(lambda face: face.met_a_wall, advance, start, x.size + 1).z
        z = curvature.vetted(z)
        step = where(z >= high, above, where(z <= low, below, curvature.units * z))
        return where(z == 0, 0, step)
