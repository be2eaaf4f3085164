"""Data of zero under a power, a root, a logarithm or a quotient are fitted as they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from jqn._objective.singularities import guarded_at_zeros
from jqn._xla.traced import Traced
from tests.helpers import assert_close, central_difference, over

pytestmark = pytest.mark.usefixtures("lenient")

DOSES = np.tile([0, 0.1, 0.3, 1, 3, 10, 30, 100, 300], 3)
TIMES = np.array([0.0, 0.5, 0.0, 2.0, 4.0])

MODELS = {
    "Hill": lambda k, h, d: (d / k) ** h / (1 + (d / k) ** h),
    "Hill, inverted": lambda k, h, d: 1 / (1 + (k / d) ** h),
    "Hill, negative power": lambda k, h, d: 1 / (1 + (d / k) ** -h),
    "negative power of the data": lambda k, h, d: 1 / (1 + k * d**-h),
    "log-logistic": lambda k, h, d: 1 / (1 + jnp.exp(h * (jnp.log(k) - jnp.log(d)))),
    "log-logistic, base 10": lambda k, h, d: 1 / (1 + 10 ** ((k - jnp.log10(d)) * h)),
    "sigmoid of a logarithm": lambda k, h, d: jax.nn.sigmoid(h * jnp.log(d / k)),
    "stretched exponential": lambda k, h, t: jnp.exp(-jnp.power(t / k, h)),
    "diffusion length": lambda k, h, t: h * jnp.sqrt(2 * k * t) + jnp.cbrt(h * t),
    "diffusion front": lambda k, h, t: jax.scipy.special.erfc(h / jnp.sqrt(4 * k * t)),
    "Arrhenius": lambda k, h, t: h * jnp.exp(-k / t),
    "Chapman-Richards": lambda k, h, t: (1 - jnp.exp(-k * t)) ** h,
    "lag": lambda k, h, t: jnp.maximum(t - k, 0) ** h,
    "lag by a mask": lambda k, h, t: jnp.where(t > k, t - k, 0.0) ** h,
    "discarded quotient": lambda k, h, t: jnp.where(t > 0, k * jnp.sin(h * t) / t, k * h),
    "norm": lambda k, h, t: jnp.linalg.norm(jnp.stack([k * t, h * t**2], axis=1), axis=1),
    "mixture": lambda k, h, t: (jnp.stack([t, t**2], axis=1) @ jnp.stack([k, h])) ** h,
    "reordered": lambda k, h, t: jnp.outer(t, jnp.stack([k, h]))[np.array([2, 1, 0]), 0] ** h,
    "mapped and jitted": lambda k, h, t: jax.vmap(jax.jit(lambda t: (k * t) ** h))(t),
}


def guarded(model):
    traced = Traced.of(lambda p, t: model(p[0], p[1], t), np.ones(2), TIMES)
    return traced, guarded_at_zeros(traced)


@pytest.mark.core
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_differences_and_values_are_unchanged(name):
    plain, function = guarded(MODELS[name])
    modes = jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))
    derivatives = jax.jit(lambda p: [mode(function)(p, TIMES) for mode in modes])
    values = jax.jit(lambda p: plain(p, TIMES))
    assert np.isnan([mode(plain)(np.array([1.3, 0.6]), TIMES) for mode in modes[:2]]).any()
    for power in (0.6, 1.0, 1.5):
        p = np.array([1.3, power])
        np.testing.assert_array_equal(function(p, TIMES), plain(p, TIMES))
        first = central_difference(values, p)
        second = central_difference(lambda p: central_difference(values, p, 1e-4), p, 1e-4)
        assert_close(derivatives(p), [first, first, second, second], 1e-5, 1e-5)


@pytest.mark.parametrize("power", [1.0, 2.0, 2.5])
def test_finite_derivatives_in_the_data_are_unchanged(power):
    def derivatives(function):
        p = np.array([1.3, power])
        mixed = jax.jacfwd(jax.jacrev(function), 1)
        return (
            jax.jacrev(function, 1)(p, TIMES),
            mixed(p, TIMES),
            jax.hessian(function, 1)(p, TIMES),
        )

    plain, function = guarded(MODELS["stretched exponential"])
    for expected, found in zip(derivatives(plain), derivatives(function), strict=True):
        finite = np.isfinite(expected)
        assert_close(found[finite], expected[finite], 1e-14)


def test_a_zero_that_the_parameters_make_keeps_its_infinite_derivative():
    _, function = guarded(lambda k, h, t: jnp.sqrt(k * t))
    derivatives = jax.jacfwd(lambda k: function(jnp.stack([k, 1.0]), TIMES))(0.0)
    np.testing.assert_array_equal(derivatives, np.where(TIMES == 0, 0, np.inf))


@pytest.mark.parametrize(
    "model",
    [
        lambda k, h, t: (h * jnp.exp(-k * t) - t) / (t + 1),
        lambda k, h, t: jnp.exp(-(((t - k) / h) ** 2) / 2),
        lambda k, h, t: jnp.linalg.norm(k * t - 1) + t * jnp.log(h * t) + k * t**h,
    ],
)
def test_a_model_that_needs_no_guard_gets_none(model):
    plain, function = guarded(model)
    assert function is plain


def hill(p, doses=DOSES):
    u = (doses / p[2]) ** p[3]
    return p[0] + (p[1] - p[0]) * u / (1 + u)


RESPONSES = hill([5, 95, 6, 0.8]) + 2 * np.random.default_rng(18).normal(size=DOSES.size)
START = np.array([0.0, 100, 10, 1])


def by_scipy(y):
    return scipy.optimize.least_squares(lambda p: hill(p) - y, START, xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_hill_curve_with_a_dose_of_zero_has_scipys_fit_and_errors(dtype):
    doses, y, expected = DOSES.astype(dtype), RESPONSES.astype(dtype), by_scipy(RESPONSES)
    result = jqn.least_squares.run(lambda p: hill(p, doses) - y, START.astype(dtype))
    assert result.success
    assert_close(result.x, expected.x, 0, 1e-3)
    errors = jqn.uncertainty.from_residuals(lambda p: hill(p, doses) - y, result.x)
    variance = 2 * expected.cost / (DOSES.size - 4)
    covariance = variance * np.linalg.inv(expected.jac.T @ expected.jac)
    assert errors.valid
    assert_close(errors.stderr, np.sqrt(np.diag(covariance)), 0, 1e-2)


@pytest.mark.sampled("method")
@over("bfgs", "lbfgsb", "newton", "sqp")
def test_the_minimisers_fit_the_hill_curve_and_can_be_differentiated(method):
    def fitted(y):
        return method.run(lambda p, d: jnp.sum((hill(p, d) - y) ** 2), START, (DOSES,)).x

    change = np.cos(np.arange(DOSES.size))
    x, derivative = jax.jvp(fitted, (RESPONSES,), (change,))
    assert_close(x, by_scipy(RESPONSES).x, 0, 1e-6)
    expected = central_difference(lambda t: by_scipy(RESPONSES + t * change).x, 0.0, 0.1)
    assert_close(derivative, expected, 1e-4, 1e-3)
