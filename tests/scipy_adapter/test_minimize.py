"""`jqn.scipy.minimize` takes SciPy's arguments and agrees with its results."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import LinearOperator

from jqn.scipy import minimize
from tests.helpers import START, assert_close, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")


def in_numpy(x):
    return rosen(np.asarray(x))


@pytest.mark.sampled("call")
@pytest.mark.parametrize(
    "call",
    [
        {"method": "bfgs", "args": 2.0, "tol": 1e-9},
        {"jac": jax.grad(rosenbrock), "options": {"gtol": 1e-9, "c2": 0.5, "norm": 2}},
        {"bounds": [(None, 0.5), (0, None)], "tol": 1e-12, "options": {"maxcor": 5}},
        {"method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(-1, 0.7), "tol": 1e-12},
    ],
)
def test_a_call_under_jit_agrees_with_scipy(call):
    theirs = scipy.optimize.minimize(rosenbrock, [0, 0], **{"jac": jax.grad(rosenbrock), **call})
    ours = jax.jit(lambda: minimize(rosenbrock, [0, 0], **call))()
    assert (ours.success, ours["status"], ours.evaluated_by) == (True, 0, "jax")
    assert_close((ours.x, ours.fun), (theirs.x, theirs.fun), 1e-6)
    assert set(theirs) <= set(ours.keys())
    assert "onverged" in ours.message


@pytest.mark.parametrize(
    ("fun", "jac", "path", "tolerance"),
    [
        (rosenbrock, None, "jax", 1e-8),
        (in_numpy, rosen_der, "host", 1e-8),
        (lambda x: (in_numpy(x), rosen_der(x)), True, "host", 1e-8),
        (in_numpy, None, "host", 1e-6),
        (lambda x: 1e3 + in_numpy(x), None, "host", 1e-6),
        (in_numpy, "2-point", "host", 1e-4),
        (in_numpy, "3-point", "host", 1e-6),
        (in_numpy, "cs", "host", 1e-8),
    ],
)
def test_every_path_solves_in_float64(fun, jac, path, tolerance):
    with jax.enable_x64(False):
        result = minimize(fun, [-1.2, 1], jac=jac)
        assert jnp.ones(1).dtype == np.float32
    assert (result.success, result.evaluated_by) == (True, path)
    assert (type(result.x), result.x.dtype) == (np.ndarray, np.float64)
    assert_close(result.x, np.ones(2), tolerance)


@pytest.mark.parametrize("jac", [None, "2-point", "3-point"])
def test_differences_stay_within_the_bounds(jac):
    lower, upper, seen = np.array([0, 1, 0.2, -1]), np.array([0.5, 1, 0.2 + 1e-9, 3]), []

    def fun(x):
        seen.append(np.array(x))
        return np.sum((seen[-1] - 2) ** 2)

    pairs = zip(lower[:, None], upper[:, None], strict=True)
    result = minimize(fun, np.zeros(4), jac=jac, bounds=pairs, options={"workers": 2})
    assert (result.success, result.nfev) == (True, len(seen))
    assert ((seen >= lower) & (seen <= upper)).all()
    assert_close(result.x, np.minimum(upper, 2), 1e-6)
    assert isinstance(result.hess_inv, LinearOperator)
    assert_close(result.hess_inv @ np.eye(4), result.hess_inv.todense(), 1e-9)


def test_a_given_step_is_used():
    for options, derivative in [({"eps": 0.5}, 4.5), ({"finite_diff_rel_step": 0.5}, 5.0)]:
        assert (
            minimize(lambda x: x @ x, [2.0, 2], options=options | {"maxiter": 0}).jac[0]
            == derivative
        )


@pytest.mark.parametrize("fun", [rosenbrock, in_numpy])
def test_callbacks_and_maxiter_act_as_in_scipy(fun):
    points = []

    def stop(intermediate_result):
        assert_close(intermediate_result.fun, rosen(intermediate_result["x"]), 1e-12)
        raise StopIteration

    options = {"maxiter": 3.0, "return_all": True}
    result = minimize(fun, START, callback=points.append, options=options)
    assert (result.status, result.nit) == (1, 3)
    assert_close(result.allvecs, [START, *points], 0)
    result = minimize(fun, START, callback=stop, options={"maxiter": np.inf})
    assert (result.status, result.success, result.nit) == (99, False, 1)


def test_the_result_is_a_mutable_mapping_and_a_pytree():
    result = minimize(rosenbrock, START, method="L-BFGS-B")
    result.x[0], result.note = 5, "mine"
    for copy in (jax.tree.map(lambda leaf: leaf, result), pickle.loads(pickle.dumps(result))):
        assert (copy["x"][0], copy["note"], copy.message) == (5, "mine", result["message"])
    assert "nit:" in repr(result)
    batch = jax.vmap(lambda a: minimize(lambda x: rosenbrock(x, a), START))(np.array([1.0, 2]))
    assert_close(batch.x[:, 0], np.array([1.0, 2]), 1e-7)


def test_scipys_own_drivers_accept_minimize_as_their_method():
    direct = scipy.optimize.minimize(in_numpy, START, method=minimize, options={"maxiter": 99})
    hopped = scipy.optimize.basinhopping(
        in_numpy, START, 1, minimizer_kwargs={"method": minimize}, rng=0
    )
    gridded = scipy.optimize.brute(in_numpy, [(-2, 2)] * 2, Ns=4, finish=minimize)
    assert_close([direct.x, hopped.x, gridded], [np.ones(2)] * 3, 1e-5)


def test_xrtol_is_relative_to_x():
    result = minimize(lambda x: rosenbrock(1e3 * x), START / 1e3, options={"xrtol": 1e-4})
    assert result.success
    assert result.fun < 1e-5


def test_unsupported_arguments_warn_or_raise_and_the_users_errors_propagate():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol, maxfun"):
        assert minimize(rosenbrock, START, options={"ftol": 1, "maxfun": 2}).fun < 1e-15
    with pytest.warns(RuntimeWarning, match="`hess`"):
        minimize(rosenbrock, START, hess=scipy.optimize.rosen_hess)
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / int(x[1] - 1), START)
    for name, call in {
        "norm": {"options": {"norm": -np.inf}},
        "bounds": {"method": "BFGS", "bounds": [(0, 1)] * 2},
        "method": {"method": "Powell"},
        "constraints": {"constraints": {"type": "eq"}},
    }.items():
        with pytest.raises(ValueError, match=f"`{name}`"):
            minimize(rosenbrock, START, **call)


def test_a_reading_from_outside_is_not_frozen_into_a_constant():
    readings = iter([0.7, 0.2])
    found = minimize(lambda x: next(readings, np.nan), [1.0])
    assert found.evaluated_by == "host" and not found.success


def test_a_fixed_variable_is_not_differenced_and_disp_warns_of_a_failure():
    def fun(x):
        return np.sum(np.cosh(np.asarray(x) - 3))

    with pytest.warns(scipy.optimize.OptimizeWarning):
        found = minimize(fun, [0, 1], bounds=[(0, 9), (1, 1)], maxiter=1, disp=True)
    np.testing.assert_allclose(found.jac, [np.sinh(found.x[0] - 3), np.nan], rtol=1e-5)
