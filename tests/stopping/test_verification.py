"""Verification reports success at a minimiser only.

Saddles, plateaus, unfinished descents along a valley and zeros of a wrong gradient do not pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jqn
from benchmarks import fits
from jqn import Status
from tests.helpers import START, assert_close, core_methods, lane, over, rosenbrock

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.sampled("method", "dtype")]


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


RNG = np.random.default_rng(0)
TABLE, T = RNG.normal(size=(6, 5)), np.linspace(-2, 2, 30)
SAMPLE = np.append(RNG.normal(-2, 1, 60), RNG.normal(3, 1, 60))


def factorisation(x):
    return jnp.sum((x[:12].reshape(6, 2) @ x[12:].reshape(2, 5) - TABLE) ** 2)


def mixture(m):
    return -jnp.logaddexp(-((SAMPLE - m[0]) ** 2) / 2, -((SAMPLE - m[1]) ** 2) / 2).sum()


def network(p):
    return jnp.sum((p[0] + p[1] * jnp.tanh(p[2] * T) - 1 - 2 * np.tanh(T)) ** 2)


# Each entry is `f`, a start that is a saddle or leads to one, and the least value.
SADDLES = {
    "product": (lambda x: (x[0] * x[1] - 3) ** 2, [0, 0], 0),
    "symmetric": (lambda x: (x[0] + x[1] - 2) ** 2 + ((x[0] - x[1]) ** 2 - 4) ** 2, [3, 3], 0),
    "factorisation": (factorisation, np.zeros(22), np.sum(np.linalg.svd(TABLE)[1][2:] ** 2)),
    "mixture": (
        mixture,
        [1, 1],
        scipy.optimize.fmin(
            lambda m: -np.logaddexp(*(-((SAMPLE - c) ** 2) / 2 for c in m)).sum(),
            [-2, 3],
            full_output=True,
            disp=False,
        )[1],
    ),
    "network": (network, [0, 0, 0], 0),
    "one of many": (
        lambda x: jnp.sum((x[1:] - np.arange(39)) ** 2) + (x[0] ** 2 - 1) ** 2,
        np.zeros(40),
        0,
    ),
}


@core_methods
@pytest.mark.parametrize("case", SADDLES)
def test_a_saddle_is_left(method, case, dtype):
    f, x0, least = SADDLES[case]
    result = method.run(f, np.asarray(x0, dtype))
    assert result.success
    assert_close(result.fun, least, 1e-5, 1e-5)


@over("newton", "sr1", "lbfgsb", "owlqn", "nonsmooth")
def test_every_method_leaves_a_saddle(method):
    def solve(case, x0):
        both = [SADDLES[name][0] for name in ("product", "symmetric")]
        return method.run(lambda x: jax.lax.switch(case, both, x), x0)

    result = jax.vmap(solve)(np.arange(2), np.array([[0.0, 0], [3, 3]]))
    assert result.success.all()
    assert result.fun.max() < 1e-10


def test_a_saddle_on_the_bounds_is_left():
    result = jqn.lbfgsb.run(SADDLES["product"][0], np.zeros(2), bounds=(0, None))
    assert result.success
    assert result.fun < 1e-12


def test_a_given_gtol_accepts_a_saddle():
    result = jqn.bfgs.run(SADDLES["product"][0], np.zeros(2), gtol=1e-6)
    assert (result.status, result.n_evals, result.fun) == (Status.CONVERGED_GTOL, 1, 9)


def test_a_plain_minimiser_takes_few_evaluations_to_verify():
    result = jqn.bfgs.run(lambda x: rosenbrock(x, 0.3) + 1, START, trace=True)
    assert 1 <= result.n_evals - result.trace.n_evals[-1] <= 3


def separable(seed, overlap=False):
    rng = np.random.default_rng(seed)
    rows = np.column_stack([np.ones(40), rng.normal(size=(40, 2)), np.arange(40) < 6])
    signs = np.sign(rows @ rng.normal(size=4))
    return rows, np.where(rows[:, 3] > 0, 1, rng.choice([-1, 1], 40)) if overlap else signs


def logistic(w, rows, signs, ridge=0.0):
    return jax.nn.softplus(-signs * (rows @ w)).sum() + ridge * (w @ w)


@core_methods
@pytest.mark.parametrize("overlap", [False, True], ids=["complete", "one feature"])
def test_separable_data_has_no_minimiser(method, overlap, dtype):
    for seed in range(8):
        result = method.run(logistic, np.zeros(4, dtype), separable(seed, overlap))
        assert result.status == Status.LEVELLED_OFF
        # Three descents may follow the tail: the first, a resumed one, and one from the start.
        # Each halves `f` at a step, through the 53 bits of its value.
        assert result.n_evals < 200
    assert "levels off" in result.message
    for seed in range(8):
        assert method.run(logistic, np.zeros(4, dtype), (*separable(seed, overlap), 1e-5)).success


@core_methods
@pytest.mark.parametrize("tail", [lambda x: 1 + jnp.exp(-x), lambda x: 1 / x], ids=["exp", "1/x"])
def test_other_tails_level_off_too(method, tail, dtype):
    result = method.run(lambda x: tail(x[0]) + (x[1] - 2) ** 2, np.ones(2, dtype))
    assert result.status == Status.LEVELLED_OFF


@core_methods
def test_a_minimiser_behind_a_long_tail_is_found(method, dtype):
    result = method.run(lambda x: 1e20 * jnp.exp(-x) + x, dtype.type(0))
    assert result.success
    assert_close(result.x, np.log(1e20), 1e-4)


SINGULAR_AT_ZERO = {
    "fixed": (lambda b: jnp.sqrt(b), 0, 0),
    "active": (lambda b: jnp.sqrt(b), 5, 0),
    "undefined": (lambda b: jnp.sqrt(b**2), 5, 0),
    "undefined, but downhill": (lambda b: (jnp.sqrt(b**2) - 2) ** 2, 5, 2),
}


@pytest.mark.sampled("gtol")
@pytest.mark.parametrize("case", SINGULAR_AT_ZERO)
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_a_derivative_at_a_bound_need_not_be_finite(case, gtol):
    term, upper, answer = SINGULAR_AT_ZERO[case]

    def solve(t, b0):
        bounds = np.array([-9, 0]), np.array([9, upper])
        x0 = jnp.array([0, b0])
        return jqn.lbfgsb.run(
            lambda x: 1 + (x[0] - t) ** 2 + term(x[1]), x0, bounds=bounds, gtol=gtol
        )

    for b0 in (0.0, 0.7):
        result = solve(3.0, b0)
        assert result.success
        assert_close(result.x, np.array([3, answer]), 1e-4)
    if case == "active" and gtol is None:
        assert result.grad[1] == np.inf
        assert_close(jax.grad(lambda t: solve(t, 0.0).x[0])(3.0), 1.0, 1e-9)


# One lacks a term, one has a wrong factor, one the wrong sign; the last is right.
GRADIENTS = [
    lambda x, c: 2 * (x - c),
    lambda x, c: 2 * (x - c) + 0.4 * x,
    lambda x, c: -2 * (x - c) - 0.2 * x,
    lambda x, c: 2 * (x - c) + 0.2 * x,
]


@core_methods
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_a_wrong_gradient_is_no_success(method, gtol, dtype):
    c = np.array([1.5, 2.5], dtype)

    def solve(which):
        def f(x):
            grad = jax.lax.switch(which, [lambda x, g=g: g(x, c) for g in GRADIENTS], x)
            return jnp.sum((x - c) ** 2) + 0.1 * x @ x, grad

        return method.run(f, np.zeros(2, dtype), value_and_grad=True, gtol=gtol)

    result = jax.vmap(solve)(np.arange(4))
    assert result.status[0] == Status.GRADIENT_MISMATCH
    assert result.success.tolist() == [False, False, False, True]
    assert all("disagree" in lane(result, i).message for i in range(3))


def test_noisy_values_do_not_make_a_right_gradient_a_mismatch(dtype):
    def solve(centre):
        def f(x):
            return jnp.sum(jnp.exp(x - centre) + 100 - (x - centre) - 101)

        return jqn.bfgs.run(jax.value_and_grad(f), jnp.ones_like(centre), value_and_grad=True)

    centres = RNG.normal(size=(300, 3)) * np.geomspace(1e-4, 1, 300)[:, None]
    assert Status.GRADIENT_MISMATCH not in jax.vmap(solve)(centres.astype(dtype)).status.tolist()


@core_methods
@pytest.mark.parametrize("name", ["decay, scales far apart", "line through years"])
def test_float32_gets_the_float64_answer_as_cheaply(method, name, request):
    fit = fits.everyday()[name]
    f, double = fit(np.float64)[0], method.run(*fit(np.float64))
    with jax.enable_x64(False):
        single = jax.device_get(method.run(*fit(np.float32)))
    assert single.success
    assert f(single.x.astype(float)) <= double.fun * (1 + 1e-4)
    if (method, name) == (jqn.lbfgs, "line through years"):
        reason = "Its curvatures lie 1e11 apart, and L-BFGS takes from 30 to 300 evaluations."
        request.applymarker(pytest.mark.xfail(reason=reason))
    assert single.n_evals <= 1.5 * int(double.n_evals)


@core_methods
def test_parameters_of_any_sizes_are_fitted_in_float32(method):
    rng, t = np.random.default_rng(1), np.linspace(0, 0.9, 12)
    y = 5 + 2.4 * np.exp(-2 * t) + 0.06 * np.sin(9 * t)

    def misfit(p):
        return p[2] + p[1] * jnp.exp(-p[0] * t) - y

    least = 2 * scipy.optimize.least_squares(misfit, [3, 2, 5.4]).cost
    units = 10 ** rng.uniform(-16, 8, (60, 3))
    with jax.enable_x64(False):
        solve = jax.vmap(
            lambda u: method.run(lambda p: jnp.sum(misfit(p / u) ** 2), u * np.array([3, 2, 5.4]))
        )
        result = jax.device_get(solve(units))
    assert result.success.mean() > 0.9
    assert result.fun[result.success].max() <= least * (1 + 1e-3)


def test_unscaled_logistic_regression_costs_no_more_than_scipys():
    f, x0 = fits.everyday()["logistic, breast cancer"](np.float64)
    theirs = scipy.optimize.minimize(jax.jit(jax.value_and_grad(f)), x0, jac=True)
    ours = jqn.bfgs.run(f, x0)
    assert_close(ours.fun, theirs.fun, 1e-8)
    assert ours.n_evals <= 1.3 * theirs.nfev


def test_a_long_vector_leaves_a_saddle():
    table = np.outer(np.linspace(1, 2, 70_000), [1, -1, 2])

    def f(p):
        return jnp.mean((jnp.outer(*p) - table) ** 2)

    result = jqn.lbfgs.run(f, (np.zeros(70_000), np.zeros(3)), history=3, max_iter=60)
    assert result.fun < np.mean(table**2) / 2


@core_methods
def test_a_parameter_that_symmetry_keeps_at_zero_does_not_prevent_success(method, dtype):
    def solve(width, t):
        def f(p):
            return jnp.sum((p[0] * jnp.exp(-p[1] * (t - p[2]) ** 2) - 1 / jnp.cosh(t / width)) ** 2)

        return method.run(f, np.array([1, 1, 0], dtype))

    widths = np.linspace(0.4, 2, 60, dtype=dtype)
    assert jax.vmap(solve, (0, None))(widths, np.linspace(-3, 3, 15, dtype=dtype)).success.all()


def test_a_coefficient_far_below_its_start_is_not_taken_for_zero(dtype):
    y = np.array([5.1, 7.9, 11, 14.1, 16.9], dtype)

    def solve(unit):
        x = unit * np.arange(1, 6, dtype=dtype)
        result = jqn.least_squares.run(lambda p: p[0] + p[1] * x - y, np.ones(2, dtype))
        return result.success, result.x * jnp.array([1, unit])

    success, x = jax.vmap(solve)(
        np.array([1e6, 1e9, 1e12, 1e18 if dtype == np.float64 else 1e15], dtype)
    )
    assert success.all()
    assert_close(x, np.tile([2.06, 2.98], (4, 1)), 1e-3)


@core_methods
def test_a_parameter_that_starts_at_zero_may_be_of_any_size(method, dtype):
    t = np.linspace(0, 1, 9, dtype=dtype)
    y = 2 + 3 * t + 0.1 * np.sin(9 * t)

    def solve(unit):
        def f(p):
            return jnp.sum((p[0] * unit + p[1] / unit * t - y) ** 2)

        return method.run(f, np.zeros(2, dtype))

    result = jax.vmap(solve)(np.geomspace(1, 1e15 if dtype == np.float64 else 1e8, 12, dtype=dtype))
    assert result.success.all()
    assert_close(result.fun, np.full(12, np.polyfit(t, y, 1, full=True)[1][0]), 0, 1e-4)


@core_methods
@pytest.mark.parametrize("seed", range(8))
def test_a_float32_likelihood_with_an_unscaled_column_is_fitted(method, seed):
    rng = np.random.default_rng(seed)
    z = rng.uniform(1e3, 2e5, 200)
    y = rng.poisson(np.exp(4 + 1.5e-5 * z))
    rows, constant = np.column_stack([np.ones(200), z]), scipy.special.gammaln(y + 1)

    def f(w, rows, y, constant):
        return jnp.sum(jnp.exp(rows @ w) - y * (rows @ w) + constant)

    answer = np.array([4, 1.5e-5])
    for _ in range(9):
        rate = np.exp(rows @ answer)
        answer -= np.linalg.solve((rows.T * rate) @ rows, rows.T @ (rate - y))
    result = method.run(f, np.zeros(2, np.float32), [np.float32(v) for v in (rows, y, constant)])
    assert result.success
    assert_close(result.x, answer, 0, 1e-3)


@core_methods
def test_a_function_that_underflows_is_no_success(method):
    def solve(scale):
        return method.run(lambda x: scale * (scale * rosenbrock(x)), np.float32(START))

    result = jax.vmap(solve)(np.float32(10.0 ** np.arange(-25, -10)))
    assert result.status[0] == Status.IMPRECISE and "too small" in lane(result, 0).message
    assert result.success[-1]
    assert np.abs(result.x[result.success] - 1).max() < 2e-3


def test_sqp_leaves_a_maximum_for_a_near_minimiser():
    starts = 4.5 * np.pi + np.array([1e-8, 1e-4, -1e-4, 1e-2])
    result = jax.vmap(lambda x: jqn.sqp.run(jnp.sin, x))(starts)
    assert result.success.all()
    assert_close(np.abs(result.x - 4.5 * np.pi), np.full(4, np.pi), 1e-6)


@pytest.mark.parametrize("name", ["bfgs", "least_squares"])
def test_a_timestamp_is_fitted_to_a_small_fraction_of_its_size(name):
    t = 1.7e9 + np.arange(40.0)
    y = np.exp(-(((t - t[22]) / 5) ** 2)) + 0.01 * np.sin(np.arange(40.0) ** 2)

    def residuals(p, origin=0.0, exp=jnp.exp):
        return exp(-(((t - origin - p[0]) / p[1]) ** 2)) - y

    f = residuals if name == "least_squares" else lambda p: jnp.sum(residuals(p) ** 2)
    wanted = scipy.optimize.least_squares(residuals, [22, 5], args=(t[0], np.exp), ftol=1e-14).x
    result = getattr(jqn, name).run(f, np.array([t[21], 6]))
    assert result.success
    assert_close(result.x - np.array([t[0], 0]), wanted, 1e-5)


def test_a_parameter_that_has_shrunk_by_twenty_digits_is_not_taken_for_zero():
    t = np.linspace(50, 125, 16)
    y = 5.6e-3 * np.exp(6181 / (t + 345)) + 2 * np.cos(7 * t)

    def fit(start):
        def f(p):
            return jnp.sum((p[0] * jnp.exp(p[1] / (t + p[2])) - y) ** 2)

        return jqn.bfgs.run(f, start, scaling="initial", max_evals=5_000)

    starts = np.array([2, 4e5, 2.5e4]) * np.random.default_rng(0).uniform(0.8, 1.2, (20, 3))
    fits = jax.vmap(fit)(starts)
    # The valley leads through heights near 1e-25. At the true parameters, f is below 16·2².
    assert fits.success.any() and (fits.fun[fits.success] < 64).all()
