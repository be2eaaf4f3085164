"""Problems on which other optimizers fail. Most run alone, under jit and as a lane of a vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jqn import Status
from tests.helpers import START, Recorder, assert_close, core_methods, lane, rosenbrock

pytestmark = pytest.mark.sampled("method", "x64")


def alone_jitted_and_batched(method, f, x0, **options):
    def solve(x):
        return method.run(f, x, **options)

    batch = jax.device_get(jax.jit(jax.vmap(solve))(np.stack([x0 + x0.dtype.type(0.25), x0])))
    return [solve(x0), jax.jit(solve)(x0), lane(batch, 1)]


def steep(x):
    s = jnp.arange(1.0, 7) @ x / 2
    return x @ x + s**2 + s**4


def lost_in_rounding(x):
    return jnp.sum(jnp.exp(x) - np.sqrt(np.arange(1, 101)) * x)


LOG_HALF = np.log(np.arange(1, 101)) / 2
SOLVED = {
    "reversed bracket": (rosenbrock, [0, 0], 1, 1e-5),
    "steep start": (steep, [600, 700, 200, 100, 90, 1e4], 0, 1e-4),
    "flat, then steep": (lambda x: x + jnp.exp(-10 * x), 10, np.log(10) / 10, 1e-5),
    "value zero at the start": (lambda x: x @ x - 2, [1, 1], 0, 1e-6),
    "small f": (lambda x: 1e-12 * rosenbrock(x), START, 1, 1e-5),
    "large f": (lambda x: 1e12 * (1 + rosenbrock(x)), START, 1, 1e-5),
    "value lost in rounding": (lost_in_rounding, np.ones(100), LOG_HALF, 1e-5),
}
DEGENERATE = {
    "cancellation at zero": (lambda x: jnp.sum(jnp.exp(x) - 1 - x), [2, -1, 0.5], 0, 1e-6),
    "singular minimiser": (lambda x: jnp.sum((x - 1) ** 4), [3, -2], 1, 1e-4),
    "steep, then nearly flat": (
        lambda x: ((x[0] - 3) / 100) ** 2 - (x[0] - x[1]) + jnp.exp(20 * (x[0] - x[1])),
        [0.01, -1.05],
        [3, 3 + np.log(20) / 20],
        1e-5,
    ),
    "large offset": (lambda x: rosenbrock(x - 1e8), 1e8 + START, 1e8 + 1, 1e-4),
    "tiny start": (rosenbrock, [1e-30, 1e-30], 1, 1e-5),
}


@core_methods
@pytest.mark.parametrize("case", SOLVED)
def test_hard_problems_are_solved_alone_under_jit_and_in_a_batch(method, case):
    f, x0, answer, tolerance = SOLVED[case]
    for result in alone_jitted_and_batched(method, f, np.asarray(x0, float)):
        assert result.success
        np.testing.assert_allclose(result.x, answer, atol=tolerance, rtol=0)


@core_methods
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_and_badly_scaled_problems_are_solved(method, case):
    f, x0, answer, tolerance = DEGENERATE[case]
    result = method.run(f, np.asarray(x0, float))
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=tolerance, rtol=0)


def overflowing_logistic():
    rng = np.random.default_rng(0)
    rows = np.stack([np.ones(1000), rng.normal(size=1000)], axis=1)
    labels = (rng.random(1000) < 1 / (1 + np.exp(-rows @ [0.5, 0.5]))).astype(float)
    answer = np.zeros(2)
    for _ in range(20):
        p = 1 / (1 + np.exp(-rows @ answer))
        answer -= np.linalg.solve((rows.T * p * (1 - p)) @ rows, rows.T @ (p - labels))
    rows, labels = rows.astype(np.float32), labels.astype(np.float32)

    def f(w):
        p = jnp.exp(rows @ w) / (1 + jnp.exp(rows @ w))
        return -jnp.sum(labels * jnp.log(p) + (1 - labels) * jnp.log(1 - p))

    return f, [2, -2], answer, 3e-3


SOLVED_IN_FLOAT32 = {
    "accuracy": (rosenbrock, START, 1, 2e-3),
    "trial outside the domain": (lambda r: r - 10 * jnp.log(r), 1.6, 10, 2e-2),
    "trial overflows": overflowing_logistic(),
    "start is the answer": (lambda x: x @ x, [0, 0], 0, 0),
}


@core_methods
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("case", SOLVED_IN_FLOAT32)
def test_hard_problems_are_solved_in_float32(method, case, x64):
    f, x0, answer, tolerance = SOLVED_IN_FLOAT32[case]
    with jax.enable_x64(x64):
        for result in alone_jitted_and_batched(method, f, np.asarray(x0, np.float32)):
            assert result.success
            assert result.x.dtype == result.fun.dtype == np.float32
            assert (result.n_iter == 0) == (tolerance == 0)
            np.testing.assert_allclose(result.x, answer, atol=tolerance, rtol=0)


@core_methods
def test_gtol_is_reached_after_the_decrease_falls_below_rounding(method):
    for result in alone_jitted_and_batched(method, lost_in_rounding, np.ones(100), gtol=1e-10):
        assert result.status == Status.CONVERGED_GTOL
        assert np.abs(jax.grad(lost_in_rounding)(result.x)).max() <= 1e-10


@core_methods
def test_a_start_that_is_not_finite_ends_after_one_evaluation(method):
    for value in (np.nan, np.inf):
        for result in alone_jitted_and_batched(
            method, lambda x, v: x.sum() + v, START, args=(value,)
        ):
            assert (result.status, result.n_evals) == (Status.NONFINITE_START, 1)
            assert not result.success
            assert_close(result.x, START, 0)


@core_methods
@pytest.mark.parametrize(
    ("f", "most_evals"),
    [
        (lambda x: x[0] - 2 * x[1], 30),
        (lambda x: -jnp.sum(jnp.exp(x)), 100),
        (lambda x: (x[0] - 1) ** 2 - (x[1] + 1) ** 2, 100),
        (lambda x: -jnp.sum(jnp.log1p(x)), 300),
    ],
    ids=["plane", "overflow", "saddle", "logarithm"],
)
def test_a_function_with_no_lower_bound_is_reported_as_unbounded(method, f, most_evals):
    for result in alone_jitted_and_batched(method, f, np.zeros(2)):
        assert result.status == Status.UNBOUNDED
        assert np.isfinite(result.x).all()
        assert np.isfinite(result.fun)
        assert result.n_evals <= most_evals


@core_methods
def test_each_gradient_tolerance_is_honoured(method):
    for gtol in (1e-6, 1e-12):
        result = method.run(lambda x: (x - 0.1) ** 4, 1.0, gtol=gtol)
        assert gtol / 100 < abs(4 * (result.x - 0.1) ** 3) <= gtol


@core_methods
def test_every_evaluation_budget_is_kept(method):
    f = Recorder(rosenbrock)
    for budget in range(1, 31):
        f.points.clear()
        result = method.run(f, START, max_evals=budget)
        assert result.status == Status.MAX_EVALS
        assert result.n_evals == len(f.seen()) == budget
        assert_close((result.fun, result.grad), jax.value_and_grad(rosenbrock)(result.x), 1e-12)
        assert result.fun <= min(map(rosenbrock, f.seen())) + 1e-12


@core_methods
def test_the_state_keeps_its_dtypes_through_a_scan(method):
    solver = method.solver(lambda x: jnp.sum(x.astype(jnp.float64) ** 2))
    x0 = jnp.array([1, 2, 3], jnp.float32)
    (state, x), _ = jax.lax.scan(
        lambda carry, _: (solver.step(*carry), None), (solver.init(x0), x0), length=100
    )
    assert state.success
    assert (x.dtype, state.fun.dtype) == (jnp.float32, jnp.float64)
    assert_close(x, np.zeros(3), 1e-6)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@core_methods
def test_complex_parameters_reach_the_minimiser(method):
    c = np.array([1 + 2j, -3j])
    for result in alone_jitted_and_batched(
        method, lambda z: jnp.sum(jnp.abs(z - c) ** 2), np.zeros(2, complex)
    ):
        assert result.success
        assert_close(result.x, c, 1e-9)
