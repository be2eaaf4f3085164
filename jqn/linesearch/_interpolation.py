"""Minimisers of models fitted to two samples, as fractions of the way from `a` to `b`."""

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, root, where
from jqn.linesearch._protocol import Sample

# The minimiser of a power law has the exponent 1/(p − 1), which is ill-conditioned for p near 1.
_LEAST_POWER = 1.5


def between(a: Sample, b: Sample, fraction: Array | float) -> Array:
    return a.step + fraction * (b.step - a.step)


def _rise(a: Sample, b: Sample) -> Array:
    return where(jnp.isfinite(b.value), b.value - a.value, 0)


def quadratic(a: Sample, b: Sample) -> Array:
    """The minimiser of the quadratic through both values, with the slope at `a`."""
    predicted = a.slope * (b.step - a.step)
    return divide(-0.5 * predicted, _rise(a, b) - predicted, 0.5)


def secant(a: Sample, b: Sample, otherwise: Array | float = 0.5) -> Array:
    """The zero of the line through both slopes."""
    return divide(a.slope, a.slope - b.slope, otherwise)


def cubic(a: Sample, b: Sample, otherwise: Array | float = 0.5) -> Array:
    """The minimiser of the Hermite cubic, or `otherwise` if it has none beyond `a`."""
    width = b.step - a.step
    terms = a.slope * width, b.slope * width, _rise(a, b)
    scale = divide(1.0, lax.stop_gradient(sum(map(jnp.abs, terms[1:]), jnp.abs(terms[0]))))
    first, last, rise = (term * scale for term in terms)
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    discriminant = square * square - 3 * cube * first
    denominator = square + root(discriminant)
    exists = (discriminant >= 0) & (denominator > 0)
    return divide(-first, where(exists, denominator, 0), otherwise)


def power_law(a: Sample, b: Sample) -> tuple[Array, Array]:
    """Fit `φ(a) + φ'(a)·t + c·tᵖ` to the value and slope at `b`. Return its minimiser and `p`.

    This models a rise that is too steep for a cubic. `p` is returned as 0 if the model does not
    fit.
    """
    width = b.step - a.step
    power = divide((b.slope - a.slope) * width, _rise(a, b) - a.slope * width)
    base = secant(a, b)
    fits = (power > _LEAST_POWER) & (base > 0) & (base < 1)
    exponent = divide(1.0, where(fits, power - 1, 1))
    return jnp.exp(jnp.log(where(fits, base, 0.5)) * exponent), where(fits, power, 0)


def retreat(a: Sample) -> Array:
    """The fraction to try after a trial that is not finite.

    It is 1/2 if `a` is a positive step. If `a` is the origin, nothing is known of the scale, and
    the step is cut to a tenth.
    """
    return where(a.step > 0, jnp.full_like(a.step, 0.5), 0.1)
