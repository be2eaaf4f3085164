"""How nearly a point meets its constraints and the KKT conditions, whatever the units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._methods.sqp import constants
from jqn._methods.sqp.problem_type import Constrained
from jqn._stopping.constants import LAST_BITS, least_size
from jqn._stopping.monitor import Monitor
from jqn._xla.reductions import max_abs


def parameter_sizes(monitor: Monitor, point: Constrained, eps: float) -> Array:
    """The scale of each parameter.

    One that tends to zero takes a scale from its past, but no more than the largest parameter has
    now, as a distant start must not loosen the tests. One that has no past takes a share of the
    largest scale, unless its derivative shows that its units are smaller.
    """
    x, slopes = lax.stop_gradient((point.x, jnp.abs(point.grad)))
    most = jnp.maximum(max_abs(x), least_size(eps) * monitor.earlier_sizes)
    shrunk = jnp.minimum(monitor.generous_sizes(x), most)
    borrowed = jnp.fmin(max_abs(shrunk), max_abs(slopes * shrunk) / slopes)
    return jnp.maximum(shrunk, least_size(eps) * borrowed)


def snapped_to_bounds(box: Any, x: Array, sizes: Array) -> Array:
    """`x`, on the bounds that it misses only by rounding."""
    rounding = LAST_BITS * epsilon(x) * sizes
    x = where(box.upper - x <= rounding, box.upper, x)
    return where(x - box.lower <= rounding, box.lower, x)


def activity_tolerance(point: Constrained, sizes: Array, ctol: Any, eps: float) -> Array:
    """A constraint within this of zero counts as active, and so may have a multiplier."""
    tolerance = constants.stalled_feasibility(eps) * point.constraint_scales(sizes)
    return tolerance if ctol is None else jnp.maximum(tolerance, jnp.asarray(ctol, sizes.dtype))


class KKTResidual(NamedTuple):
    multipliers: Array  # of the active constraints
    residual: Array  # the projected gradient of the Lagrangian
    terms: Array  # the size of the terms of which it is the difference
    rounding: Array  # its error from the multipliers, each as uncertain as the largest

    @staticmethod
    def of(box: Any, point: Constrained, sizes: Array, tolerance: Array | float) -> "KKTResidual":
        """Only a constraint within `tolerance` of zero is active."""
        is_active, slopes = jnp.abs(point.constraints) <= tolerance, jnp.abs(point.jacobian)
        level = max_abs(point.grad * sizes)
        multipliers = where(is_active & (level > 0), point.qp.multipliers, 0)
        most = divide(constants.LARGEST_MULTIPLIER_TERM * level, sizes, jnp.inf)
        errors = divide(LAST_BITS * epsilon(sizes) * level, point.constraint_scales(sizes))
        x = snapped_to_bounds(box, point.x, sizes)
        return KKTResidual(
            multipliers=multipliers,
            residual=box.projected_gradient(x, point.lagrangian_grad_for(multipliers)),
            terms=jnp.abs(point.grad) + jnp.minimum(dot(jnp.abs(multipliers), slopes), most),
            rounding=dot(where(is_active, errors, 0), slopes),
        )

    def is_within(self, tolerance: float, gradient_variation: Array | float) -> Array:
        """For each parameter. `gradient_variation` is that of the `KKTHistory`."""
        allowed = tolerance * (self.terms + gradient_variation) + self.rounding
        return jnp.abs(self.residual) <= allowed
