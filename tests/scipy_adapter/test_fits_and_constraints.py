"""`curve_fit`, `least_squares` and SLSQP, against SciPy's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jqn
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")
T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=20)
GAPPED = np.where(np.arange(20) == 3, np.nan, Y)
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(20), range(20)))
paths = pytest.mark.parametrize(("xp", "path"), [(jnp, "jax"), (np, "host")])


def on_host(t, a, k, c):
    return a * np.exp(-k * t) + c


def in_jax(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def jacobian(t, a, k, c):
    return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)])


@pytest.mark.sampled("model", "data", "options")
@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (in_jax, (T, Y), {}),
        (in_jax, (T, Y), {"sigma": CORRELATED, "absolute_sigma": True}),
        (on_host, (list(T), list(Y)), {"p0": [1, 2, 0], "maxfev": 5_000}),
        (on_host, (pd.Series(T), pd.Series(Y)), {"sigma": pd.Series(0.1 + T)}),
        (on_host, (T, Y), {"sigma": CORRELATED, "jac": jacobian}),
        (on_host, (T, GAPPED), {"sigma": CORRELATED, "nan_policy": "omit"}),
        (on_host, (T, Y), {"bounds": (0, [5, 1.1, np.inf])}),
        (on_host, (T, Y), {"method": "trf", "loss": "soft_l1", "f_scale": 0.05}),
    ],
)
def test_curve_fit_agrees_with_scipy(model, data, options):
    ours = jqn.scipy.curve_fit(model, *data, **options)
    assert all(type(v) is np.ndarray for v in ours)
    assert_close(ours, scipy.optimize.curve_fit(on_host, *data, **options), 1e-7, 1e-3)


def test_curve_fit_maps_and_gives_nan_for_a_failure():
    popt, pcov = jax.vmap(functools.partial(jqn.scipy.curve_fit, in_jax, T))(np.stack([Y, GAPPED]))
    assert_close((popt[0], pcov[0]), scipy.optimize.curve_fit(on_host, T, Y), 1e-7, 1e-3)
    assert np.isnan(popt[1]).all()


def test_curve_fit_fails_as_scipy_does():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Covariance"):
        _, pcov = jqn.scipy.curve_fit(lambda t, a, b, k: in_jax(t, a + b, k, 0.5), T, Y)
    assert np.isinf(np.diag(pcov)).tolist() == [True, True, False]
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jqn.scipy.curve_fit(on_host, T, Y, maxfev=2)
    for y, options, message in [
        (GAPPED, {}, "ydata"),
        (GAPPED, {"nan_policy": "raise"}, "nan values"),
        (Y, {"sigma": np.ones(3)}, "sigma"),
        (Y, {"sigma": -CORRELATED}, "positive definite"),
        (Y, {"factor": 10}, "`factor`"),
        (Y, {"jac_sparsity": np.ones((20, 3))}, "`jac_sparsity`"),
        (Y, {"tr_solver": "lsmr"}, "`tr_solver`"),
        (Y, {"loss": np.sqrt}, "`loss`"),
        (Y, {"p0": [1, 1, -1], "bounds": (0, 9)}, "outside"),
        (Y, {"p0": [1, np.nan, 1]}, "not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            jqn.scipy.curve_fit(on_host, T, y, **options)


@paths
def test_least_squares_has_scipys_fields(xp, path):
    def residuals(p, t, *, y, xp):
        return p[0] * xp.exp(-p[1] * t) + p[2] - y

    call = {"args": (T,), "bounds": (0, [5, 1.1, 5]), "loss": "cauchy", "f_scale": 0.1}
    received = []
    ours = jqn.scipy.least_squares(
        residuals, [1, 1, 1], kwargs={"y": Y, "xp": xp}, callback=received.append, **call
    )
    theirs = scipy.optimize.least_squares(
        residuals, [1, 1, 1], kwargs={"y": Y, "xp": np}, ftol=1e-15, xtol=1e-15, gtol=1e-15, **call
    )
    assert ours.success is True and ours.status > 0 and ours.evaluated_by == path
    assert_close(received[-1], ours.x, 0)
    for name in ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask"):
        assert_close(ours[name], theirs[name], 1e-5)


@paths
def test_slsqp_takes_every_kind_of_constraint(xp, path):
    def f(x):
        return x[0] * x[3] * xp.sum(xp.asarray(x[:3])) + x[2]

    constraints = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        NonlinearConstraint(lambda x: [x @ x, x[1]], [40, -np.inf], [40, 4.6]),
        LinearConstraint([[1, 1, 0, 0], [0, 0, 1, -1]], -9, [9, 2.5]),
    ]
    call = {"x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4, "constraints": constraints}
    ours = jqn.scipy.minimize(f, **call)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="same element"):
        theirs = scipy.optimize.minimize(lambda x: float(f(x)), tol=1e-12, **call)
    assert ours.success and ours.evaluated_by == path and ours.maxcv < 1e-10
    assert_close((ours.x, ours.fun), (theirs.x, theirs.fun), 1e-5)
    assert_close(np.sort(ours.multipliers), np.sort(theirs.multipliers), 1e-4)


def test_slsqp_reports_infeasibility_and_refuses_unsupported_constraints():
    apart = [{"type": "ineq", "fun": lambda x: x - 1}, {"type": "ineq", "fun": lambda x: -x}]
    found = jqn.scipy.minimize(
        lambda x: np.asarray(x) ** 2, [3.0], method="SLSQP", constraints=apart
    )
    assert (found.success, found.status) == (False, 4)
    for constraints, message in [
        (LinearConstraint([[1]], 0, 1, keep_feasible=True), "keep_feasible"),
        ({"type": "le", "fun": np.sum}, "type"),
    ]:
        with pytest.raises(ValueError, match=message):
            jqn.scipy.minimize(np.sum, [1.0], constraints=constraints)
