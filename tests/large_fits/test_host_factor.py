"""The factor that is kept between two calls belongs to the matrix of the call."""

import concurrent.futures

import numpy as np
import pytest
import scipy.sparse

from jqn._methods.large_fits.host_factor import HostSolver

ORDER = 600


def definite(seed):
    rng = np.random.default_rng(seed)
    jacobian = scipy.sparse.random_array((ORDER, ORDER), density=0.004, rng=rng)
    return (jacobian.T @ jacobian + scipy.sparse.eye_array(ORDER)).toarray()


def solved(matrix, b, dense_order):
    rows, columns = (v.astype(np.int32) for v in np.nonzero(matrix))
    return HostSolver(dense_order)(matrix[rows, columns], rows, columns, b)


def test_solves_in_turn_and_in_threads_are_those_of_numpy():
    matrices, b = [definite(seed) for seed in range(3)], np.arange(ORDER, dtype=float)
    expected = [np.linalg.solve(matrix, b) for matrix in matrices]
    rng = np.random.default_rng(0)
    calls = list(zip(rng.integers(3, size=60), rng.choice([0, 50, 450, 450, 450], 60), strict=True))

    def error(call):
        return np.abs(solved(matrices[call[0]], b, call[1]) - expected[call[0]]).max()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert np.max([*map(error, calls), *pool.map(error, calls)]) < 1e-9


@pytest.mark.parametrize("pivot", [-1.0, np.nan])
def test_a_failed_factor_leaves_no_trace(pivot):
    matrix, b = definite(0), np.ones(ORDER)
    broken = matrix.copy()
    broken[-100, -100] = pivot
    before = solved(matrix, b, 450)
    assert np.isnan(solved(broken, b, 450)[-100])
    np.testing.assert_array_equal(solved(matrix, b, 450), before)
