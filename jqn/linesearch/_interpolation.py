"""Minimisers of models fitted to two samples, as fractions of the way from `a` to `b`."""

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, root, where
from jqn.linesearch._protocol import Sample


def between(a: Sample, b: Sample, fraction: Array | float) -> Array:
    return a.step + fraction * (b.step - a.step)


def _rise(a: Sample, b: Sample) -> Array:
    return where(jnp.isfinite(b.value), b.value - a.value, 0)


def quadratic(a: Sample, b: Sample) -> Array:
    """From both values and the slope at `a`."""
    predicted = a.slope * (b.step - a.step)
    return divide(-0.5 * predicted, _rise(a, b) - predicted, 0.5)


def secant(a: Sample, b: Sample, otherwise: Array | float = 0.5) -> Array:
    """From both slopes."""
    return divide(a.slope, a.slope - b.slope, otherwise)


def cubic(a: Sample, b: Sample, otherwise: Array | float = 0.5) -> Array:
    """From both values and slopes; `otherwise` if the cubic has no minimum past `a`."""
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
    """The minimiser and `p` of `φ(a) + φ'(a)·t + c·tᵖ`, which fits walls that no cubic does."""
    width = b.step - a.step
    power = divide((b.slope - a.slope) * width, _rise(a, b) - a.slope * width)
    base = secant(a, b)
    fits = (power > 1.5) & (base > 0) & (base < 1)
    exponent = divide(1.0, where(fits, power - 1, 1))
    return jnp.exp(jnp.log(where(fits, base, 0.5)) * exponent), where(fits, power, 0)


def retreat(a: Sample) -> Array:
    """The fraction to try after a non-finite trial: bolder while no step at all is known good."""
    return where(a.step > 0, jnp.full_like(a.step, 0.5), 0.1)
