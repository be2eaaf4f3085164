"""`jqn.scipy.least_squares` with sparse Jacobians and operators."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jqn.scipy import least_squares
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")


def traceable(x, xp=jnp):
    padded = xp.pad(x, 1)
    return xp.concatenate([(3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1, x + 0.5])


def on_host(x):
    return traceable(np.asarray(x), np)


def jacobian(x):
    bands = scipy.sparse.diags([-1.0, 3 - 4 * x, -2.0], [-1, 0, 1], (len(x),) * 2)
    return scipy.sparse.vstack([bands, scipy.sparse.eye(len(x))]).tocsr()


X0 = np.full(600, -0.7)
CASES = {
    "traced": (traceable, X0, {"jac_sparsity": jacobian(X0)}),
    "differences": (on_host, X0, {"jac_sparsity": jacobian(X0), "bounds": (-1, -0.6)}),
    "sparse": (on_host, X0, {"jac": jacobian, "loss": "soft_l1"}),
    "operator": (on_host, X0, {"jac": lambda x: aslinearoperator(jacobian(x)), "loss": "soft_l1"}),
    "lsmr": (
        traceable,
        -np.ones(9_000),
        {"tr_solver": "lsmr", "tr_options": {"regularize": False}},
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled("case")
def test_the_result_is_scipys(case):
    function, x0, options = CASES[case]
    ours = least_squares(function, x0, **options)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    theirs = scipy.optimize.least_squares(on_host, x0, **options | tight | {"jac": jacobian})
    assert ours.success and ours.evaluated_by == ("jax" if function is traceable else "host")
    assert isinstance(ours.jac, LinearOperator) == (case in ("operator", "lsmr"))
    v = np.cos(np.arange(x0.size))
    assert_close((ours.x, ours.fun, ours.jac @ v), (theirs.x, theirs.fun, theirs.jac @ v), 1e-5)
    assert_close(ours.jac.T @ ours.fun, theirs.jac.T @ ours.fun, 1e-5)


@pytest.mark.thorough
def test_a_sparse_jacobian_may_gain_entries():
    def jac(x):
        return scipy.sparse.csr_array(np.vstack([np.eye(600), np.diag(2 * x)]))

    x = least_squares(lambda x: np.append(x - 2, np.asarray(x) ** 2 - 4), np.zeros(600), jac).x
    assert_close(x, np.full(600, 2.0), 1e-9)


def test_mistakes_are_named_and_the_functions_own_errors_pass():
    diagonal = scipy.sparse.vstack([scipy.sparse.eye(600)] * 2)

    def failing(x):
        if x[0] != X0[0]:
            raise KeyError("own")
        return aslinearoperator(jacobian(x))

    for error, message, options in [
        (ValueError, "pattern is wrong", {"jac_sparsity": diagonal}),
        (ValueError, r"shape \(1200, 600\)", {"jac_sparsity": diagonal.T}),
        (ValueError, 'neither method="lm"', {"jac_sparsity": diagonal, "method": "lm"}),
        (ValueError, "`tr_options`", {"tr_solver": "lsmr", "tr_options": {"damping": 1}}),
        (KeyError, "own", {"jac": failing}),
    ]:
        with pytest.raises(error, match=message):
            least_squares(on_host, X0, **options)
