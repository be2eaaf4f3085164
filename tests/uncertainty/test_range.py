"""A standard error that the dtype can hold is right, even if its square is out of range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jqn.uncertainty import from_likelihood, from_residuals
from tests.helpers import assert_close, central_difference

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(30), RNG.normal(size=30)])
Y = DESIGN @ [1, 2] + 0.3 * RNG.normal(size=30)
X, (SQUARES,) = np.linalg.lstsq(DESIGN, Y)[:2]
ERRORS = np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) ** 0.5
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def extremes(dtype, shares):
    """Powers of ten, at these shares of the dtype's range."""
    return (10.0 ** np.round(np.array(shares) * np.log10(np.finfo(dtype).max))).astype(dtype)


def line(x, units, size):
    return size * (DESIGN.astype(x.dtype) @ (x / units) - Y.astype(x.dtype))


@pytest.mark.sampled("dtype")
@dtypes
def test_errors_are_right_for_parameters_and_residuals_of_any_size(dtype, optimised):
    shares = [-0.9, -0.7, -0.5, -0.3, 0, 0.3, 0.5, 0.7, 0.9]
    grid = np.stack(np.meshgrid(shares, shares, shares), axis=-1).reshape(-1, 3)
    units, size = extremes(dtype, grid[:, :2]), extremes(dtype, grid[:, 2])

    def errors(units, size):
        x = X.astype(dtype) * units
        return (
            from_residuals(line, x, (units, size)),
            from_residuals(line, x, (units, dtype(1)), absolute_sigma=True),
            from_likelihood(lambda x: jnp.sum(line(x, units, dtype(1)) ** 2) / 2, x),
        )

    scatters = (SQUARES / 28) ** 0.5, 1, 1
    for found, scatter in zip(jax.jit(jax.vmap(errors))(units, size), scatters, strict=True):
        assert found.valid.all()
        assert_close(np.asarray(found.stderr) / units / ERRORS, scatter, 0, 1e-5)


def test_a_faint_spectral_line_has_the_right_errors_in_float32():
    t = np.linspace(-5, 5, 60)
    shape = np.exp(-(t**2) / 2)
    columns = np.column_stack([shape, 5 * t * shape, np.ones(60)]) * 10
    wanted = np.diag(np.linalg.inv(columns.T @ columns)) ** 0.5 * [1e-18, 1, 1e-18]
    t, y = t.astype(np.float32), (5e-18 * shape + 1e-18).astype(np.float32)

    def residuals(p):
        return (p[0] * jnp.exp(-((t - p[1]) ** 2) / 2) + p[2] - y) / 1e-19

    x = np.array([5e-18, 0, 1e-18], np.float32)
    likelihood = from_likelihood(lambda p: jnp.sum(residuals(p) ** 2) / 2, x)
    for found in (from_residuals(residuals, x, absolute_sigma=True), likelihood):
        assert found.valid
        assert_close(found.stderr, wanted, 0, 1e-4)


@pytest.mark.sampled("dtype")
@dtypes
def test_errors_are_right_for_a_scale_parameter_of_any_size(dtype):
    def by_variance(p, y):
        return -jax.scipy.stats.norm.logpdf(y, p[0], p[1]).sum()

    def in_a_loop(p, y):
        terms = jax.lax.map(lambda v: ((v - p[0]) * p[1] ** -1) ** 2 / 2 + jnp.log(p[1]), y)
        return terms.sum()

    x, wanted = np.array([Y.mean(), Y.std()], dtype), Y.std() / np.sqrt([30, 60])
    for f, shares in (by_variance, [-0.4, -0.2, 0.18, 0.4]), (in_a_loop, [-0.8, -0.4, 0.4, 0.8]):
        sizes = extremes(dtype, shares)[:, None]
        found = jax.vmap(lambda x, y, f=f: from_likelihood(f, x, (y,)))(
            x * sizes, Y.astype(dtype) * sizes
        )
        assert found.valid.all()
        assert_close(np.asarray(found.stderr) / sizes / wanted, 1, 1e-5)


def test_an_error_that_the_dtype_cannot_hold_is_not_valid():
    units = np.array([[1e30, 1], [1e-30, 1]], np.float32)
    found = jax.vmap(
        lambda units, size: from_residuals(
            line, X.astype(np.float32) * units, (units, size), absolute_sigma=True
        )
    )(units, np.array([1e-15, 1e15], np.float32))
    assert not found.valid.any() and found.stderr[:, 0].tolist() == [np.inf, 0]


def test_errors_can_be_differentiated():
    def error(design):
        return from_residuals(lambda x: design @ x - Y, X, absolute_sigma=True).stderr[1]

    def textbook(design):
        return np.linalg.inv(design.T @ design)[1, 1] ** 0.5

    assert_close(jax.grad(error)(DESIGN), central_difference(textbook, DESIGN), 1e-8)
