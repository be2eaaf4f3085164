"""`jqn.nonsmooth` finds minimisers at which the function has a kink."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from benchmarks.kinks import PROBLEMS
from jqn._stopping.hull import shortest_combination
from tests.helpers import assert_close


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_dense_form_succeeds_at_a_kink(name):
    f, x0, minimum = PROBLEMS[name]()
    starts = x0 + np.arange(3)[:, None] / 10 * np.random.default_rng(0).normal(size=(3, x0.size))
    result = jax.vmap(lambda x: jqn.nonsmooth.run(f, x, lanes=1))(starts)
    assert result.success.all()
    assert np.abs(result.fun - minimum).max() < 1e-6


def test_the_limited_memory_form_reports_success_only_at_the_minimum():
    successes = []
    for name in ("nonsmooth Rosenbrock", "L∞ regression"):
        f, x0, minimum = PROBLEMS[name]()
        result = jqn.nonsmooth.run(f, x0, history=4)
        successes.append(bool(result.success))
        assert not result.success or result.fun - minimum < 1e-6
    assert any(successes)


def test_the_shortest_vector_in_a_convex_hull_agrees_with_nnls():
    rng, allowed = np.random.default_rng(0), np.arange(8) != 3
    for shift in (0, 0.2, 1):
        vectors = rng.uniform(-1, 1, (8, 3)) + shift
        weights = jax.jit(shortest_combination)(vectors @ vectors.T, allowed)
        system = np.vstack([vectors[allowed].T, np.full(7, 1e5)])
        expected = scipy.optimize.nnls(system, np.array([0, 0, 0, 1e5]))[0]
        assert_close(weights @ vectors, expected @ vectors[allowed], 1e-7)


@pytest.mark.parametrize("kink", [lambda d: jnp.abs(d).sum() + d @ d, lambda d: jnp.max(d**2)])
def test_the_implicit_derivative_at_a_kink_is_nan(kink):
    def solve(t):
        result = jqn.nonsmooth.run(lambda x: kink(x - t), np.array([2.0, -0.7]))
        return result.x, result.success

    derivative, success = jax.jacfwd(solve, has_aux=True)(0.3)
    assert success
    assert np.isnan(derivative).all()
