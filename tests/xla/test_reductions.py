"""The maximum norm finds the largest entry and keeps a NaN, at any length."""

import jax
import numpy as np
import pytest

import jqn
from jqn._xla.reductions import max_abs


@pytest.mark.parametrize("n", [1, 31, 32, 33, 63, 64, 65, 100, 129, 1000])
@pytest.mark.parametrize("entry", [-7.0, np.inf, np.nan])
def test_the_largest_entry_is_found_wherever_it_stands(n, entry):
    rows = np.random.default_rng(n).uniform(-1, 1, (n, n))
    np.fill_diagonal(rows, entry)
    np.testing.assert_array_equal(jax.jit(jax.vmap(max_abs))(rows), np.abs(rows).max(axis=1))


@pytest.mark.parametrize("n", [4096, 10_000, 70_001])
def test_a_long_vector_keeps_its_nan(n):
    v = np.ones(n, np.float32)
    v[n // 3] = np.nan
    assert np.isnan(jax.jit(max_abs)(v))


def test_a_large_batch_does_not_call_a_nan_constraint_met():
    def solve(level):
        return jqn.sqp.run(lambda x: x @ x, np.ones(3), eq=lambda x: x[:2] - level, lanes=4096)

    levels = np.ones((4096, 2))
    levels[7, 0] = np.nan
    result = jax.vmap(solve)(levels)
    np.testing.assert_array_equal(np.isnan(result.violation), np.arange(4096) == 7)
    np.testing.assert_array_equal(result.success, np.arange(4096) != 7)
