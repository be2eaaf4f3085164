"""Profile intervals, scans and contours, against iminuit, lmfit, closed forms and coverage."""

import functools

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from iminuit import Minuit

import jqn
from jqn._profiles.student import student_quantile
from jqn.uncertainty import End, from_likelihood, profile_likelihood, profile_residuals
from tests.helpers import assert_close, count_compiles, lane

T = np.linspace(0.1, 3, 12)
Y = 2 * np.exp(-1.3 * T) + 0.25 * np.random.default_rng(0).normal(size=T.size)


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) - y.astype(p.dtype)


def counting(p):
    """A signal beside a background that is known to 25%, and five events."""
    return p.sum() - 5 * jnp.log(p.sum()) + (p[1] - 4) ** 2 / 2


def few_normals(p):
    data = np.array([0.13, -0.13, 0.64], p.dtype)
    return 3 * jnp.log(p[1]) + jnp.sum((data - p[0]) ** 2) / (2 * p[1] ** 2)


LIKELIHOODS = {
    "curved": (lambda p: jnp.sum(decay(p) ** 2) / (2 * 0.25**2), [2, 1], [-np.inf, -np.inf]),
    "near a bound": (counting, [1, 3], [0, 0]),
    "on a bound": (lambda p: counting(p) + 3 * jnp.log(p.sum()), [1, 3], [0, 0]),
    "skewed": (few_normals, [0, 0.5], [-np.inf, 1e-3]),
}


@functools.cache
def by_minuit(name):
    f, start, lower = LIKELIHOODS[name]
    fit = Minuit(jax.jit(f), np.array(start, float))
    fit.errordef, fit.limits, fit.tol = Minuit.LIKELIHOOD, [(v, None) for v in lower], 1e-4
    return fit.migrad().hesse()


def fitted(name, dtype=np.float64):
    f, start, lower = LIKELIHOODS[name]
    bounds = np.array(lower, dtype), None
    return f, jqn.lbfgsb.run(f, np.array(start, dtype), bounds=bounds).x, (), bounds


def test_students_quantile():
    for dof in (1, 2, 5, 30, 10**6):
        for sigma in (0.1, 1.0, 3.0, 5.0):
            expected = scipy.stats.t.isf(scipy.stats.norm.sf(sigma), dof)
            assert_close(student_quantile(np.float64(sigma), np.int32(dof)), expected, 0, 1e-6)
            assert_close(student_quantile(np.float32(sigma), np.int32(dof)), expected, 0, 1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_intervals_are_those_of_minos(name, dtype):
    profile, minuit = profile_likelihood(*fitted(name, dtype)), by_minuit(name)
    for sigma in (1, 2):
        found, errors = profile.interval(sigma=sigma), minuit.minos(cl=sigma).merrors.values()
        ends = np.array(minuit.values) + [[e.lower for e in errors], [e.upper for e in errors]]
        assert found.valid and found.lower.dtype == dtype
        assert_close((np.array([found.lower, found.upper]) - ends) / np.ptp(ends, axis=0), 0, 2e-3)
        is_bounded = np.asarray(found.lower_status) == End.AT_BOUND
        assert is_bounded.tolist() == ["bound" in name, False]


def test_standard_errors_are_those_of_hesse_and_contours_those_of_mncontour():
    arguments, minuit = fitted("curved"), by_minuit("curved")
    assert_close(from_likelihood(*arguments).covariance, np.array(minuit.covariance), 0, 2e-3)
    ours = np.asarray(profile_likelihood(*arguments).contour(lambda p: p, sigma=2))
    theirs = minuit.mncontour("x0", "x1", cl=scipy.stats.chi2.cdf(4, 2), size=64)

    def area(points):
        (x, y), (next_x, next_y) = points.T, np.roll(points, -1, axis=0).T
        return np.sum(x * next_y - next_x * y) / 2

    assert ours.shape == (64, 2)
    assert_close(area(ours), abs(area(theirs)), 0, 5e-3)
    assert_close([arguments[0](p) - arguments[0](arguments[1]) for p in ours], [2.0] * 64, 1e-5)


def test_a_contour_follows_a_hollow_side_and_a_bound():
    def banana(p):
        return (p[0] ** 2 + (p[1] - 3 * p[0] ** 2) ** 2) / 2

    profile = profile_likelihood(banana, np.zeros(2), bounds=(np.array([-0.9, -np.inf]), None))
    x, y = np.asarray(profile.contour(lambda p: p, points=48)).T
    straight = np.stack([x, y - 3 * x**2])
    assert np.all(np.isclose(np.hypot(*straight), 1, atol=1e-5) | (x == -0.9))
    turns = np.diff(np.unwrap(np.arctan2(*straight[::-1])))
    assert turns.min() >= 0 and turns.max() < 0.6 and turns.sum() > 2 * np.pi - 0.6
    assert y[x == -0.9].max() > 3 * 0.9**2  # It has entered the narrow tip.


def test_residuals_of_unknown_variance_give_lmfits_intervals():
    parameters = lmfit.create_params(a=2, k=1)
    minimizer = lmfit.Minimizer(lambda p: p["a"] * np.exp(-p["k"] * T) - Y, parameters)
    expected = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[2])
    ends = np.array([[row[0][1], row[-1][1]] for row in expected.values()]).T
    profile = profile_residuals(decay, jqn.least_squares.run(decay, np.ones(2)).x)
    found = profile.interval(sigma=2)
    assert_close((np.array([found.lower, found.upper]) - ends) / np.ptp(ends, axis=0), 0, 1e-3)
    rises = profile.scan("x[1]", [found.lower[1], found.upper[1]])
    assert_close(rises, np.full(2, profile.limit(2)), 1e-5)


def test_an_interval_follows_a_change_of_parameter_and_an_edit_compiles_no_solver():
    profile = profile_likelihood(*fitted("curved"))
    rate = profile.interval("x[1]")
    with count_compiles() as compiles:
        lifetime = profile.interval(lambda p: {"lifetime": 1 / p[1], "twice": 2 * p[1]})
    assert len(compiles) == 1
    assert_close(lifetime.lower, {"lifetime": 1 / rate.upper, "twice": 2 * rate.lower}, 1e-6)


def test_a_scan_is_the_least_rise_at_each_value_in_any_order():
    f, x, _, bounds = fitted("near a bound")
    values = np.array([[3.0, -1.0, 0.0], [9.0, 0.5, 1.5]])

    def least(value):
        along = scipy.optimize.minimize_scalar(
            lambda b: float(f(np.array([value, b]))), bounds=(0.1, 9)
        )
        return along.fun - float(f(x)) if value >= 0 else np.inf

    found = profile_likelihood(f, x, bounds=bounds).scan(lambda p: p[0], values)
    assert_close(found, np.vectorize(least)(values), 1e-7)
    noisy = profile_likelihood(lambda p: f(p) + 1e6, x, bounds=bounds)
    assert_close(noisy.scan(lambda p: p[0], x[0] + np.array([0, 1e-6, -1e-4])), 0, 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_end_that_does_not_exist_is_open(dtype):
    def plateau(p):
        return 0.3 * (1 - jnp.exp(-p[0])) ** 2 + (p[1] - p[0]) ** 2

    found = profile_likelihood(plateau, np.zeros(2, dtype)).interval()
    assert_close(found.lower[0], -np.log1p((0.5 / 0.3) ** 0.5), 1e-4)
    assert np.isposinf(found.upper).all() and np.all(np.asarray(found.upper_status) == End.OPEN)
    assert not found.valid and "upper end open" in str(found)


def test_an_end_is_not_taken_for_a_saddle_on_a_plane_of_symmetry():
    def f(p):
        return (p[0] ** 2 + p[1] ** 2 * (1 - 2 * jnp.tanh(2 * p[0]))) / 2 + p[1] ** 4 / 4

    end = scipy.optimize.brentq(lambda a: 2 * a**2 - (2 * np.tanh(2 * a) - 1) ** 2 - 2, 0.5, 5)
    assert_close(profile_likelihood(f, np.zeros(2)).interval().upper[0], end, 1e-5)


@pytest.mark.parametrize("x", [[-0.9304, 0.0], [1.0575, 0.1]], ids=["local", "not converged"])
def test_a_lower_point_is_reported(x):
    def f(p):
        return 0.1 * (p[0] ** 2 - 1) ** 2 - 0.05 * p[0] + p[1] ** 2

    profile = profile_likelihood(f, np.array(x))
    found = profile.interval("x[0]")
    assert found.found_lower and not found.valid and "lower point" in str(found)
    assert f(found.best) < f(np.array(x)) - 1e-3
    with pytest.warns(UserWarning, match="lower than `x`"):
        assert profile.scan("x[0]", 1.05) < 0


def test_ends_fail_at_the_edge_of_the_domain_and_where_the_dtype_loses_the_rise():
    def edged(p):
        return (p[0] - 0.5) ** 2 / 2 + 0 * jnp.sqrt(p[0]) + p[1] ** 2

    found = profile_likelihood(edged, np.array([0.5, 0])).interval("x[0]")
    assert found.lower_status == End.FAILED and np.isnan(found.lower) and not found.valid
    assert_close(found.upper, 1.5, 1e-6)
    raised = profile_likelihood(lambda p: 1e7 + p @ p, np.zeros(2, np.float32)).interval()
    assert np.isnan(raised.upper).all() and not raised.valid


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_data_odd_units_gaps_and_fixed_parameters(dtype):
    exact = functools.partial(decay, y=2 * np.exp(-0.7 * T))
    x = jqn.least_squares.run(exact, np.ones(2, dtype)).x
    found = profile_residuals(exact, x).interval()
    assert found.valid
    assert_close((found.lower, found.upper), (x, x), 1e-4)

    x, units = jqn.least_squares.run(decay, np.ones(2, dtype)).x, np.array([1e-25, 1e25], dtype)
    usual = profile_residuals(decay, x).interval()
    odd = profile_residuals(lambda p: jnp.pad(decay(p / units), (0, 5)), x * units).interval()
    assert_close((odd.lower / units, odd.upper / units), (usual.lower, usual.upper), 0, 1e-3)

    found = profile_residuals(decay, x, absolute_sigma=True, fixed=[False, True]).interval()
    error = np.sum(np.exp(-2 * float(x[1]) * T)) ** -0.5
    assert found.valid and found.lower[1] == x[1] == found.upper[1]
    assert_close(found.upper[0] - x[0], error, 0, 1e-3)


def test_one_precise_parameter_or_a_degenerate_fit_is_not_taken_for_an_exact_one():
    t = np.float32(1e6) + np.arange(-6, 6, dtype=np.float32)
    y = (np.exp(-((t - 1e6) ** 2) / 8) + Y / 20).astype(np.float32)

    def peak(p):
        return p[0] * jnp.exp(-((t - p[1]) ** 2) / 8) - y

    x = jqn.least_squares.run(peak, np.array([1, 1e6], np.float32)).x
    assert not profile_residuals(peak, x).interval().valid
    assert not profile_residuals(lambda p: (p[0] * p[1] - 1) * T, np.ones(2)).interval().valid
    line = profile_residuals(lambda p: p[0] + (p[1] - 2) * T, np.array([0.0, 2.0])).interval()
    assert line.valid
    assert_close((line.lower, line.upper), (line.x, line.x), 0)


def test_batches_give_the_intervals_of_plain_calls_and_cover_the_truth():
    def intervals(y):
        x = jqn.least_squares.run(decay, np.array([2.0, 1.3]), (y,)).x
        return profile_residuals(decay, x, (y,)).interval()

    data = 2 * np.exp(-1.3 * T) + 0.2 * np.random.default_rng(1).normal(size=(1_000, T.size))
    fit = jqn.batched(intervals)
    found = fit(data)
    assert found.valid.all()
    assert_close(((found.lower < [2, 1.3]) & (found.upper > [2, 1.3])).mean(axis=0), 0.683, 0.035)
    assert_close(lane(found, 7), intervals(data[7]), 1e-6)
    with count_compiles() as compiles:
        fit(data + 0.01)
    assert not compiles


@pytest.mark.sampled("what")
@pytest.mark.parametrize("what", ["scan", "contour", "derivative"])
def test_under_transformations(what):
    def picture(width):
        profile = profile_likelihood(lambda p: jnp.sum((p / width) ** 2) / 2, jnp.zeros(2))
        if what == "derivative":
            return profile.interval(jnp.sum).upper
        return profile.scan(jnp.sum, [2.0, -1]) if what == "scan" else profile.contour(lambda p: p)

    widths = np.array([0.5, 2.0])
    found = jax.jit(jax.vmap(jax.grad(picture) if what == "derivative" else picture))(widths)
    if what == "contour":
        assert_close(np.linalg.norm(found, axis=2) - widths[:, None], 0, 1e-6)
    else:
        expected = np.outer(widths**-2, [1, 1 / 4]) if what == "scan" else np.full(2, 2**0.5)
        assert_close(found, expected, 1e-5)


def test_mistakes_are_named():
    profile = profile_likelihood(lambda p: p["a"] ** 2 + p["b"] ** 2, {"a": 0.0, "b": 0.0})
    for call, message in [
        (lambda: profile.interval("c"), "names 'c'.* 'a', 'b'"),
        (lambda: profile.interval(sigma=0), "sigma"),
        (lambda: profile.scan(("a", "b"), [1.0]), "one number; it gives 2"),
        (lambda: profile.contour("a"), "two numbers; it gives 1"),
        (lambda: profile.contour(("a", "b"), points=3), "at least 4"),
        (lambda: profile_likelihood(jnp.sum, np.zeros(2_000)), "limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
