"""Everyday fits as people write them: unscaled data, plain starts. Each is `(f, x0)` in a dtype."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from sklearn import datasets

Fit = tuple[Callable, np.ndarray]


def _with_ones(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(rows)), rows])


def _fit(loss: Callable, x0: Any, *data: Any) -> Callable[[Any], Fit]:
    def in_dtype(dtype: Any) -> Fit:
        arrays = [np.asarray(array, dtype) for array in data]
        return lambda x: loss(x, *arrays), np.asarray(x0, dtype)

    return in_dtype


def _squares(model: Callable, x0: Any, t: Any, y: Any) -> Callable[[Any], Fit]:
    return _fit(lambda p, t, y: jnp.sum((model(p, t) - y) ** 2), x0, t, y)


def _logistic(w: Any, rows: Any, signs: Any) -> Any:
    return jax.nn.softplus(-signs * (rows @ w)).sum() + w[1:] @ w[1:] / 2


def _softmax(w: Any, rows: Any, chosen: Any) -> Any:
    scores = rows @ w.reshape(rows.shape[1], -1)
    return logsumexp(scores, axis=1).sum() - (scores * chosen).sum() + w @ w / 2


def _poisson(w: Any, rows: Any, counts: Any) -> Any:
    return jnp.sum(jnp.exp(rows @ w) - counts * (rows @ w))


def _gamma(p: Any, y: Any) -> Any:
    shape = jnp.exp(p[0])
    return -jnp.sum((shape - 1) * jnp.log(y) - y * jnp.exp(-p[1]) - shape * p[1] - gammaln(shape))


def _student(p: Any, y: Any) -> Any:
    return -jax.scipy.stats.t.logpdf(y, jnp.exp(p[2]), p[0], jnp.exp(p[1])).sum()


def _weibull(p: Any, time: Any, seen: Any) -> Any:
    z = jnp.exp(p[0]) * (jnp.log(time) - p[1])
    return jnp.sum(jnp.exp(z) - seen * (z + p[0]))


def _mixture(p: Any, y: Any) -> Any:
    parts = jax.scipy.stats.norm.logpdf(y[:, None], p[None, :2], jnp.exp(p[None, 2:4]))
    weights = jax.nn.log_sigmoid(jnp.stack([p[4], -p[4]]))
    return -logsumexp(parts + weights[None], axis=1).sum()


def gaussian_process(p: Any, t: Any, y: Any) -> Any:
    squares = ((t[:, None] - t[None]) * jnp.exp(-p[1])) ** 2
    covariance = jnp.exp(2 * p[0] - squares / 2) + jnp.exp(2 * p[2]) * jnp.eye(
        len(t), dtype=p.dtype
    )
    factor = jnp.linalg.cholesky(covariance)
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return white @ white / 2 + jnp.log(jnp.diagonal(factor)).sum()


def _huber(w: Any, rows: Any, y: Any) -> Any:
    return jnp.sqrt(100 + (rows @ w - y) ** 2).sum()


def everyday(seed: int = 0) -> dict[str, Callable[[Any], Fit]]:
    rng = np.random.default_rng(seed)
    cancer, sick = datasets.load_breast_cancer(return_X_y=True)
    diabetes, progress = datasets.load_diabetes(return_X_y=True, scaled=False)
    wine, grape = datasets.load_wine(return_X_y=True)
    iris, species = datasets.load_iris(return_X_y=True)
    cancer, diabetes, wine, iris = map(_with_ones, (cancer, diabetes, wine, iris))
    years, t, dose = np.arange(1990.0, 2025), np.linspace(0, 10, 40), np.geomspace(1e-2, 1e3, 24)
    people = _with_ones(rng.uniform([18, 2e4, 0], [80, 9e4, 1], (300, 3)))
    lives = 900 * rng.weibull(1.7, 200)
    unit = np.linspace(0, 0.9, 8)

    def curve(model: Callable, truth: list, x0: list, t: np.ndarray, noise: float) -> Callable:
        clean = np.asarray(model(np.array(truth), t), float)
        return _squares(model, x0, t, clean + noise * rng.normal(size=len(t)))

    def linear(w: Any, rows: Any) -> Any:
        return rows @ w

    return {
        "line through years": _squares(
            linear, [0, 0], _with_ones(years), 350 + 2 * (years - 1990) + np.sin(years)
        ),
        "cubic": curve(linear, [4, -2, 0.5, -0.03], [0] * 4, t[:, None] ** np.arange(4), 0.3),
        "regression, diabetes": _squares(linear, np.zeros(11), diabetes, progress),
        "robust regression, diabetes": _fit(_huber, np.zeros(11), diabetes, progress),
        "logistic, breast cancer": _fit(_logistic, np.zeros(31), cancer, 2 * sick - 1),
        "logistic, wine": _fit(_logistic, np.zeros(14), wine, 2 * (grape == 1) - 1),
        "softmax, iris": _fit(_softmax, np.zeros(15), iris, np.eye(3)[species]),
        "Poisson regression": _fit(
            _poisson, np.zeros(4), people, rng.poisson(np.exp(people @ [0.2, 0.02, -1e-5, 0.5]))
        ),
        "gamma likelihood": _fit(_gamma, [0, 0], rng.gamma(3, 40, 500)),
        "Student likelihood": _fit(_student, [0, 0, 1], 50 + 8 * rng.standard_t(4, 400)),
        "censored Weibull": _fit(_weibull, [0, 0], np.minimum(lives, 1200), lives < 1200),
        "Gaussian mixture": _fit(
            _mixture, [50, 80, 2, 2, 0], np.append(rng.normal(54, 6, 100), rng.normal(80, 6, 170))
        ),
        "Gaussian process": _fit(
            gaussian_process, [0, 0, 0], t, 3 * np.sin(t) + 0.3 * rng.normal(size=40)
        ),
        "decay": curve(
            lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [250, 0.6, 20], [100, 1, 0], t, 3
        ),
        "decay, scales far apart": _squares(
            lambda p, t: p[2] + p[1] * jnp.exp(-5e15 * p[0] * t),
            [6e-16, 2000, 5400],
            unit,
            5000 + 2400 * np.exp(-2 * unit) + 60 * np.sin(9 * unit),
        ),
        "two decays": curve(
            lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t),
            [5, 2, 2, 0.2],
            [1, 1, 1, 0.1],
            t,
            0.02,
        ),
        "saturation": curve(lambda p, t: p[0] * t / (p[1] + t), [210, 6.5], [1, 1], dose, 5),
        "dose response": curve(
            lambda p, t: p[0] + (p[1] - p[0]) / (1 + jnp.exp(p[3] * (p[2] - jnp.log(t)))),
            [5, 95, 1.2, 1.4],
            [0, 100, 0, 1],
            dose,
            2,
        ),
        "spectral line": curve(
            lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
            [900, 656.3, 0.8, 120],
            [700, 656, 1, 100],
            651 + t,
            10,
        ),
        "damped wave": curve(
            lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]),
            [3, 0.2, 2.1, 0.4],
            [1, 0.1, 2, 0],
            t,
            0.05,
        ),
    }
