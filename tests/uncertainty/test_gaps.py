"""Residuals that are masked to zero, for gaps or padding, do not count as data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jqn
from jqn.uncertainty import Uncertainty, from_likelihood, from_residuals
from tests.helpers import assert_close

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-T) + 0.05 * np.random.default_rng(0).normal(size=40)


def masked(p, y):
    return jnp.where(jnp.isnan(y), 0, p[0] * jnp.exp(-p[1] * T.astype(y.dtype)) - y)


def test_masked_gaps_give_the_errors_of_the_data_alone():
    x, pcov = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T[:10], Y[:10])
    curves = np.where(np.arange(40) < np.array([[10], [2], [1], [0]]), Y, np.nan)
    found = jax.vmap(lambda y: from_residuals(masked, x, (y,), bounds=(0, 9)))(curves)
    assert found.dof.tolist() == [8, 0, 0, 0]
    assert found.valid.tolist() == [True, False, False, False]
    assert_close(found.covariance[0], pcov, 0, 1e-5)
    assert np.isinf(found.stderr[1:]).all()
    assert "No degrees of freedom" in str(jax.tree.map(lambda leaf: leaf[1], found))


def test_a_residual_with_a_nonzero_value_or_derivative_counts_as_data():
    def residuals(p):
        return jnp.stack([p[0] - 1, p[0] - 3, p[0] - 2, p[1], jnp.ones(()), jnp.zeros(())])

    found = from_residuals(residuals, np.array([2.0, 0]), bounds=([-9, 0], [9, 0]))
    assert found.dof == 4
    assert_close(found.stderr, np.array([0.5, 0]), 1e-12)


def test_95_percent_intervals_cover_95_percent_of_short_curves():
    rng, truth = np.random.default_rng(1), np.array([3, 1], np.float32)
    lengths = rng.integers(4, 9, size=(3_000, 1))
    curves = 3 * np.exp(-T) + 0.02 * rng.normal(size=(3_000, 40))
    curves = np.where(np.arange(40) < lengths, curves, np.nan).astype(np.float32)

    def fit(y):
        result = jqn.least_squares.run(masked, np.ones(2, np.float32), (y,))
        return from_residuals(masked, result.x, (y,))

    found = jqn.batched(fit)(curves)
    assert found.valid.all() and np.array_equal(found.dof, lengths[:, 0] - 2)
    widths = scipy.stats.t.ppf(0.975, lengths - 2) * np.asarray(found.stderr)
    covered = np.abs(np.asarray(found.x) - truth) <= widths
    assert_close(covered.mean(axis=0), np.full(2, 0.95), 0.012)


def test_dof_is_none_where_no_data_were_counted():
    assert from_likelihood(lambda x: x**2, 0.0).dof is None
    made = Uncertainty(1.0, 0.5, np.full((1, 1), 0.25), np.True_, False)
    del vars(made)["dof"]  # This is what a pickle without the field holds.
    loaded = pickle.loads(pickle.dumps(made))
    assert loaded.dof is None and len(jax.tree.leaves(loaded)) == 5 and "0.5" in str(loaded)
