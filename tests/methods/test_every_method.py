"""Every method gives the same answer by `run`, by `step` and in a batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from tests.helpers import (
    NAMES,
    Recorder,
    assert_close,
    convex_quartic,
    lane,
    over,
    random_quadratic,
)

every_method = over(*NAMES)
MATRIX, B = random_quadratic(0, 3)
X0 = np.array([2.0, -1.0, 0.5])


def minimiser(b):
    return scipy.optimize.root(lambda x: MATRIX @ x - b + x**3, np.zeros(3), tol=1e-14).x


def f(x, b):
    return convex_quartic(x, MATRIX, b)


@pytest.mark.sampled("method")
@every_method
def test_run_and_steps_take_the_same_path_and_repeat_nothing(method):
    recorded = Recorder(lambda x: (f(x, B), {"twice": 2 * x}))
    result = method.run(recorded, X0, has_aux=True, trace="full")
    points = recorded.seen()
    assert result.success
    assert_close(result.x, minimiser(B), 1e-7)
    assert_close((result.fun, result.grad), jax.value_and_grad(f)(result.x, B), 1e-12)
    assert_close(result.aux, {"twice": 2 * result.x}, 0)
    assert result.n_evals == len(np.unique(points, axis=0))
    assert result.n_evals == len(points) or method is jqn.newton  # Its Hessian runs f again.

    solver = method.solver(recorded, has_aux=True)
    state, x = solver.init(X0), jnp.asarray(X0)
    for expected in np.asarray(result.trace.x)[1 : result.n_iter + 2]:
        state, x = solver.step(state, x)
        assert_close(x, expected, 1e-9)
    for _ in range(5):
        state, x = solver.step(state, x)
    assert state.success
    chex.assert_trees_all_equal(solver.step(state, x), (state, x))


@pytest.mark.sampled("method")
@every_method
def test_a_batch_has_the_right_minimisers_and_derivatives(method):
    def solve(b):
        result = method.run(f, X0, (b,), gtol=1e-9)
        return (result.x, result.fun), result

    bs = np.random.default_rng(1).normal(size=(5, 3))
    (dx, d_fun), result = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(bs)
    assert result.success.all()
    for i, b in enumerate(bs):
        x = minimiser(b)
        assert_close(lane((result.x, d_fun), i), (x, -x), 1e-7)
        assert_close(dx[i], np.linalg.inv(MATRIX + np.diag(3 * x**2)), 1e-7)


@pytest.mark.sampled("method")
@every_method
def test_a_float32_pytree_stops_at_max_iter_and_resumes_from_its_state(method):
    def g(p, b):
        return convex_quartic(jnp.append(p["w"], p["c"]), MATRIX.astype(np.float32), b)

    def solve(x0, b, max_iter):
        cold = method.run(g, x0, (b,), max_iter=max_iter)
        return cold, method.run(g, cold.x, (b,), warm_start=cold.state, max_iter=max_iter * 100)

    x0 = {"w": np.ones((2, 1), np.float32), "c": np.float32(0)}
    cold, warm = jax.jit(solve)(x0, B.astype(np.float32), 2)
    assert (cold.status, cold.n_iter) == (jqn.Status.MAX_ITER, 2)
    assert warm.success
    chex.assert_trees_all_equal_shapes_and_dtypes(warm.x, warm.grad, x0)
    assert_close(np.append(warm.x["w"], warm.x["c"]), minimiser(B), 1e-3)


@pytest.mark.parametrize("name", ["bfgs", "lbfgsb"])
def test_tracing_leaks_nothing(name):
    def loss(b):
        return getattr(jqn, name).run(lambda x: f(x, b), X0).x.sum()

    with jax.checking_leaks():
        assert jax.eval_shape(jax.vmap(jax.grad(loss)), np.ones((2, 3))).shape == (2, 3)
