import jax
import numpy as np
import pytest

from jqn._backend.reductions import max_abs


@pytest.mark.parametrize("n", [1, 31, 32, 33, 63, 64, 65, 100, 129, 1000])
@pytest.mark.parametrize("entry", [-7.0, np.inf])
def test_the_largest_entry_is_found_wherever_it_stands(n, entry):
    rows = np.random.default_rng(n).uniform(-1, 1, (n, n))
    np.fill_diagonal(rows, entry)
    np.testing.assert_array_equal(jax.jit(jax.vmap(max_abs))(rows), np.abs(rows).max(axis=1))
