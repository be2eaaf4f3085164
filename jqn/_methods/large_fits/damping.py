"""How the damping follows the outcome of a step: Nielsen, "Damping parameter in Marquardt's
method", 1999. The functions work on one damping or on an array of them."""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, huge, where

# The first damping is 1 if the residuals are this share of the scaled parameters, or more. Bolder
# first steps from such a poor start throw some of many curves into other local minima.
_POOR_START = 0.3
_LEAST_FIRST = 1e-8  # A parameter may be large for other reasons, as a date is.
# After a step that the model has predicted exactly, the damping falls to the first share. After one
# that has done far better, as is usual under a robust loss, it falls to Nielsen's.
_FASTEST_FALL, _USUAL_FALL = 0.01, 1 / 3


def least_damping(like: Array) -> float:
    """Less would be lost in the rounding of the scaled `JᵀJ`, whose diagonal is at most 1."""
    return 32 * epsilon(like)


def first_damping(misfit: Array, size: Array) -> Array:
    """From the norm of the residuals at the start, and that of the scaled parameters."""
    least = max(_LEAST_FIRST, least_damping(size))
    return jnp.clip(divide(misfit, _POOR_START * size, 1.0) ** 2, least, 1)


def factor_for(fit: Array) -> Array:
    """`fit` is the share of the predicted decrease that a step has achieved."""
    return jnp.maximum(
        1 - (2 * fit - 1) ** 3, jnp.clip(jnp.maximum(fit - 1, 0) ** 2, _FASTEST_FALL, _USUAL_FALL)
    )


def changed(damping: Array, factor: Array, curvature: Array) -> Array:
    """More damping shortens a step only beside the damped `curvature` along it, so a rise is
    measured in that."""
    more = (factor - 1) * where(factor > 1, jnp.fmax(curvature, damping), damping)
    return jnp.minimum(damping + more, huge(damping) ** 0.5)
