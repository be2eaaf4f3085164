"""Columns, rows and invalid arguments in `jqn.scipy`, against SciPy's own answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jqn.scipy import curve_fit, least_squares, minimize
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")
X = np.arange(12.0)
Y = 3 * np.exp(-0.3 * X) + 0.01 * np.random.default_rng(0).normal(size=12)
SIGMA = 0.1 + X / 20
TARGET = np.array([1.0, 2, 3])


def in_jax(x, a, k):
    return a * jnp.exp(-k * x)


def on_host(x, a, k):
    return a * np.exp(-k * x)


def jacobian(x, a, k):
    return np.column_stack([on_host(x, 1, k), -x * on_host(x, a, k)])


def column(v):
    return np.reshape(v, (-1, 1))


def row(v):
    return np.reshape(v, (1, -1))


def distance(x):
    return np.sum((np.asarray(x).ravel() - TARGET) ** 2)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda x, y, sigma: (x, column(y), column(sigma)),
        lambda x, y, sigma: (column(x), y, row(sigma)),
        lambda x, y, sigma: (column(x), row(y), sigma),
    ],
)
def test_columns_and_rows_give_the_fit_of_vectors(arrange):
    for y, policy in (Y, None), (np.where(X == 3, np.nan, Y), "omit"):
        wanted = scipy.optimize.curve_fit(on_host, X, y, sigma=SIGMA, nan_policy=policy)
        xdata, ydata, sigma = arrange(X, y, SIGMA)
        found = curve_fit(on_host, xdata, ydata, column([1, 1]), sigma, nan_policy=policy)
        assert_close(found, wanted, 0, 1e-4)


def test_a_column_is_a_vector_in_a_compiled_fit():
    wanted = scipy.optimize.curve_fit(on_host, X, Y)
    assert_close(curve_fit(in_jax, X, column(Y)), wanted, 0, 1e-4)
    assert_close(jax.jit(lambda y: curve_fit(in_jax, column(X), y))(Y), wanted, 0, 1e-4)


@pytest.mark.parametrize("shape", [(12, 12), (2, 12), (11,), (3, 4)])
def test_values_that_do_not_pair_with_the_data_are_refused(shape):
    def fit(y):
        return curve_fit(lambda x, a: a * np.ones(shape), X, y)

    for call in (fit, jax.jit(fit)):
        with pytest.raises(ValueError) as caught:
            call(Y)
        assert str(shape) in str(caught.value) and "(12,)" in str(caught.value)


def test_a_scalar_ydata_stands_for_every_point():
    def misfit(x, a, k):
        return on_host(x, a, k) - Y

    assert_close(curve_fit(misfit, X, 0), scipy.optimize.curve_fit(misfit, X, 0), 0, 1e-4)


def test_a_column_broadcast_against_a_row_is_refused():
    def square(x):
        return x - column(TARGET)

    for call in (
        lambda x0: least_squares(square, x0),
        lambda x0: minimize(jnp.sum, x0, constraints={"type": "ineq", "fun": square}),
    ):
        for transformed in (call, jax.jit(call)):
            with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
                transformed(np.zeros(3))


@pytest.mark.sampled("turn")
@pytest.mark.parametrize("turn", [column, row])
def test_minimize_takes_columns_and_rows_as_vectors(turn):
    zeros, upper = np.zeros(3), np.array([0.5, 5, 2])
    for x0, options in [
        (turn(zeros), {"bounds": [(0, v) for v in upper]}),
        (zeros, {"bounds": Bounds(turn(zeros), turn(upper)), "options": {"eps": turn([1e-7] * 3)}}),
        (turn(zeros), {"constraints": LinearConstraint(np.eye(3), 0, upper)}),
        (zeros, {"constraints": NonlinearConstraint(turn, zeros, turn(upper))}),
    ]:
        assert_close(minimize(distance, x0, **options).x.ravel(), np.minimum(TARGET, upper), 1e-5)


def test_col_deriv_says_whether_the_jacobian_is_transposed():
    def transposed(*arguments):
        return jacobian(*arguments).T

    for options in ({"col_deriv": 0, "jac": jacobian}, {"col_deriv": 1, "jac": transposed}):
        wanted = scipy.optimize.curve_fit(on_host, X, Y, **options)
        assert_close(curve_fit(on_host, X, Y, **options), wanted, 0, 1e-4)
    with pytest.raises(ValueError, match=r"\(12, 2\).*\(2, 12\)"):
        curve_fit(on_host, X, Y, jac=transposed)


def outcome(call):
    try:
        call()
    except (TypeError, ValueError) as error:
        return type(error)
    return None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["lm", "trf", "dogbox"])
def test_what_scipy_refuses_is_refused(method):
    scales = [{"x_scale": v} for v in (0, -1, np.inf, "auto", [1, 2, 3], column([1, 2]))]
    tolerances = [dict.fromkeys(("ftol", "xtol", "gtol"), None)]

    def outcomes(solve, fit, count, options):
        x, y, call = X[:count], Y[:count], options | {"method": method}
        yield outcome(lambda: solve(lambda p: on_host(x, *p) - y, [1, 1], **call))
        if not (method == "lm" and "x_scale" in options):  # `leastsq` has no such keyword.
            yield outcome(functools.partial(fit, on_host, x, y, **call))

    for case in [(1, {}), *((12, options) for options in scales + tolerances)]:
        wanted = outcomes(scipy.optimize.least_squares, scipy.optimize.curve_fit, *case)
        assert list(outcomes(least_squares, curve_fit, *case)) == list(wanted), case


def test_fewer_data_than_parameters_leave_the_covariance_infinite():
    with pytest.warns(scipy.optimize.OptimizeWarning):
        popt, pcov = curve_fit(on_host, X[1:2], Y[1:2], method="trf")
    assert_close(on_host(X[1], *popt), Y[1], 1e-8)
    assert np.isinf(pcov).all()
