"""Names, correlations, the printed table, propagated errors and sandwich errors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree

import jqn
from jqn.uncertainty import from_likelihood, from_residuals
from tests.helpers import assert_close, central_difference, lane

RNG = np.random.default_rng(0)
T = np.linspace(0, 2, 40)
DESIGN = np.vander(T, 4)
Y = DESIGN @ np.array([0.5, -1, 2, 1]) + (0.05 + 0.2 * T) * RNG.normal(size=T.size)
OLS = sm.OLS(Y, DESIGN).fit()
# The leaves have a common first axis, so the solver's vector interleaves them.
X = {"high": OLS.params[:2], "low": OLS.params[2:]}


def curve(p, t):
    return jnp.polyval(jnp.concatenate([p["high"], p["low"]]), t)


def residuals(p, y=Y):
    return curve(p, T) - y


def test_names_label_the_covariance_and_the_correlation():
    found, covariance = from_residuals(residuals, X), OLS.cov_params()
    assert found.names == ("high[0]", "high[1]", "low[0]", "low[1]")
    assert_close(found.correlation, covariance / np.outer(OLS.bse, OLS.bse), 1e-9)
    assert_close(pickle.loads(pickle.dumps(found)).correlation, found.correlation, 0)


def test_a_band_is_that_of_linear_regression_and_holds_no_square_matrix():
    grid = np.linspace(-1, 3, 10_000)
    band = from_residuals(residuals, X).propagate(curve, (grid,))
    assert band.valid and max(leaf.size for leaf in jax.tree.leaves(band)) == 4 * grid.size
    assert_close(band.stderr, OLS.get_prediction(np.vander(grid, 4)).se_mean, 0, 1e-8)
    assert len(str(band).splitlines()) == 5


def test_any_pytree_propagates_to_first_order_and_so_does_the_result():
    def g(p):
        return {"ratio": p["high"][0] / p["low"][1], "waves": jnp.sin(p["low"] * p["high"])}

    flat, unravel = ravel_pytree(X)
    jacobian = central_difference(lambda v: ravel_pytree(g(unravel(v)))[0], flat)
    found, expected = from_residuals(residuals, X).propagate(g), jacobian @ OLS.cov_params()
    assert found.names == ("ratio", "waves[0]", "waves[1]")
    assert_close((found.x, found.covariance), (g(X), expected @ jacobian.T), 0, 1e-6)
    again = found.propagate(lambda q: q["ratio"] + q["waves"].sum())
    assert_close(again.stderr**2, found.covariance.sum(), 0, 1e-9)


@pytest.mark.core
def test_propagation_and_the_sandwich_work_in_batches_and_after_them():
    def fit(y):
        found = from_residuals(residuals, X, (y,), fixed={"low": y[:2] > 99}, sandwich=True)
        return found, found.propagate(lambda p: curve(p, T[:3]))

    data = Y[None, :] + 0.1 * RNG.normal(size=(3, T.size))
    found, bands = jqn.batched(fit)(data)
    assert_close(lane((found, bands), 1), fit(data[1]), 1e-10)
    assert_close(found.propagate(lambda p: curve(p, T[:3])).covariance, bands.covariance, 1e-12)
    assert found.correlation.shape == (3, 4, 4) and len(found.names) == 4


@pytest.mark.parametrize("kind", ["residuals", "likelihood"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_what_depends_on_an_undetermined_direction_has_an_infinite_error(kind, dtype):
    design = np.stack([T, T**0], axis=1)
    (slope, offset), t, y = np.linalg.lstsq(design, Y)[0], T.astype(dtype), Y.astype(dtype)

    def line(p):
        return p["a"] * p["b"] * t + p["c"] - y

    x = jax.tree.map(dtype, {"a": 3e3, "b": slope / 3e3, "c": offset, "idle": 1.0})
    if kind == "residuals":
        found = from_residuals(line, x, absolute_sigma=True)
    else:
        found = from_likelihood(lambda p: jnp.sum(line(p) ** 2) / 2, x)
    product = found.propagate(lambda p: jnp.stack([p["a"] * p["b"], p["c"]]))
    assert product.valid and not found.valid
    assert_close(product.stderr, np.diag(np.linalg.inv(design.T @ design)) ** 0.5, 0, 1e-3)
    others = found.propagate(lambda p: (p["c"] + 1e-9 * p["idle"], p["a"] * p["b"] ** 1.01))
    assert np.isinf(others.stderr).all() and not others.valid


def test_a_direction_that_the_dtype_has_lost_gives_no_small_band():
    years = np.arange(2000, 2010, dtype=np.float32)
    found = from_likelihood(lambda p: jnp.sum((p[0] + p[1] * years) ** 2) / 2, np.zeros(2, "f4"))
    assert np.isinf(found.propagate(lambda p: p[0] + p[1] * years).stderr).all()


def test_fixed_parameters_and_those_on_a_bound_count_as_known():
    def f(p):
        return ((p["a"] - p["b"]) ** 2 + (p["c"] + 1) ** 2 + p["b"] ** 2) / 2

    x = {"a": 0.0, "b": 0.0, "c": 0.0}
    found = from_likelihood(f, x, bounds={"c": (0, None)}, fixed={"b": True})
    assert_close(found.stderr, {"a": 1, "b": 0, "c": np.nan}, 1e-12)
    derived = found.propagate(lambda p: [2 * p["a"] + jnp.sqrt(p["b"]) + p["c"], p["b"], p["c"]])
    assert_close(derived.stderr, [2, 0, np.nan], 1e-12)
    assert derived.valid and list(derived.held) == [False, True, True]
    assert "fixed" in str(found) and "on a bound" in str(found)


def test_errors_whose_squares_float32_cannot_hold_propagate():
    found = from_likelihood(lambda p: jnp.sum((p / 1e-25) ** 2) / 2, np.zeros(2, np.float32))
    assert_close(found.propagate(jnp.sum).stderr, 2**0.5 * 1e-25, 0, 1e-5)
    assert_close(found.correlation, np.eye(2), 1e-6)


def test_a_long_table_keeps_its_scalars_and_says_what_to_doubt():
    def f(p):
        weights = np.arange(100) != 70
        pair = 1e4 * (p["y"] - p["z"]) ** 2 + (p["y"] + p["z"]) ** 2
        return jnp.sum(jnp.where(weights, p["many"], 0) ** 2) + pair

    text = str(from_likelihood(f, {"many": np.zeros(100), "y": 0.0, "z": 0.0}))
    names = [line.split()[0] for line in text.splitlines()[1:8]]
    assert names == ["many[0]", "many[1]", "many[2]", "many[70]", "...", "y", "z"]
    assert "undetermined" in text and "y and z have a correlation of 0.9998" in text


def test_the_sandwich_is_statsmodels_hc1_and_counts_no_gaps():
    expected = OLS.get_robustcov_results("HC1").cov_params()
    assert_close(from_residuals(residuals, X, sandwich=True).covariance, expected, 0, 1e-8)
    padded = from_residuals(lambda p: jnp.pad(1e-30 * residuals(p), (0, 9)), X, sandwich=True)
    assert_close(padded.covariance, expected, 0, 1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_robust_loss_has_the_sandwich_of_its_own_derivatives(is_complex):
    y = Y + np.where(np.arange(T.size) % 7, 0, 3)
    y = y + 1j * (y[::-1] - y) if is_complex else y

    def r(p):
        return (DESIGN @ p).astype(y.dtype) - y

    def losses(p):
        return 0.3**2 * jnp.log1p(jnp.abs(r(p)) ** 2 / 0.3**2) / 2

    x = jqn.least_squares.run(r, OLS.params, loss="cauchy", f_scale=0.3).x
    bread, scores = np.linalg.inv(jax.hessian(lambda p: losses(p).sum())(x)), jax.jacfwd(losses)(x)
    m = T.size * (1 + is_complex)
    found = from_residuals(r, x, loss="cauchy", f_scale=0.3)
    assert_close(found.covariance, m / (m - 4) * bread @ scores.T @ scores @ bread, 0, 1e-7)


def test_a_robust_loss_that_has_no_strict_minimum_is_not_valid():
    found = from_residuals(lambda p: p - np.array([-5.0, -4, 4, 5]), 0.0, loss="huber")
    assert not found.valid and not found.propagate(jnp.exp).valid
