"""The square systems of Moré, Garbow and Hillstrom (1981)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_N = 10
_GRID, _INDEX = np.arange(1, _N + 1) / (_N + 1), np.arange(1.0, _N + 1)


class System(NamedTuple):
    F: Callable[[Array], Array]
    start: np.ndarray


def _neighbours(x: Array) -> tuple[Array, Array]:
    return jnp.pad(x[:-1], (1, 0)), jnp.pad(x[1:], (0, 1))


def _gradient_of_squares(residuals: Callable) -> Callable:
    return jax.grad(lambda x: jnp.sum(residuals(x) ** 2) / 2)


def _singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _helical(x: Array) -> Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def _watson(x: Array) -> Array:
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)
    fit = powers[:, :-1] @ (np.arange(1, x.size) * x[1:]) - (powers @ x) ** 2 - 1
    return jnp.append(fit, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


def _chebyquad(x: Array) -> Array:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= x.size:
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if k % 2 else -1 / (k * k - 1) for k in range(1, x.size + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def _boundary_value(x: Array) -> Array:
    return 2 * x - sum(_neighbours(x)) + (x + _GRID + 1) ** 3 / (2 * (_N + 1) ** 2)


def _integral(x: Array) -> Array:
    kernel = np.minimum.outer(_GRID, _GRID) * (1 - np.maximum.outer(_GRID, _GRID))
    return x + kernel @ (x + _GRID + 1) ** 3 / (2 * (_N + 1))


def _variably_dimensioned(x: Array) -> Array:
    total = _INDEX @ (x - 1)
    return x - 1 + _INDEX * total * (1 + 2 * total**2)


def _tridiagonal(x: Array) -> Array:
    before, after = _neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


def _banded(x: Array) -> Array:
    offsets = _INDEX[None, :] - _INDEX[:, None]
    band = (offsets >= -5) & (offsets <= 1) & (offsets != 0)
    return x * (2 + 5 * x**2) + 1 - band.astype(float) @ (x * (1 + x))


def _freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


SYSTEMS = {
    name: System(F, np.array(start, float))
    for name, F, start in [
        ("Rosenbrock", lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1]),
        ("Freudenstein and Roth", _freudenstein_roth, [0.5, -2]),
        (
            "Powell, badly scaled",
            lambda x: jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001]),
            [0, 1],
        ),
        ("helical valley", _helical, [-1, 0, 0]),
        ("Powell, singular", _singular, [3, -1, 0, 1]),
        ("Wood", _gradient_of_squares(_wood), [-3, -1, -3, -1]),
        ("Watson", _gradient_of_squares(_watson), [0] * 6),
        ("Chebyquad", _chebyquad, np.arange(1, 7) / 7),
        ("Brown", lambda x: jnp.append((x + x.sum() - _N - 1)[:-1], x.prod() - 1), [0.5] * _N),
        ("boundary value", _boundary_value, _GRID * (_GRID - 1)),
        ("integral equation", _integral, _GRID * (_GRID - 1)),
        (
            "trigonometric",
            lambda x: _N - jnp.cos(x).sum() + _INDEX * (1 - jnp.cos(x)) - jnp.sin(x),
            [1 / _N] * _N,
        ),
        ("variably dimensioned", _variably_dimensioned, 1 - _INDEX / _N),
        ("Broyden, tridiagonal", _tridiagonal, [-1] * _N),
        ("Broyden, banded", _banded, [-1] * _N),
    ]
}


def starts(system: System, seed: int, draws: int = 4) -> list[np.ndarray]:
    """1, 10 and 100 times the start, with each entry moved by up to 10% of itself plus 0.01."""
    rng, scaled = np.random.default_rng(seed), [factor * system.start for factor in (1, 10, 100)]
    return [x + (0.1 * np.abs(x) + 0.01) * rng.uniform(-1, 1, x.size) for x in scaled * draws]
