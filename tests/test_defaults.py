"""Every method under JAX's default settings, as users run it: alone, batched and differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from tests.helpers import NAMES, assert_close, over

pytestmark = [pytest.mark.defaults, pytest.mark.sampled("method")]


@over(*NAMES)
def test_a_method_solves_alone_and_in_a_differentiated_batch(method):
    assert not jax.config.read("jax_disable_most_optimizations")
    assert not jax.config.jax_enable_x64
    mixing = np.eye(3) + np.diag([0.5, -0.3], 1)
    inverse = np.linalg.inv(mixing)

    def solve(c):
        result = method.run(lambda x: jnp.sum(jnp.exp(mixing @ x) - c * (mixing @ x)), np.ones(3))
        return result.x, (result.x, result.success)

    cs = np.random.default_rng(0).uniform(2, 9, (70, 3)).astype(np.float32)
    x, success = solve(cs[0])[1]
    assert success
    assert_close(x, inverse @ np.log(cs[0]), 1e-3)
    jacobians, (xs, successes) = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(cs)
    assert successes.all()
    assert_close(xs, np.log(cs) @ inverse.T, 2e-3)
    assert_close(jacobians, inverse[None] / cs[:, None], 2e-3)


def test_a_fit_its_errors_and_a_constrained_solve_are_accurate():
    t = np.arange(2000.0, 2020)
    y = 3 + 0.5 * (t - 2000) + np.sin(t)
    fit = jqn.least_squares.run(lambda p: p[0] * t + p[1] - y, np.zeros(2))
    found = jqn.uncertainty.from_residuals(lambda p: p[0] * t + p[1] - y, fit.x)
    assert fit.success
    assert_close((fit.x, found.covariance), np.polyfit(t, y, 1, cov=True), 0, 1e-3)

    def nearest(c):
        return jqn.sqp.run(lambda x: jnp.sum((x - c) ** 2), np.zeros(3), eq=lambda x: x @ x - 1).x

    cs = np.random.default_rng(0).normal(size=(70, 3))
    assert_close(jax.jit(jax.vmap(nearest))(cs), cs / np.linalg.norm(cs, axis=1)[:, None], 1e-4)
