"""`jqn.scipy.root`, `fsolve` and `fixed_point`, beside SciPy's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from tests.helpers import assert_close


def equations(x, a):
    """Plain Python, which JAX cannot trace."""
    return [x[0] + math.log(x[1]) - a, x[0] * x[1] ** 2 - 1]


def jacobian(x, a):
    return np.array([[1, 1 / x[1]], [x[1] ** 2, 2 * x[0] * x[1]]])


@pytest.mark.parametrize(
    "own",
    [{}, {"fprime": jacobian}, {"fprime": lambda *a: jacobian(*a).T, "col_deriv": True}],
    ids=["differences", "jacobian", "by columns"],
)
def test_fsolve_gives_scipys_root_and_output(own):
    ours, theirs = (
        module.fsolve(equations, [3, 1], 2.0, full_output=True, **own)
        for module in (jqn.scipy, scipy.optimize)
    )
    assert ours[2] == theirs[2] == 1 and ours[1].keys() == theirs[1].keys()
    assert_close(ours[0], theirs[0], 1e-8)


def test_a_failure_warns_or_raises_as_in_scipy():
    with pytest.warns(RuntimeWarning, match="No root"):
        jqn.scipy.fsolve(lambda x: x**2 + 1, [1.0, 2.0])
    with pytest.raises(RuntimeError, match="Failed to converge"):
        jqn.scipy.fixed_point(lambda x: x + 1, [1.0, 2.0])
    with pytest.raises(TypeError, match="mismatch"):
        jqn.scipy.root(lambda x: x[:1], [1.0, 2.0])
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxfun"):
        jqn.scipy.root(np.sin, [1.0, 2.0], options={"maxfun": 3})


def test_krylov_solves_a_grid_that_numpy_edits_in_place():
    def residual(u):
        found = -4 * u + np.exp(u) / 300
        found[1:] += u[:-1]
        found[:-1] += u[1:]
        found[:, 1:] += u[:, :-1]
        found[:, :-1] += u[:, 1:]
        return found

    found = jqn.scipy.root(residual, np.zeros((20, 20)), method="krylov")
    expected = scipy.optimize.root(residual, np.zeros((20, 20)), method="krylov", tol=1e-12)
    assert found.success and found.fun.shape == (20, 20)
    assert_close(found.x, expected.x, 1e-8)


def test_fixed_points_that_attract_and_that_repel():
    arguments = lambda x, c: np.sqrt(c / (x + 3)), [1.2, 1.3], (np.array([10.0, 12.0]),)
    assert_close(jqn.scipy.fixed_point(*arguments), scipy.optimize.fixed_point(*arguments), 1e-8)
    assert_close(jqn.scipy.fixed_point(lambda x: x**2, [1.05, 1.1]), np.ones(2), 1e-10)


def test_under_transformations():
    def root(a):
        return jqn.scipy.fsolve(lambda x, a: [x[0] ** 2 - a], jnp.ones(1), (a,))[0]

    found = jax.jit(jax.vmap(jax.value_and_grad(root)))(np.array([4.0, -1.0]))
    assert_close((found[0], found[1][0]), (np.array([2, np.nan]), 0.25), 1e-10)
