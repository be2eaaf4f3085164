"""L-BFGS-B respects its bounds and agrees with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from jqn._methods.quasi_newton.tournament import Tournament
from tests.helpers import (
    Recorder,
    assert_close,
    central_difference,
    convex_quartic,
    random_quadratic,
    rosenbrock,
)


def test_bounded_least_squares_agrees_with_an_active_set_method():
    rng = np.random.default_rng(0)
    a, b, x0 = rng.normal(size=(40, 12, 6)), rng.normal(size=(40, 12)), rng.normal(size=(40, 6))
    lower, upper = -rng.random((40, 6)) / 3, rng.random((40, 6)) / 3
    lower[:, 0], upper[:, 1] = -np.inf, np.inf

    def solve(x0, a, b, bounds):
        return jqn.lbfgsb.run(lambda x: jnp.sum((a @ x - b) ** 2), x0, bounds=bounds)

    result = jax.device_get(jax.vmap(solve)(x0, a, b, (lower, upper)))
    assert result.success.all()
    for i, x in enumerate(result.x):
        exact = scipy.optimize.lsq_linear(a[i], b[i], (lower[i], upper[i]), method="bvls")
        assert_close(x, exact.x, 1e-8)
        np.testing.assert_array_equal((x == upper[i]) * 1 - (x == lower[i]), exact.active_mask)


@pytest.mark.sampled("n")
@pytest.mark.parametrize("n", [8, 300, 9001])
def test_the_iterates_are_those_of_scipy(n):
    """Both take the full step to the subspace minimiser whenever the search accepts it."""
    rng, path = np.random.default_rng(1), []
    diagonal, mixing, b = rng.uniform(0.8, 1.2, n), rng.normal(size=(4, n)), rng.normal(size=n)
    mixing *= 0.4 / n**0.5

    def f(x):
        return (diagonal @ x**2 + (mixing @ x) @ (mixing @ x)) / 2 - b @ x

    scipy.optimize.minimize(
        lambda x: (f(x), diagonal * x + mixing @ x @ mixing - b),
        np.zeros(n),
        jac=True,
        bounds=[(-0.5, 0.7)] * n,
        callback=lambda x: path.append(x.copy()),
        options={"maxcor": 3, "maxiter": 6, "gtol": 0, "ftol": 0},
    )
    options = {"history": 3, "hess_inv0": 1.0, "max_iter": 6, "trace": "full"}
    result = jqn.lbfgsb.run(f, np.zeros(n), bounds=(-0.5, 0.7), **options)
    assert_close(result.trace.x[1 : len(path) + 1], np.array(path), 1e-10)


@pytest.mark.parametrize("n", [1, 256, 257, 1024, 1025, 33_000])
def test_breakpoints_are_passed_in_the_order_of_a_stable_sort(n):
    rng = np.random.default_rng(n)
    times = rng.integers(0, n // 3 + 1, (2, n)).astype(float)
    times[1, rng.random(n) < 0.3] = np.inf

    def walk(times):
        order = Tournament(times)

        def take(standing, _):
            after = order.take(standing)
            return after, (standing.least, after.taken)

        return jax.lax.scan(take, order.start(), length=n + 1)[1]

    for row, values, indices in zip(times, *jax.device_get(jax.vmap(walk)(times)), strict=True):
        finite = np.isfinite(row).sum()
        np.testing.assert_array_equal(values, [*np.sort(row), np.inf])
        np.testing.assert_array_equal(indices[:finite], np.argsort(row, kind="stable")[:finite])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_f_is_never_evaluated_outside_the_bounds(dtype):
    f, rng = Recorder(rosenbrock), np.random.default_rng(0)
    for _ in range(20):
        lower, upper = np.sort(rng.uniform(-1, 1.5, (2, 5)).astype(dtype), axis=0)
        upper[2] = lower[2]
        f.points.clear()
        assert jqn.lbfgsb.run(f, rng.normal(size=5).astype(dtype), bounds=(lower, upper)).success
        assert ((f.seen() >= lower) & (f.seen() <= upper)).all()


def test_concave_variables_reach_their_bounds_together():
    weights = np.geomspace(1e-3, 1, 200)
    result = jqn.lbfgsb.run(lambda x: -weights @ x**2, np.ones(200), bounds=(-1e3, 1e3))
    assert (result.x == 1e3).all()
    assert result.n_evals < 60


def test_a_variable_that_f_ignores_stays_at_its_start():
    for start in ([1.0, 0.0], [-0.3, 0.0]):
        result = jqn.lbfgsb.run(lambda x: -x[0], np.array(start), bounds=(-1, 1))
        assert (result.success, result.x.tolist()) == (True, [1, 0])


def test_bounds_may_be_a_prefix_and_crossed_traced_bounds_give_a_status():
    def solve(upper):
        x0 = {"free": 0.0, "limited": [np.zeros(2), 0.0]}
        bounds = {"free": None, "limited": 1.0}, {"free": None, "limited": [upper, np.inf]}
        return jqn.lbfgsb.run(
            lambda p: sum(jnp.sum((v - 3) ** 2) for v in jax.tree.leaves(p)), x0, bounds=bounds
        )

    result = jax.vmap(solve)(np.array([2.0, 0.0, np.nan]))
    assert result.status[1:].tolist() == [jqn.Status.INVALID_OPTION] * 2
    assert result.n_evals[1:].tolist() == [0, 0]
    assert_close([v[0] for v in jax.tree.leaves(result.x)], [3.0, np.full(2, 2.0), 3.0], 1e-9)


@pytest.mark.sampled("linear_solver", "method")
@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
@pytest.mark.parametrize("method", [jqn.lbfgsb, jqn.owlqn], ids=["lbfgsb", "owlqn"])
def test_derivatives_match_differences_when_some_variables_are_active(method, linear_solver):
    matrix, b = random_quadratic(2, 6, 4.0)

    @jax.jit
    def solve(p):
        own = {"l1": 2 * p[6]} if method is jqn.owlqn else {"bounds": (-p[6], p[7])}
        result = method.run(
            convex_quartic, np.zeros(6), (matrix, p[:6]), linear_solver=linear_solver, **own
        )
        return jnp.concatenate([result.x, result.fun[None], result.grad])

    p = np.concatenate([b, [0.25, 0.2]])
    assert 0 < np.isin(solve(p)[:6], [0, -0.25, 0.2]).sum() < 6
    assert_close(jax.jacrev(solve)(p), central_difference(solve, p), 1e-6)


def towards_three(x):
    return jnp.sum((x - 3) ** 2)


@pytest.mark.parametrize(
    ("bounds", "answer", "meant"),
    [
        (((0, 5), (0, 5)), [0, 5], "[0, 0]), np.array([5, 5]"),
        (((0, None), (0, None)), [0, 3], "[0, 0]), np.array([np.inf, np.inf]"),
        ([[0, 1], [2, 4]], [2, 3], "[0, 2]), np.array([1, 4]"),
    ],
)
def test_bounds_that_scipy_would_read_differently_warn(bounds, answer, meant):
    with pytest.warns(UserWarning, match="SciPy would read") as caught:
        assert_close(
            jqn.lbfgsb.run(towards_three, np.ones(2), bounds=bounds).x, np.array(answer), 1e-9
        )
    assert meant in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "answer"),
    [
        (((0, 0), (5, 5)), [3, 3]),
        (((0, 0), (1, 2)), [1, 2]),
        (((4, 1), (5, 2)), [4, 2]),
        ((np.array([0, 5]), np.array([0, 5])), [0, 5]),
        (scipy.optimize.Bounds(0, 2), [2, 2]),
        (scipy.optimize.Bounds([0, 4], [1, np.inf]), [1, 4]),
    ],
)
def test_unambiguous_bounds_do_not_warn(bounds, answer):
    assert_close(jqn.lbfgsb.run(towards_three, np.ones(2), bounds=bounds).x, np.array(answer), 1e-9)
