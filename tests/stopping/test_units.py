"""A success means a minimiser, whatever the units of `f` and of the parameters, and their zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from benchmarks import units
from jqn import Status
from tests.helpers import assert_close, core_methods, lane

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.sampled("method", "name", "dtype")]


def noise(seed, n):
    return np.random.default_rng(seed).normal(size=n)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", units.METHODS)
def test_scaled_shifted_and_raised_functions_are_judged_rightly(name, dtype):
    found = units.outcome(name, dtype, seed=3, draws=25)
    assert found.false < 0.05
    assert found.true > 0.85


def ridge(z):
    return (z[0] - 1) ** 2 + (z[1] ** 2 - 1) ** 2 + (z[2] - z[3]) ** 2 + z[3] ** 2


def valleys(z):
    return jnp.sum(100 * (z[1::2] - z[::2] ** 2) ** 2 + (1 - z[::2]) ** 2)


def plateaus(z):
    return jnp.sum((jnp.exp(z - 1) - 1) ** 2)


# Each entry is the function of `z`, its constant, the start, and the shifts and units of `x`.
DISGUISES = [
    (ridge, 1e6, [3, 0, 0, 0], [1e6, 0, 0, 0], [1, 1, 1, 1]),
    (valleys, 1e6, [-1.2, 1, 0.5, -0.5], [1e6, 0, 0, 0], [1e6, 1, 1, 1]),
    (plateaus, 0, [2, -1, 0, 3], [1e3] * 4, [1, 1e-6, 1, 1e3]),
]


@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "sqp"])
def test_a_shift_hides_no_ridge_valley_or_plateau(name):
    options = {"ineq": lambda x: 1e3 - x[1]} if name == "sqp" else {}

    @jax.jit
    def solve(i, constant, start, shift, unit):
        def f(x):
            return jax.lax.switch(i, [each[0] for each in DISGUISES], x / unit - shift) + constant

        return getattr(jqn, name).run(f, (start + shift) * unit, **options)

    for i, (_, *numbers) in enumerate(DISGUISES):
        result = solve(i, *(np.array(v, float) for v in numbers))
        assert result.success == (result.fun - numbers[0] < 1e-7)
        assert result.success or (name, i) == ("sqp", 2)


def test_least_squares_leaves_a_ridge_in_large_units():
    def residuals(x):
        z = x / 1e6
        return jnp.stack([z[0] - 1, z[1] - z[0], z[2] ** 2 - 1, z[3] ** 2 - 1])

    result = jqn.least_squares.run(residuals, np.array([3e6, 2e6, 0, 0]))
    assert result.success and result.fun < 1e-20


def test_a_line_through_dates_in_their_last_bits_is_no_false_success():
    t = np.float32(1.7e9 + 128 * np.arange(30))
    y = np.float32(np.linspace(80, 50, 30) + 0.5 * noise(25, 30))
    result = jqn.least_squares.run(lambda p: p[0] + p[1] * t - y, np.float32([1, 0]))
    assert result.status == Status.IMPRECISE or abs(result.x[1] + 0.008) < 1e-3


KNOTS, GUESS = np.linspace(200, 900, 22), np.array([520, 11, 0.012, 0.02])


def two_lines(x, k, level, left, right, xp=jnp):
    return level + left * xp.minimum(x - k, 0) + right * xp.maximum(x - k, 0)


BENT = np.array(
    [two_lines(KNOTS, 560, 12, 0.01, 0.025, np) + 0.4 * noise(s, 22) for s in range(30)]
)


def least_for_breakpoint(k, y):
    columns = np.column_stack([np.ones(22), np.minimum(KNOTS - k, 0), np.maximum(KNOTS - k, 0)])
    return np.linalg.lstsq(columns, y)[1][0] / 2


def test_a_fit_with_a_breakpoint_succeeds_at_its_local_minimum():
    def fit(y):
        return jqn.least_squares.run(lambda p: two_lines(KNOTS, *p) - y, GUESS)

    result = jax.device_get(jax.vmap(fit)(BENT))
    assert result.success.all()
    for k, fun, y, status in zip(result.x[:, 0], result.fun, BENT, result.status, strict=True):
        assert fun <= min(least_for_breakpoint(k + d, y) for d in (-0.01, 0, 0.01)) * (1 + 1e-9)
        assert (status == Status.CONVERGED_HULL) == (np.abs(KNOTS - k).min() < 1e-4)
    on_a_datum = BENT[result.status == Status.CONVERGED_HULL]
    assert np.isnan(jax.grad(lambda y: fit(y).x[1])(on_a_datum[0])).all()


@pytest.mark.parametrize("xp", [jnp, np], ids=["JAX", "NumPy"])
def test_curve_fit_finds_a_breakpoint_on_a_datum(xp):
    for y in BENT[[6, 9, 14, 15]]:
        found = jqn.scipy.curve_fit(lambda x, *p: two_lines(x, *p, xp), KNOTS, y, GUESS)[0]
        nearest = KNOTS[np.abs(KNOTS - found[0]).argmin()]
        cost = np.sum((two_lines(KNOTS, *found, np) - y) ** 2) / 2
        assert_close(cost, least_for_breakpoint(nearest, y), 0, 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_frame_that_the_data_leave_open_is_no_failure(dtype):
    i, j = np.triu_indices(8, 1)
    points = np.random.default_rng(0).uniform(0, 100, (8, 2))

    def residuals(p, measured):
        found = p[:16].reshape(8, 2)
        return jnp.linalg.norm(found[i] - found[j], axis=1) + p[16] - measured

    spreads = np.array([0, 1e-4, 1e-2, 1])[:, None]
    measured = np.linalg.norm(points[i] - points[j], axis=1) + 0.3 + spreads * noise(0, 28)
    start = np.append(points.ravel() + noise(1, 16), 0).astype(dtype)
    fit = jax.vmap(lambda d: jqn.least_squares.run(residuals, start, (d,)))(measured.astype(dtype))
    assert fit.success.all()
    assert_close(fit.x[:3, 16], np.full(3, 0.3), 0.02)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_decay_that_runs_away_into_a_line_is_no_success(dtype):
    t, rng = np.linspace(0, 5, 40, dtype=dtype), np.random.default_rng(0)
    a, k, c = (rng.uniform(*ends, (2000, 1)) for ends in ((1, 10), (0.3, 3), (0, 3)))
    data = (a * np.exp(-k * t) + c + 0.05 * rng.normal(size=(2000, 40))).astype(dtype)

    def fit(y):
        return jqn.least_squares.run(
            lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, np.ones(3, dtype)
        )

    result = jax.device_get(jax.vmap(fit)(data))
    assert result.success.mean() > 0.99
    is_false = result.success & (result.fun > 3 * 40 * 0.05**2 / 2)  # thrice the expected cost
    # In float32, about one runaway in twenty is still taken for a minimiser.
    assert is_false.sum() <= (0 if dtype is np.float64 else 1)


@core_methods
def test_a_rate_that_runs_to_infinity_levels_off(method):
    t = np.arange(8.0)
    y = np.array([5, -0.1, 0.05, 0, 0.02, -0.03, 0, 0.01])
    result = method.run(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2), np.ones(2))
    assert result.status == Status.LEVELLED_OFF


def test_an_asymptote_along_a_ray_is_no_success_under_an_unreachable_tolerance():
    t = np.linspace(50, 125, 16)
    y = 5.6e-3 * np.exp(6181 / (t + 345))

    def f(p):
        return jnp.sum((p[0] / 100 * jnp.exp(1000 * p[1] / (t + 100 * p[2])) - y) ** 2)

    starts = np.array([200, 400, 250]) * np.random.default_rng(0).uniform(0.9, 1.1, (600, 3))
    options = {"scaling": "none", "gtol": 1e-6, "max_evals": 600}
    fits = jax.device_get(jax.vmap(lambda p: jqn.bfgs.run(f, p, **options))(starts))
    has_run_away = np.abs(fits.x).max(axis=1) > 1e12
    assert has_run_away.any()
    assert not (fits.status[has_run_away] == Status.ROUNDING.value).any()


@core_methods
def test_a_flat_region_and_an_unused_parameter_are_minimisers(method):
    def f(x):
        return 1 + jnp.maximum(x[0] - 3, 0) ** 2 + (x[1] - 2) ** 2

    result = jax.vmap(lambda x: method.run(f, x))(np.array([[3.01, 2, 7], [9, 0, 0]]))
    assert result.success.all()
    assert_close(result.fun, np.ones(2), 1e-12)


def test_two_rates_that_have_run_away_are_brought_back():
    t = 10.0 * np.arange(33)
    y = 0.375 + 1.94 * np.exp(-0.0129 * t) - 1.46 * np.exp(-0.0221 * t) + 1e-3 * noise(0, 33)

    def residuals(p, exp=jnp.exp):
        return p[0] + p[1] * exp(-p[3] * t) + p[2] * exp(-p[4] * t) - y

    least = scipy.optimize.least_squares(residuals, [0.4, 2, -1.5, 0.013, 0.022], args=(np.exp,))
    result = jqn.bfgs.run(
        lambda p: jnp.sum(residuals(p) ** 2) / 2, np.array([50.0, 150, -100, 1, 2])
    )
    assert result.success
    assert_close(result.fun, least.cost, 0, 1e-4)


def test_sqp_solves_dense_quadratic_problems_to_the_accuracy_of_float32():
    n, rng = 40, np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(24, n, n)))[0]
    hessians = np.float32(turns * np.geomspace(1, 100, n) @ turns.transpose(0, 2, 1))
    slopes, normals = np.float32(rng.normal(size=(2, 24, n)))

    def solve(hessian, slope, normal):
        def f(x):
            return x @ hessian @ x / 2 - slope @ x + 100

        return jqn.sqp.run(f, np.ones(n, np.float32), eq=lambda x: normal @ x - 1)

    result = jax.device_get(jax.jit(jax.vmap(solve))(hessians, slopes, normals))
    assert result.success.all()
    for x, hessian, slope, normal in zip(result.x, hessians, slopes, normals, strict=True):
        matrix = np.block([[hessian, normal[:, None]], [normal, np.zeros(1)]])
        exact = np.linalg.solve(matrix, np.append(slope, 1))[:n]
        assert np.abs(x - exact).max() < 5e-5 * np.abs(exact).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["bfgs", "sqp"])
def test_only_a_solve_in_float32_is_advised_to_use_float64(name, dtype):
    def f(x):
        return jnp.where(x[0] < 0, x @ x - 9 * x[0], jnp.nan)

    result = jax.vmap(lambda x: getattr(jqn, name).run(f, x))(-np.ones((2, 2), dtype))
    assert (result.status == Status.SEARCH_FAILED.value).all()
    for message in (result.message, lane(result, 0).message):
        assert ("float64" in message) == (dtype is np.float32)
