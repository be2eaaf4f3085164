"""Models from several fields, in their natural units. Each takes `numpy` or `jax.numpy` first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    name: str
    curve: Callable
    t: np.ndarray
    truth: np.ndarray
    offsets: tuple[int, ...]  # the parameters that people start at zero, and do not bound


MODELS: list[Model] = []
_line, _decades = np.linspace, np.geomspace
_PIXELS = np.arange(144.0)


def _add(name: str, t: np.ndarray, truth: list, offsets: tuple, curve: Callable) -> None:
    MODELS.append(Model(name, curve, t, np.array(truth, float), offsets))


def _gauss(xp: Any, t: Any, centre: Any, width: Any) -> Any:
    return xp.exp(-(((t - centre) / width) ** 2) / 2)


def _spherical(xp: Any, h: Any, sill: Any, reach: Any, nugget: Any) -> Any:
    u = xp.minimum(h / reach, 1)
    return nugget + sill * (1.5 * u - 0.5 * u**3)


def _round_spot(xp: Any, k: Any, *p: Any) -> Any:
    height, x, y, width, floor = p
    return height * _gauss(xp, k // 12, x, width) * _gauss(xp, k % 12, y, width) + floor


def _turned_spot(xp: Any, k: Any, *p: Any) -> Any:
    height, x, y, long, short, angle = p
    u, v, cos, sin = k // 12 - x, k % 12 - y, xp.cos(angle), xp.sin(angle)
    return height * _gauss(xp, cos * u + sin * v, 0, long) * _gauss(xp, cos * v - sin * u, 0, short)


# The models come in similar pairs. The second of each pair is held out: tune only on the first.
# fmt: off
_add("spectral line", _line(400, 700, 90), [1200, 532, 14, 80], (3,),
     lambda xp, t, a, c, w, b: a * _gauss(xp, t, c, w) + b)
_add("resonance", _line(2, 12, 80), [0.8, 6.3, 0.45, 0.05], (3,),
     lambda xp, t, a, c, w, b: a / (1 + ((t - c) / w) ** 2) + b)
_add("two peaks", _line(0, 20, 120), [5, 7, 1.2, 3, 12, 1.8], (),
     lambda xp, t, a, c, w, b, d, v: a * _gauss(xp, t, c, w) + b * _gauss(xp, t, d, v))
_add("peak on a slope", _line(0, 60, 100), [45, 28, 3.5, 0.3, 12], (3, 4),
     lambda xp, t, a, c, w, m, b: a * _gauss(xp, t, c, w) + m * t + b)
_add("particle sizes", _decades(0.05, 40, 50), [320, 2.4, 0.6], (),
     lambda xp, t, a, c, w: a * _gauss(xp, xp.log(t), xp.log(c), w))
_add("thermal spectrum", _line(0.3, 4, 60), [2.5e3, 3.1], (),
     lambda xp, t, a, b: a / (t**5 * xp.expm1(b / t)))
_add("fluorescence", _line(0, 25, 100), [8500, 3.8, 120], (2,),
     lambda xp, t, a, tau, b: a * xp.exp(-t / tau) + b)
_add("cooling", _line(0, 3600, 40), [68, 1.1e-3, 21], (2,),
     lambda xp, t, a, k, b: a * xp.exp(-k * t) + b)
_add("two decays", _line(0, 30, 90), [6, 1.4, 2.5, 0.12], (),
     lambda xp, t, a, k, b, q: a * xp.exp(-k * t) + b * xp.exp(-q * t))
_add("oral dose", _line(0.25, 24, 30), [14, 0.17, 1.3], (),
     lambda xp, t, a, k, q: a * (xp.exp(-k * t) - xp.exp(-q * t)))
_add("stretched relaxation", _decades(1e-2, 300, 50), [0.92, 17, 0.62], (),
     lambda xp, t, a, tau, b: a * xp.exp(-((t / tau) ** b)))
_add("inversion recovery", _line(50, 4000, 14), [950, 1.9, 830], (),
     lambda xp, t, a, b, tau: a * (1 - b * xp.exp(-t / tau)))
_add("logistic growth", _line(0, 80, 60), [4.2e4, 0.18, 37], (2,),
     lambda xp, t, a, k, c: a / (1 + xp.exp(-k * (t - c))))
_add("Gompertz growth", _line(0, 48, 40), [2.3, 9, 0.16], (),
     lambda xp, t, a, b, k: a * xp.exp(-b * xp.exp(-k * t)))
_add("dose response", _decades(1e-2, 1e3, 24), [96, 3.2, 1.3, 4], (3,),
     lambda xp, t, a, c, h, b: b + (a - b) / (1 + (t / c) ** h))
_add("gating", _line(-90, 30, 25), [1.8, -32, 7.5], (1,),
     lambda xp, t, a, c, k: a / (1 + xp.exp((c - t) / k)))
_add("exponential variogram", _line(200, 9000, 20), [0.65, 1900, 0.12], (2,),
     lambda xp, t, a, r, b: a * (1 - xp.exp(-t / r)) + b)
_add("Gaussian variogram", _line(5, 400, 25), [38, 120, 6], (2,),
     lambda xp, t, a, r, b: a * (1 - xp.exp(-((t / r) ** 2))) + b)
_add("spherical variogram", _line(10, 600, 30), [2.1, 310, 0.4], (2,), _spherical)
_add("light response", _line(0, 1800, 18), [24, 0.055, 1.6], (2,),
     lambda xp, t, a, q, b: a * xp.tanh(q * t / a) - b)
_add("star", _PIXELS, [900, 5.4, 6.7, 1.5, 40], (4,), _round_spot)
_add("beam", _PIXELS, [7, 6.2, 5.1, 2.8, 1.4, 0.5], (5,), _turned_spot)
_add("ring-down", _line(0, 6, 120), [1.7, 0.55, 4.3, 0.6], (3,),
     lambda xp, t, a, k, w, phase: a * xp.exp(-k * t) * xp.cos(w * t + phase))
_add("seasons", _line(0, 730, 100), [9.5, 365, -1.9, 11], (2, 3),
     lambda xp, t, a, period, phase, b: a * xp.sin(2 * np.pi * t / period + phase) + b)
_add("enzyme", _decades(2e-6, 2e-3, 14), [3.4e-7, 8e-5], (),
     lambda xp, t, a, k: a * t / (k + t))
_add("adsorption", _line(2, 250, 16), [145, 0.035], (),
     lambda xp, t, a, k: a * k * t / (1 + k * t))
_add("inhibited enzyme", _decades(0.1, 200, 20), [12, 2.5, 45], (),
     lambda xp, t, a, k, q: a * t / (k + t + t**2 / q))
_add("recruitment", _line(2e3, 9e4, 30), [4.5, 4e-5], (),
     lambda xp, t, a, k: a * t * xp.exp(-k * t))
_add("allometry", _decades(0.02, 4000, 40), [3.4, 0.74], (),
     lambda xp, t, a, b: a * t**b)
_add("learning curve", _decades(1e2, 1e6, 25), [11, 0.31, 1.7], (2,),
     lambda xp, t, a, b, c: a * t**-b + c)
_add("Arrhenius", _line(290, 370, 17), [2e7, 6200], (),
     lambda xp, t, a, e: a * xp.exp(-e / t))
_add("rating curve", _line(0.8, 5, 30), [18, 0.45, 1.7], (1,),
     lambda xp, t, a, c, b: a * (t - c) ** b)
_add("soil water", _decades(1, 1.5e4, 22), [0.36, 0.03, 1.6, 0.07], (3,),
     lambda xp, t, a, k, n, b: b + a * (1 + (k * t) ** n) ** (1 / n - 1))
_add("shear thinning", _decades(1e-2, 1e3, 30), [52, 2.2, 0.3], (),
     lambda xp, t, a, k, n: a * (1 + (k * t) ** 2) ** -n)
# fmt: on
