"""The generalised Cauchy point: the first minimiser of the model along the projected gradient."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import Flow
from jqn._base.numerics import divide, dot, epsilon, where
from jqn._curvature.compact import CompactHessian

_SCANNED_WHOLE = 256


class _Walk(NamedTuple):
    """The model along the path, at the last breakpoint passed."""

    time: Array
    slope: Array
    curvature: Array
    velocity: Array  # Wᵀ times the direction of this segment
    position: Array  # Wᵀ times the step so far
    last: Array  # the variable that met its bound last
    earliest: Array  # the next breakpoint of each block


def breakpoints(direction: Array, below: Array, above: Array) -> Array:
    """The step at which each variable meets a bound, given the offsets of both bounds."""
    return divide(where(direction > 0, above, below), direction, jnp.inf)


def cauchy_time(
    hessian: CompactHessian, grad: Array, direction: Array, times: Array, flow: Flow
) -> Array:
    """How far to go along `direction = −B₀⁻¹g`, each variable stopping at its entry of `times`."""
    n = grad.size
    # Sorting would cost more than the rest of an iteration. With the breakpoints in √n blocks,
    # finding the next costs O(√n), and most walks pass only a few.
    width = n if n <= _SCANNED_WHOLE else math.isqrt(n)
    blocks = jnp.pad(times, (0, -n % width), constant_values=jnp.inf).reshape(-1, width)
    offsets = jnp.arange(width, dtype=jnp.int32)
    middle = hessian.middle()

    def to_minimum(walk: _Walk) -> Array:
        return jnp.maximum(divide(-walk.slope, walk.curvature), 0)

    def passes_a_breakpoint(walk: _Walk) -> Array:
        time = walk.earliest.min()
        return ~hessian.is_diagonal & jnp.isfinite(time) & (walk.time + to_minimum(walk) >= time)

    def ahead(block: Array, time: Array, last: Array) -> Array:
        row = blocks[block]
        later = (row > time) | ((row == time) & (block * width + offsets > last))
        return where(later, row, jnp.inf)

    def pass_breakpoint(walk: _Walk) -> _Walk:
        block = jnp.argmin(walk.earliest).astype(jnp.int32)
        offset = jnp.argmin(ahead(block, walk.time, walk.last)).astype(jnp.int32)
        index = jnp.minimum(block * width + offset, n - 1)
        time = where(jnp.isfinite(times[index]), times[index], walk.time)
        d, g, w = direction[index], grad[index], hessian.row(index)
        pull, elapsed = d * middle(w), time - walk.time
        position = walk.position + elapsed * walk.velocity
        slope = walk.slope + elapsed * walk.curvature - d * g * (1 - time) + dot(pull, position)
        curvature = walk.curvature + d * g + dot(pull, 2 * walk.velocity - d * w)
        earliest = lax.dynamic_update_index_in_dim(
            walk.earliest, ahead(block, time, index).min(), block, 0
        )
        curvature = jnp.maximum(curvature, least_curvature)
        return _Walk(time, slope, curvature, walk.velocity - d * w, position, index, earliest)

    slope, velocity = dot(grad, direction), hessian.project(direction)
    least_curvature = -epsilon(grad) * slope
    curvature = jnp.maximum(-slope - dot(velocity, middle(velocity)), least_curvature)
    start = _Walk(
        jnp.zeros_like(slope),
        slope,
        curvature,
        velocity,
        jnp.zeros_like(velocity),
        jnp.int32(-1),
        blocks.min(axis=1),
    )
    walk = flow.loop(passes_a_breakpoint, pass_breakpoint, start, n)
    # A diagonal model is separable: each variable goes all the way, or to its bound.
    return where(hessian.is_diagonal, 1, walk.time + to_minimum(walk))
