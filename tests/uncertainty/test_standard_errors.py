"""Covariances and standard errors agree with the textbook formulas and with statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jqn
from jqn.uncertainty import from_likelihood, from_residuals
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(30), RNG.normal(size=(30, 2))])
Y = DESIGN @ [1, 2, -1] + 0.3 * RNG.normal(size=30)


def linear(x, design, y):
    return design @ x - y


def half_square(x, design, y):
    return jnp.sum(linear(x, design, y) ** 2) / 2


def textbook(design, y):
    x = np.linalg.lstsq(design, y)[0]
    inverse = np.linalg.pinv(design.T @ design)
    freedom = len(y) - np.linalg.matrix_rank(design)
    return x, inverse, np.sum((design @ x - y) ** 2) / freedom


def both(x, design, y=Y, bounds=(np.full(3, -np.inf), np.full(3, np.inf))):  # noqa: B008
    args = design.astype(x.dtype), y.astype(x.dtype)
    return from_residuals(linear, x, args, bounds, True), from_likelihood(
        half_square, x, args, bounds
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_a_linear_model_has_the_textbook_covariance_in_any_units(dtype, tolerance):
    x, inverse, _ = textbook(DESIGN, Y)
    units = np.array([1e-9, 1, 1e9])
    for found in both((x * units).astype(dtype), DESIGN / units):
        assert found.valid and found.covariance.dtype == dtype
        assert_close(np.asarray(found.covariance) / np.outer(units, units), inverse, tolerance)
        assert_close(np.asarray(found.stderr) / units, np.diag(inverse) ** 0.5, tolerance)


def test_pytrees_keep_their_order_and_print_their_names():
    design = RNG.normal(size=(30, 6))
    x, inverse, variance = textbook(design, Y)
    params = {"a": x[:2], "b": {"w": x[2:].reshape(2, 2)}}
    found = from_residuals(lambda p: linear(ravel_pytree(p)[0], design, Y), params)
    assert_close(found.covariance, variance * inverse, 1e-12)
    assert_close(ravel_pytree(found.stderr)[0], np.sqrt(variance * np.diag(inverse)), 1e-12)
    *name, value, error = str(found).splitlines()[5].split()
    assert " ".join(name) == "b.w[1, 0]"
    assert_close([float(value), float(error)], [x[4], found.stderr["b"]["w"][1, 0]], 0, 5e-3)


@pytest.mark.parametrize("family", ["Binomial", "Poisson"])
def test_regressions_agree_with_statsmodels(family):
    import statsmodels.api as sm

    rng = np.random.default_rng(1)
    mean, total = np.exp(DESIGN @ [0.3, 0.5, -0.4]), jnp.exp
    y = rng.poisson(mean)
    if family == "Binomial":
        y, total = rng.binomial(1, mean / (1 + mean)), jax.nn.softplus
    theirs = sm.GLM(y, DESIGN, getattr(sm.families, family)()).fit(tol=1e-13)
    found = from_likelihood(
        lambda w: jnp.sum(total(DESIGN @ w) - 1.0 * y * (DESIGN @ w)), theirs.params
    )
    assert_close(found.stderr, theirs.bse, 0, 1e-6)


def test_95_percent_intervals_cover_95_percent_in_float32():
    t, truth = np.linspace(0, 4, 100, dtype=np.float32), np.array([2, 1.1, 0.5], np.float32)

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    def fit(y):
        result = jqn.least_squares.run(residuals, np.ones(3, np.float32), (y,))
        return result.success, from_residuals(residuals, result.x, (y,))

    noise = 0.05 * np.random.default_rng(2).normal(size=(4_000, 100)).astype(np.float32)
    success, found = jax.jit(jax.vmap(fit))(np.asarray(residuals(truth, 0)) + noise)
    assert success.all() and found.valid.all()
    covered = np.abs(np.asarray(found.x) - truth) <= 1.985 * np.asarray(found.stderr)
    assert_close(covered.mean(axis=0), np.full(3, 0.95), 0.012)


def test_held_parameters_are_taken_as_known():
    x, inverse, _ = textbook(DESIGN[:, :1], Y - DESIGN[:, 1:] @ [1.5, -1])
    bounds = np.array([-9, -9, -1.0]), np.array([9, 1.5, -1.0])
    for found in both(np.append(x, [1.5 - 1e-10, -1]), DESIGN, bounds=bounds):
        assert found.valid and found.held.tolist() == [False, True, True]
        assert_close(found.stderr, np.array([inverse[0, 0] ** 0.5, np.nan, 0]), 1e-12)
        assert "on a bound" in str(found) and "fixed" in str(found)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_undetermined_parameters_have_infinite_errors(dtype):
    for columns, is_open in (
        ([1, 1, 2], [1, 1, 0]),
        ([1, 0, 1], [1, 0, 1]),
        ([0, 1, 3], [0, 0, 1]),
    ):
        design = np.pad(DESIGN, ((0, 0), (0, 1)))[:, columns] * [1, 0.37, 1.9]
        x, inverse, _ = textbook(design, Y)
        for found in both(x.astype(dtype), design):
            assert not found.valid
            assert_close(found.stderr, np.where(is_open, np.inf, np.diag(inverse) ** 0.5), 1e-5)


def test_a_saddle_nan_and_no_degrees_of_freedom_give_no_numbers():
    def saddle(x, level):
        return jnp.append(0.1 * x, x[0] * x[1] - level)

    for level in (3.0, np.nan):
        squares = from_likelihood(lambda x, v: jnp.sum(saddle(x, v) ** 2), np.zeros(2), (level,))
        for found in (from_residuals(saddle, np.zeros(2), (level,)), squares):
            assert not found.valid and np.isnan(found.stderr).all()
    assert not from_likelihood(lambda x: x[0] * x[1], np.zeros(2)).valid
    exact = from_residuals(lambda x: 2 * x - 1, np.full(2, 0.5))
    assert not exact.valid and np.isinf(exact.stderr).all()
    assert from_residuals(lambda x: 2 * x - 1, 0.5, absolute_sigma=True).stderr == 0.5


def test_data_that_changes_in_place_is_read_again():
    weights = np.ones(2)
    for expected in (1.0, 0.5):
        found = from_likelihood(lambda x: weights @ x**2 / 2, np.zeros(2))
        assert_close(found.stderr, np.full(2, expected), 1e-12)
        weights[:] = 4
