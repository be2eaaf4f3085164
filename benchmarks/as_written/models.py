"""Calls of `curve_fit` and `least_squares`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import integrate, interpolate, special, stats

from benchmarks.as_written.case import Call, case

least_squares = functools.partial(Call, "least_squares")


def fit(rng: Generator, model: Callable, x: Any, truth: Any, p0: Any, **options: Any) -> Call:
    """A call that fits the model to its own curve plus noise of 1% of the curve's spread."""
    y = np.asarray(model(x, *truth), float)
    y = y + 0.01 * np.nanstd(y) * rng.normal(size=y.shape)
    return Call("curve_fit", model, x, y, p0=p0, **options)


@case
def dose_response_with_a_blank(rng: Generator) -> Call:
    def model(x: Any, low: float, slope: float, half: float, high: float) -> Any:
        return (low - high) / (1 + (x / half) ** slope) + high

    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
    return fit(rng, model, doses, (0.1, 0.7, 1.5, 2), (0, 1.4, 1, 1))


@case
def stretched_decay_from_zero(rng: Generator) -> Call:
    def model(t: Any, a: float, tau: float, b: float) -> Any:
        return a * np.e ** (-((t / tau) ** b))

    return fit(rng, model, np.linspace(0, 5, 30), (2, 1.5, 0.6), (1, 1, 1))


@case
def standardised_series(rng: Generator) -> Call:
    x = pd.Series(rng.uniform(0, 9, 8), index=list("abcdefgh"))
    return fit(rng, lambda x, a, b: a * x / x.std() + b + 0.1 * a**2, x, (2, 1), (1, 1))


@case
def series_values(rng: Generator) -> Call:
    return fit(rng, lambda x, a, b: a * x.values + b, pd.Series(np.arange(9)), (2, 1), (1, 1))


@case
def frame_of_predictors(rng: Generator) -> Call:
    table = pd.DataFrame({"labour": rng.uniform(1, 9, 40), "capital": rng.integers(1, 90, 40)})
    return fit(
        rng, lambda d, a, b, c: a * d.labour**b * d["capital"] ** c, table, (2, 0.7, 0.3), (1, 1, 1)
    )


@case
def dict_of_grids(rng: Generator) -> Call:
    def model(grid: dict, height: float, i: float, j: float, width: float) -> Any:
        return (height * np.exp(-((grid["i"] - i) ** 2 + (grid["j"] - j) ** 2) / width)).ravel()

    grid = dict(zip("ij", np.mgrid[:12, :12], strict=True))
    return fit(rng, model, grid, (90, 5.3, 6.8, 7), (50, 6, 6, 4))


@case
def dates_as_xdata(rng: Generator) -> Call:
    def model(dates: Any, mean: float, swing: float, peak: float) -> Any:
        return mean + swing * np.cos(2 * np.pi * (dates.dayofyear - peak) / 365.25)

    return fit(rng, model, pd.date_range("2020", periods=100, freq="W"), (11, 8, 200), (9, 5, 180))


@case
def trend_over_ordinals(rng: Generator) -> Call:
    days = [d.toordinal() for d in pd.date_range("2023-01-01", periods=60)]
    return fit(rng, lambda d, a, b: a + b * np.asarray(d), days, (-7385, 0.01), (0, 0))


@case
def pulse_in_unix_time(rng: Generator) -> Call:
    def model(t: Any, height: float, when: float, width: float) -> Any:
        return height * np.exp(-0.5 * ((t - when) / width) ** 2)

    t = 1.7e9 + np.arange(120)
    return fit(rng, model, t, (5, 1.7e9 + 63, 8), (4, 1.7e9 + 58, 10))


@case
def narrow_line_at_a_long_wavelength(rng: Generator) -> Call:
    def model(w: Any, depth: float, centre: float, sigma: float, gamma: float) -> Any:
        return 1 - depth * special.voigt_profile(w - centre, sigma, gamma)

    w = np.linspace(6562, 6563.6, 150)
    return fit(rng, model, w, (0.1, 6562.8, 0.06, 0.04), (0.05, 6562.77, 0.05, 0.05))


@case
def diode_in_amperes(rng: Generator) -> Call:
    volts = np.linspace(0.4, 0.7, 25)
    return fit(
        rng, lambda v, i, n: i * np.expm1(v / (n * 0.02585)), volts, (2e-14, 1.1), (1e-14, 1.08)
    )


@case
def arrhenius_rates(rng: Generator) -> Call:
    def model(kelvin: Any, factor: float, energy: float) -> Any:
        return factor * np.exp(-energy / (8.314 * kelvin))

    return fit(rng, model, np.linspace(300, 340, 15), (3e13, 8e4), (1e13, 7.8e4))


@case
def femtosecond_decay(rng: Generator) -> Call:
    def model(t: Any, a: float, tau: float) -> Any:
        return [a * math.exp(-v / tau) for v in t]

    t = np.linspace(0, 3e-14, 30)
    return fit(rng, model, t, (4e5, 7e-15), (1e5, 3e-15), bounds=(0, np.inf))


@case
def slope_far_from_its_start(rng: Generator) -> Call:
    charge = 1e-13 * np.arange(1, 9)
    return fit(rng, lambda q, a, b: float(a) + float(b) * q, charge, (2, 3e13), (1, 1))


@case
def capacitance_from_zero(rng: Generator) -> Call:
    def model(hertz: Any, ohms: float, farads: float) -> Any:
        return np.imag(1 / (1 / ohms + 2j * np.pi * hertz * farads))

    return fit(rng, model, np.geomspace(1e6, 1e9, 30), (1e3, 2e-12), (900, 0))


@case
def broken_line_by_piecewise(rng: Generator) -> Call:
    def model(x: Any, knee: float, level: float, slope: float) -> Any:
        return np.piecewise(x, [x < knee], [level, lambda v: level + slope * (v - knee)])

    return fit(rng, model, np.linspace(0, 10, 41), (4.1, 2, 1.5), (5.1, 1, 1))


@case
def fills_its_output_by_masks(rng: Generator) -> Call:
    def model(h: Any, sill: float, reach: float) -> Any:
        out, near = np.full_like(h, sill), h < reach
        out[near] = sill * (1.5 * h[near] / reach - 0.5 * (h[near] / reach) ** 3)
        return out

    return fit(rng, model, np.linspace(10, 900, 30), (3, 500), (2, 400))


@case
def reuses_a_buffer(rng: Generator) -> Call:
    t, out = np.linspace(0, 4, 25), np.empty(25)
    y = 3 * np.exp(-t) + 0.02 * rng.normal(size=25)

    def residuals(p: Any) -> Any:
        np.exp(-p[1] * t, out=out)
        return p[0] * out - y

    return least_squares(residuals, [1, 2])


@case
def psychometric_with_errors(rng: Generator) -> Call:
    def model(x: Any, middle: float, spread: float) -> Any:
        return 0.5 + 0.5 * stats.norm.cdf(x, middle, spread)

    errors = rng.uniform(0.01, 0.05, 12)
    return fit(rng, model, np.linspace(-2, 4, 12), (1.2, 0.8), (0, 1), sigma=errors)


@case
def gaps_in_the_readings(rng: Generator) -> Call:
    t = np.linspace(0, 20, 40)
    y = 20 + 60 * np.exp(-t / 6) + rng.normal(size=40)
    y[[3, 17, 18]] = np.nan
    call = {"p0": (15, 50, 3), "nan_policy": "omit"}
    return Call("curve_fit", lambda t, a, b, c: a + b * np.exp(-t / c), t, y, **call)


@case
def float32_columns(rng: Generator) -> Call:
    s = pd.Series(np.geomspace(0.1, 50, 12).astype(np.float32))
    return fit(rng, lambda s, top, half: top * s / (half + s), s, (7, 2.5), np.float32([1, 1]))


@case
def star_arguments(rng: Generator) -> Call:
    def model(x: Any, *terms: float) -> Any:
        return sum(c * x**k for k, c in enumerate(terms))

    return fit(rng, model, np.arange(1, 21), (5, -2, 0.3, 0.01), np.zeros(4))


@case
def debye_by_quadrature(rng: Generator) -> Call:
    @np.vectorize
    def model(kelvin: float, theta: float) -> float:
        area = integrate.quad(lambda x: x**4 * np.exp(-x) / np.expm1(-x) ** 2, 0, theta / kelvin)
        return 75 * (kelvin / theta) ** 3 * area[0]

    return fit(rng, model, np.linspace(20, 300, 10), (340,), (200,))


@case
def kinetics_by_solve_ivp(rng: Generator) -> Call:
    def model(t: Any, first: float, second: float) -> Any:
        def rates(_: float, c: Any) -> list:
            return [-first * c[0], first * c[0] - second * c[1]]

        return integrate.solve_ivp(rates, (0, t[-1]), [1, 0], t_eval=t, rtol=1e-8, atol=1e-10).y[1]

    return fit(rng, model, np.linspace(0, 10, 20), (1.2, 0.3), (1, 0.5))


@case
def shifted_template(rng: Generator) -> Call:
    grid = np.linspace(-9, 9, 200)
    template = interpolate.CubicSpline(grid, np.sinc(grid / 2))
    return fit(rng, lambda x, a, d: a * template(x - d), np.linspace(-5, 5, 50), (2, 0.7), (1, 0))


@case
def circle_with_outliers(rng: Generator) -> Call:
    angles = rng.uniform(0, 6.28, 40)
    points = [3, -1] + np.c_[np.cos(angles), np.sin(angles)] * (5 + rng.standard_t(2, (40, 1)) / 9)

    def residuals(p: Any) -> Any:
        return np.linalg.norm(points - p[:2], axis=1) - p[2]

    return least_squares(residuals, [0, 0, 1], loss="soft_l1")


@case
def equilibrium_as_a_list(rng: Generator) -> Call:
    total = rng.uniform(0.05, 0.2)

    def residuals(x: Any, constant: float) -> list:
        acid, base = x
        return [acid + base - total, base**2 / constant - acid]

    return least_squares(residuals, [0.1, 0.01], args=(1.8e-5,), bounds=(0, 1))


@case
def residuals_as_a_series(rng: Generator) -> Call:
    sales = pd.Series(50 * 1.05 ** np.arange(24) + rng.normal(size=24), index=range(2000, 2024))
    return least_squares(lambda p: (sales - p[0] - p[1] * sales.shift()).dropna(), [0, 1])


@case
def calibration_object(rng: Generator) -> Call:
    class Sensor:
        counts = rng.integers(100, 4000, 30).astype(np.uint16)
        volts = 0.2 + counts / 800 + 0.01 * rng.normal(size=30)

        def residuals(self, p: Any) -> Any:
            self.offset, self.gain = p
            return self.offset + self.gain * self.counts - self.volts

    return least_squares(Sensor().residuals, [0, 0])


@case
def too_few_guesses(rng: Generator) -> Call:
    return fit(rng, lambda x, a, b, c: a + b * x + c * x**2, np.arange(6.0), (1, 2, 3), (1, 1))


@case
def undefined_at_the_start(rng: Generator) -> Call:
    y = rng.uniform(1, 2, 4)
    return least_squares(lambda p: np.log(p[0] - y), [0.0])
