"""The generalised Cauchy point: the first minimiser of the model along the projected gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._methods.quasi_newton.compact import CompactHessian
from jqn._methods.quasi_newton.tournament import Standing, Tournament
from jqn._xla.control import ControlFlow


class _Walk(NamedTuple):
    """The model along the path, at the last breakpoint passed."""

    time: Array
    slope: Array
    curvature: Array
    velocity: Array  # Wᵀ times the direction of this segment
    position: Array  # Wᵀ times the step so far
    standing: Standing  # of the breakpoints


def breakpoints(direction: Array, below: Array, above: Array) -> Array:
    """The step at which each variable meets a bound, given the offsets of both bounds."""
    return divide(where(direction > 0, above, below), direction, jnp.inf)


def cauchy_time(
    hessian: CompactHessian, grad: Array, direction: Array, times: Array, control: ControlFlow
) -> Array:
    """How far to go along `direction = −B₀⁻¹g`, each variable stopping at its entry of `times`."""
    order, middle = Tournament(times), hessian.middle()

    def to_minimum(walk: _Walk) -> Array:
        return jnp.maximum(divide(-walk.slope, walk.curvature), 0)

    def passes_a_breakpoint(walk: _Walk) -> Array:
        time = walk.standing.least
        return ~hessian.is_diagonal & jnp.isfinite(time) & (walk.time + to_minimum(walk) >= time)

    def pass_breakpoint(walk: _Walk) -> _Walk:
        standing = order.take(walk.standing)
        index = standing.taken
        time = where(jnp.isfinite(times[index]), times[index], walk.time)
        d, g, w = direction[index], grad[index], hessian.row(index)
        pull, elapsed = d * middle(w), time - walk.time
        position = walk.position + elapsed * walk.velocity
        slope = walk.slope + elapsed * walk.curvature - d * g * (1 - time) + dot(pull, position)
        curvature = walk.curvature + d * g + dot(pull, 2 * walk.velocity - d * w)
        curvature = jnp.maximum(curvature, least_curvature)
        return _Walk(time, slope, curvature, walk.velocity - d * w, position, standing)

    slope, velocity = dot(grad, direction), hessian.project(direction)
    least_curvature = -epsilon(grad) * slope
    curvature = jnp.maximum(-slope - dot(velocity, middle(velocity)), least_curvature)
    start = _Walk(
        jnp.zeros_like(slope), slope, curvature, velocity, jnp.zeros_like(velocity), order.start()
    )
    walk = control.loop(passes_a_breakpoint, pass_breakpoint, start, grad.size)
    # A diagonal model is separable: each variable goes all the way, or to its bound.
    return where(hessian.is_diagonal, 1, walk.time + to_minimum(walk))
