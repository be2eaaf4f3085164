"""Constrained problems as users write them. Each returns `f`, the equalities and the inequalities,
in `numpy` or `jax.numpy`. They come in similar pairs, and the second of each pair is held out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Design(NamedTuple):
    name: str
    parts: Callable
    typical: np.ndarray  # the size of each variable, as its author would guess it
    lower: np.ndarray
    upper: np.ndarray


DESIGNS: list[Design] = []
_LOADS = np.random.default_rng(0).normal(size=(8, 3))
_RISK = 0.01 * (_LOADS @ _LOADS.T + np.diag(np.linspace(0.5, 3, 8)))
_GAINS = np.linspace(0.03, 0.14, 8)
_TOWNS = np.array([[1.0, 2], [6, 1], [7, 6], [3, 8], [4, 4], [0, 5]])


def _design(typical: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Callable:
    def add(parts: Callable) -> Callable:
        arrays = np.broadcast_arrays(np.array(typical, float), lower, upper)
        name = parts.__name__.strip("_").replace("_", " ")
        DESIGNS.append(Design(name, parts, *(v.astype(float) for v in arrays)))
        return parts

    return add


@_design([1 / 8] * 8, 0, 1)
def _least_variance(xp: Any, w: Any) -> tuple:
    return w @ _RISK @ w, [w.sum() - 1, w @ _GAINS - 0.1], []


@_design([1 / 8] * 8, 0, 0.3)
def _best_sharpe_ratio(xp: Any, w: Any) -> tuple:
    return -(w @ _GAINS - 0.02) / xp.sqrt(w @ _RISK @ w), [w.sum() - 1], []


@_design([1 / 8] * 8, 1e-6, 1)
def _risk_parity(xp: Any, w: Any) -> tuple:
    shares = w * (_RISK @ w) / (w @ _RISK @ w)
    return ((shares - 1 / 8) ** 2).sum() + 1e-3, [w.sum() - 1], []


@_design([1 / 8] * 8, -0.2, 0.6)
def _return_within_a_risk(xp: Any, w: Any) -> tuple:
    return -w @ _GAINS, [w.sum() - 1], [0.09 - xp.sqrt(w @ _RISK @ w)]


@_design([4, 8], 0)
def _can(xp: Any, x: Any) -> tuple:
    return 2 * np.pi * x[0] * (x[0] + x[1]), [np.pi * x[0] ** 2 * x[1] - 330], []


@_design([30, 20, 20], 0)
def _parcel(xp: Any, x: Any) -> tuple:
    return -x.prod(), [], [108 - x[0] - 2 * x[1] - 2 * x[2]]


@_design([4, 4, 4])
def _enclosing_circle(xp: Any, x: Any) -> tuple:
    return x[2], [], [x[2] - xp.sqrt(((_TOWNS - x[:2]) ** 2).sum(1) + 1e-12)]


@_design([2, 1, 0.5])
def _nearest_on_an_ellipsoid(xp: Any, x: Any) -> tuple:
    return ((x - np.array([4, 3, 2])) ** 2).sum(), [(x**2 / np.array([9, 4, 1])).sum() - 1], []


@_design([0.2, 0.4, 0.6, 0.8, -0.2, -0.3, -0.3, -0.2])
def _hanging_chain(xp: Any, x: Any) -> tuple:
    across, down = xp.pad(x[:4], 1, constant_values=(0, 1)), xp.pad(x[4:], 1)
    return down.sum(), [xp.diff(across) ** 2 + xp.diff(down) ** 2 - 0.09], []


@_design([5, 5, 4, 3, 2], 0.1)
def _cantilever(xp: Any, x: Any) -> tuple:
    return 0.0624 * x.sum(), [], [1 - (np.array([61, 37, 19, 7, 1]) / x**3).sum()]


@_design([1 / 6] * 6, 1e-12, 1)
def _loaded_die(xp: Any, p: Any) -> tuple:
    return p @ xp.log(p), [p.sum() - 1, p @ np.arange(1, 7) - 4.5], []


@_design([1 / 11] * 11, 1e-12, 1)
def _entropy_with_two_moments(xp: Any, p: Any) -> tuple:
    k = np.arange(11)
    return p @ xp.log(p), [p.sum() - 1, p @ k - 4, p @ (k - 4) ** 2 - 3], []


@_design([3, 2, 2, 1, 1, -1, -1, -2, -2, -3], -4.5, 4.5)
def _cart(xp: Any, u: Any) -> tuple:
    speed = 0.1 * xp.cumsum(u)
    return 0.1 * u @ u, [speed[-1], 0.1 * speed.sum() - 1], [1.6 - speed]


@_design([1, 1, 1, 1, 1, 1, -1, -1], -8, 8)
def _pendulum(xp: Any, u: Any) -> tuple:
    angle, speed = 0.0, 0.0
    for torque in u:
        speed = speed + 0.25 * (torque - 2 * xp.sin(angle))
        angle = angle + 0.25 * speed
    return u @ u, [angle - 2, speed], []


@_design([2e3, 1e3, 50], 1e-3)
def _production(xp: Any, x: Any) -> tuple:
    return -(x ** np.array([0.5, 0.3, 0.15])).prod(), [], [1e5 - x @ np.array([25, 40, 300])]


@_design([250, 150, 100], [100, 50, 50], [600, 400, 200])
def _dispatch(xp: Any, p: Any) -> tuple:
    cost = p @ np.array([7.9, 7.85, 7.97]) + p**2 @ np.array([1.6e-3, 1.9e-3, 4.8e-3])
    return cost, [p.sum() - 850 - p**2 @ np.array([3e-5, 9e-5, 1.2e-4])], []
