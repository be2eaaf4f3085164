"""The generalised Cauchy point: the first minimiser of the model along the projected gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._methods.quasi_newton.compact import CompactHessian
from jqn._methods.quasi_newton.tournament import Remaining, Tournament
from jqn._xla.control import ControlFlow


class _Segment(NamedTuple):
    """The model along the projected path, just after the last breakpoint that was passed."""

    time: Array
    slope: Array
    curvature: Array
    velocity: Array  # Wᵀ times the direction of this segment
    position: Array  # Wᵀ times the step so far
    remaining: Remaining  # the breakpoints that lie ahead


def cauchy_time(
    hessian: CompactHessian, grad: Array, direction: Array, times: Array, control: ControlFlow
) -> Array:
    """How far to go along `direction = −B₀⁻¹g`, each variable stopping at its entry of `times`."""
    order, middle = Tournament(times), hessian.middle()

    def to_minimum(segment: _Segment) -> Array:
        return jnp.maximum(divide(-segment.slope, segment.curvature), 0)

    def passes_a_breakpoint(segment: _Segment) -> Array:
        """Each pass takes one of the finite breakpoints, so the loop ends."""
        time = segment.remaining.least
        return (
            ~hessian.is_diagonal & jnp.isfinite(time) & (segment.time + to_minimum(segment) >= time)
        )

    def pass_breakpoint(segment: _Segment) -> _Segment:
        remaining = order.take(segment.remaining)
        index = remaining.taken
        time = where(jnp.isfinite(times[index]), times[index], segment.time)
        d, g, w = direction[index], grad[index], hessian.row(index)
        coupling, elapsed = d * middle(w), time - segment.time
        position = segment.position + elapsed * segment.velocity
        slope = (
            segment.slope
            + elapsed * segment.curvature
            - d * g * (1 - time)
            + dot(coupling, position)
        )
        curvature = segment.curvature + d * g + dot(coupling, 2 * segment.velocity - d * w)
        curvature = jnp.maximum(curvature, least_curvature)
        return _Segment(
            time=time,
            slope=slope,
            curvature=curvature,
            velocity=segment.velocity - d * w,
            position=position,
            remaining=remaining,
        )

    slope, velocity = dot(grad, direction), hessian.project(direction)
    least_curvature = -epsilon(grad) * slope
    curvature = jnp.maximum(-slope - dot(velocity, middle(velocity)), least_curvature)
    start = _Segment(
        time=jnp.zeros_like(slope),
        slope=slope,
        curvature=curvature,
        velocity=velocity,
        position=jnp.zeros_like(velocity),
        remaining=order.start(),
    )
    segment = control.loop(passes_a_breakpoint, pass_breakpoint, start, grad.size)
    # A diagonal model is separable: each variable goes all the way, or to its bound.
    return where(hessian.is_diagonal, 1, segment.time + to_minimum(segment))
