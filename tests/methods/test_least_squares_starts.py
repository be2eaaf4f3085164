"""Fits succeed despite plateaus, insensitive parameters, unequal residuals and overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
import jqn.scipy
from jqn._objective.saturation import evaluate_saturating
from jqn._xla.traced import Traced
from tests.helpers import assert_close

run = jqn.least_squares.run
DTYPES = [np.float64, np.float32]


@pytest.mark.sampled("dtype")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_no_step_makes_a_range_parameter_insensitive(bounds, dtype):
    h, truth = np.linspace(15e3, 285e3, 10, dtype=dtype), np.array([4, 8e4, 0.5], dtype)

    def model(p):
        return p[0] * (1 - jnp.exp(-h / p[1])) + p[2]

    starts = truth * 3 ** np.random.default_rng(0).uniform(-1.5, 1.5, (30, 3)) * [1, 1, 0]
    starts = np.vstack([[1, 1e5, 0], starts]).astype(dtype)
    solve = jax.vmap(lambda x0: run(lambda p: model(p) - model(truth), x0, bounds=bounds))
    found = jax.jit(solve)(starts)
    assert found.success.all()
    assert_close(np.asarray(found.x) / truth, np.ones_like(starts), 1e-3)


def test_the_undetermined_angle_of_a_round_spot_stays_small():
    i, j = np.indices((24, 24))
    truth = (5, 11, 13, 2, 4, 0.8)

    def spot(p):
        height, x, y, long, short, angle = p
        along = (i - x) * np.cos(angle) + (j - y) * np.sin(angle)
        across = (j - y) * np.cos(angle) - (i - x) * np.sin(angle)
        return height * np.exp(-((along / long) ** 2 + (across / short) ** 2) / 2)

    def residuals(p):
        return (spot(p) - spot(truth) - 0.01 * np.sin(i * j)).ravel()

    least = scipy.optimize.least_squares(residuals, truth).cost
    for width in [3, *np.random.default_rng(0).normal(3, 1e-3, 10)]:
        found = jqn.scipy.least_squares(residuals, [4.0, 12, 12, width, width, 0])
        # Rounding picks one of the nearest few turns. A step that trusts the angle goes to 1e9.
        assert found.success and abs(found.x[5]) < 100
        assert_close(found.cost, least, 0, 1e-6)


def test_success_in_float32_needs_the_small_residuals_to_vanish_too():
    def heat_equations(p, hot):
        a, b, q = p
        return jnp.stack([hot**4 - a**4 - 2e6 * q, a - b - 0.004 * q, b - 300 - 0.001 * q])

    hot, start = np.arange(1600, 3300, 200, np.float32), np.array([2000, 1000, 1e5], np.float32)
    found = jax.jit(jax.vmap(lambda hot: run(heat_equations, start, (hot,))))(hot)
    assert found.success.sum() >= 5
    for t, x in zip(hot[found.success].tolist(), found.x[found.success], strict=True):
        q = scipy.optimize.brentq(lambda q, t=t: t**4 - (300 + 0.005 * q) ** 4 - 2e6 * q, 0, 1e7)
        assert_close(x, np.array([300 + 0.005 * q, 300 + 0.001 * q, q]), 0, 1e-3)


def test_a_fit_goes_on_where_only_the_derivative_overflows():
    x, truth = np.linspace(0, 100, 41, dtype=np.float32), np.array([3, 2, -40, 0.5], np.float32)

    def model(p):
        return p[0] / (1 + jnp.exp(p[1] * x + p[2])) + p[3]

    found = run(lambda p: model(p) - model(truth), np.array([2, 0.5, -10, 0], np.float32))
    assert found.success
    assert_close(found.x, truth, 0, 1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "f",
    [
        lambda z: 2 / (1 + jnp.exp(z)),
        lambda z: jnp.cosh(z) ** -2,
        lambda z: jnp.exp(-jnp.exp(z)),
        lambda z: jnp.tanh(jnp.sinh(z)) + jnp.arctan(2**z),
        lambda z: jnp.exp(z) / (3 + jnp.exp(z / 2)),
    ],
)
def test_saturating_changes_no_value_and_no_finite_derivative(f, dtype):
    z = np.linspace(-1, 1, 401, dtype=dtype) * dtype(3 * np.log(np.finfo(dtype).max))
    value, derivative = jax.jvp(f, (z,), (np.ones_like(z),))
    kept, saturated = jax.jvp(
        lambda v: evaluate_saturating(Traced.of(f, z), v), (z,), (np.ones_like(z),)
    )
    np.testing.assert_array_equal(kept, value)
    is_finite = np.isfinite(derivative)
    assert_close(saturated[is_finite], derivative[is_finite], 1e-12, 1e-6)
    assert np.isfinite(saturated[np.abs(value) < 10]).all()
