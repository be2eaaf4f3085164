"""The default stopping rule succeeds at a minimiser only, and at all scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jqn import Status
from tests.helpers import (
    START,
    Recorder,
    assert_close,
    convex_quartic,
    core_methods,
    quadratic,
    random_quadratic,
    rosenbrock,
)

pytestmark = pytest.mark.sampled("method", "dtype")

UNITS = np.array(
    [(f, x, 0) for f in (1e-12, 1, 1e12) for x in (1e-7, 1, 1e7)] + [(1, 1, 1e3), (1, 1, -1e6)]
)


@core_methods
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 2e-3)])
@pytest.mark.parametrize("family", ["valley", "quartic"])
def test_units_and_constants_change_nothing(method, dtype, tolerance, family):
    rng = np.random.default_rng(0)
    matrix, b = random_quadratic(1, 5)
    if family == "valley":
        plain, starts, answer = rosenbrock, rng.uniform(-2, 2, (20, 2)), np.ones(2)
    else:
        answer = scipy.optimize.root(lambda x: matrix @ x - b + x**3, np.zeros(5), tol=1e-14).x
        starts = np.concatenate([np.zeros((1, 5)), 3 * rng.normal(size=(19, 5))])

        def plain(x):
            return convex_quartic(x, matrix.astype(dtype), b.astype(dtype))

    def solve(units, start):
        of_f, of_x, constant = units
        result = method.run(lambda x: of_f * plain(x / of_x) + constant, start * of_x)
        return result.x / of_x, result.success, result.n_evals

    over_both = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    x, success, n_evals = jax.jit(over_both)(UNITS.astype(dtype), starts.astype(dtype))
    assert success.all()
    assert np.abs(np.asarray(x) - answer).max() < tolerance
    assert n_evals.max() < 200


FITS = {
    "decay": (lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [3e6, 2e-5, 4e4], 2e5),
    "saturation": (lambda p, t: p[0] * t / (p[1] + t), [2e-9, 5e5], 3e6),
    "peak": (
        lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
        [5e7, 6e-7, 1.5e-7, 2e6],
        1.2e-6,
    ),
    "polynomial": (lambda p, t: p[0] + p[1] * t + p[2] * t**2, [5.0, 3e-5, -2e-10], 1e5),
}


@core_methods
@pytest.mark.parametrize("fit", FITS)
def test_badly_scaled_fits_get_four_digits(method, fit):
    model, truth, span = FITS[fit]
    rng, truth, t = np.random.default_rng(0), np.array(truth), np.linspace(0, span, 50)
    clean = np.asarray(model(truth, t))
    data = clean + 0.01 * clean.std() * rng.normal(size=50)
    reference = scipy.optimize.least_squares(
        lambda u: np.asarray(model(u * truth, t) - data) / clean.std(),
        np.ones(truth.size),
        xtol=1e-14,
        ftol=1e-14,
    )
    starts = truth * rng.uniform(0.8, 1.25, (30, truth.size))
    result = jax.vmap(lambda p: method.run(lambda p: jnp.sum((model(p, t) - data) ** 2), p))(starts)
    assert result.success.all()
    assert np.abs(np.abs(np.asarray(result.x) / (reference.x * truth)) - 1).max() < 1e-4


@core_methods
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_easy_problems_end_soon(method, dtype):
    problems = [random_quadratic(seed, 5, 10.0) for seed in range(50)]
    args = tuple(np.stack(part).astype(dtype) for part in zip(*problems, strict=True))
    result = jax.vmap(lambda *args: method.run(quadratic, np.ones(5, dtype), args))(*args)
    assert result.success.all()
    assert result.n_evals.max() <= 40


@core_methods
def test_an_unreachable_tolerance_ends_with_the_status_rounding(method):
    matrix, b = random_quadratic(0, 20)
    result = method.run(quadratic, np.zeros(20), (matrix, b), gtol=1e-30)
    assert result.status == Status.ROUNDING
    assert result.success
    assert result.n_evals < 200
    assert_close(result.x, np.linalg.solve(matrix, b), 1e-13)


STALLS = {
    "edge of the domain": (lambda x: jnp.where(x[0] < 0, x @ x - 9 * x[0], jnp.nan), {}),
    "jump": (lambda x: jnp.sum((x - 5) ** 2) + jnp.where(x[0] > 0, 1e3, 0), {}),
    "wrong sign": (lambda x: (x @ x, -2 * x), {"value_and_grad": True}),
    "wrong gradient": (lambda x: (x @ x, 2 * x + 30), {"value_and_grad": True}),
}


@core_methods
@pytest.mark.parametrize("case", STALLS)
def test_a_stall_is_no_success_and_keeps_the_best_point(method, case):
    f, options = STALLS[case]
    recorded = Recorder(f)
    result = method.run(recorded, START, **options)
    values = [jax.tree.leaves(f(x))[0] for x in recorded.seen()]
    assert not result.success
    assert result.fun <= np.nanmin(values) + 1e-7


@core_methods
def test_a_valley_with_a_kink_gives_success_only_at_its_minimiser(method):
    def f(x):
        return 8 * jnp.abs(x[1] - x[0] ** 2) + jnp.abs(1 - x[0])

    starts = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    result = jax.device_get(jax.vmap(lambda x: method.run(f, x))(starts))
    assert result.success.any()
    assert np.all(result.fun[result.success] < 1e-6)
    assert np.all(result.status[result.success] == Status.CONVERGED_HULL)


@core_methods
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_valley_that_falls_for_ever_is_no_success(method, dtype):
    def f(x, quartic):
        across = x[0] - 3 * x[1]
        return across**2 + quartic * across**4 + (x[2] - x[0] / 7) ** 2 - x[0]

    starts = np.random.default_rng(0).normal(size=(20, 3)).astype(dtype)
    quartics = np.tile([0, 1], 10).astype(dtype)
    result = jax.vmap(lambda x, quartic: method.run(f, x, (quartic,)))(starts, quartics)
    assert not result.success.any()
    assert set(result.status.tolist()) - {Status.MAX_ITER} == {Status.UNBOUNDED}


@core_methods
def test_a_distant_minimiser_with_a_negative_value_is_not_called_unbounded(method):
    problems = [random_quadratic(seed, 5, 3e4) for seed in range(30)]
    matrices, bs = (np.stack(part).astype(np.float32) for part in zip(*problems, strict=True))

    def solve(*args):
        return method.run(lambda x: quadratic(x / 1e7, *args), np.zeros(5, np.float32))

    assert jax.vmap(solve)(matrices, bs).success.all()


@core_methods
def test_float32_finds_a_valley_below_the_rounding_of_the_gradient(method):
    """The derivative along the valley is 1e-6 of that across it, so the first steps miss it."""

    def f(x, turn):
        u = x - 1
        across = jnp.cos(turn) * u[0] + jnp.sin(turn) * u[1]
        along = jnp.cos(turn) * u[1] - jnp.sin(turn) * u[0]
        return 1 + 1e6 * across**2 + along**2

    rng = np.random.default_rng(0)
    starts, turns = rng.uniform(1.5, 2, (40, 2)), rng.uniform(0.2, 1.3, 40)
    solve = jax.vmap(lambda x, turn: method.run(f, x, (turn,)))
    result = solve(starts.astype(np.float32), turns.astype(np.float32))
    assert result.success.all()
    assert result.fun.max() < 1 + 1e-3


@core_methods
def test_a_nearly_singular_initial_matrix_is_reset(method):
    result = method.run(rosenbrock, START, hess_inv0=np.array([1e-40, 1.0]))
    assert result.success
    assert_close(result.x, np.ones(2), 1e-7)


@core_methods
def test_failing_problems_do_not_change_the_others_in_a_batch(method):
    def f(x, weight, tilt):
        return weight * rosenbrock(x) - tilt * x[0]

    solve = jax.jit(jax.vmap(lambda x, *args: method.run(f, x, args, lanes=4)))
    starts = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    weights, tilts = np.ones(12), np.zeros(12)
    healthy = jax.device_get(solve(starts, weights, tilts))
    weights[[1, 5]], tilts[5], starts[7] = (np.nan, 0), 1, (-300, 400)
    mixed = jax.device_get(solve(starts, weights, tilts))
    assert mixed.status[[1, 5]].tolist() == [Status.NONFINITE_START, Status.UNBOUNDED]
    assert mixed.n_evals[7] > 2 * healthy.n_evals.mean()
    others = np.setdiff1d(np.arange(12), [1, 5, 7])
    np.testing.assert_array_equal(mixed.x[others], healthy.x[others])
    np.testing.assert_array_equal(mixed.n_evals[others], healthy.n_evals[others])


@core_methods
def test_a_healthy_solve_makes_no_nan(method):
    with jax.debug_nans(True):
        assert method.run(rosenbrock, START, trace=True).success
        assert jax.vmap(lambda x: method.run(rosenbrock, x).success)(np.eye(2)).all()
        assert_close(jax.grad(lambda a: method.run(rosenbrock, START, (a,)).x[1])(1.0), 2.0, 1e-7)
