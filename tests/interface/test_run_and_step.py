"""The arguments of `run`, `init` and `step`, and the errors that their misuse raises."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn import Status
from tests.helpers import (
    START,
    Recorder,
    assert_close,
    core_methods,
    quadratic,
    random_quadratic,
    rosenbrock,
)


@pytest.mark.core
def test_mixed_pytrees_keep_their_structure_and_dtypes():
    def f(p):
        single = jnp.sum((p["single"] - 0.1) ** 2).astype(float)
        return (
            (p["scalar"] - 2) ** 2
            + single
            + jnp.sum(jnp.abs(p["z"][0] - 1j) ** 4 + p["z"][0].real ** 2)
        )

    x0 = {"scalar": 0.5, "single": np.ones((2, 2), np.float32), "z": [np.full(1, 2 + 1j), None]}
    result = jqn.lbfgs.run(f, x0, max_iter=4)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, jax.tree.map(jnp.asarray, x0))
    assert result.fun < f(x0) / 5
    assert_close((result.fun, result.grad), jax.value_and_grad(f)(result.x), 1e-6)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.hess_inv @ result.grad, result.x)


def test_a_supplied_gradient_is_used_as_given():
    def f(z):
        value, grad = jax.value_and_grad(lambda z: jnp.abs(z - (1 + 2j)) ** 2)(z)
        return (jax.lax.stop_gradient(value), z.imag), grad

    result = jqn.bfgs.run(f, 0j, value_and_grad=True, has_aux=True)
    assert_close((result.x, result.aux), (1 + 2j, 2.0), 1e-9)


def test_the_status_names_the_tolerance_that_was_met():
    for name, status in [("xtol", Status.CONVERGED_XTOL), ("ftol", Status.CONVERGED_FTOL)]:
        solve = jax.vmap(lambda tol, name=name: jqn.bfgs.run(rosenbrock, START, **{name: tol}))
        result = solve(np.array([1e-2, 1e-5]))
        assert (result.status == status.value).all()
        assert result.n_iter[0] < result.n_iter[1]
        assert name in result.message
    result = jqn.bfgs.run(rosenbrock, START, max_iter=0)
    assert (result.status, result.n_iter, result.n_evals) == (Status.MAX_ITER, 0, 1)


@pytest.mark.sampled("method")
@core_methods
def test_a_step_never_uses_stale_values(method):
    matrix, b = random_quadratic(0, 3)
    f = Recorder(quadratic)
    solver = method.solver(f)
    x = jnp.ones(3)
    state = solver.init(x, (matrix, b))
    for data in (b, b + 1):
        for _ in range(40):
            state, x = solver.step(state, x, (matrix, data))
        assert state.success
        assert_close(x, np.linalg.solve(matrix, data), 1e-9)
    chex.assert_trees_all_equal(solver.step(state, x, (matrix, b + 1)), (state, x))

    solver = method.solver(f := Recorder(rosenbrock))
    state, x = solver.step(solver.init(START), START)
    f.points.clear()
    state, x = solver.step(state, x + 5)
    assert_close(state.fun, rosenbrock(x), 1e-9)
    assert np.abs(f.seen()[0] - 5).max() < 2


@core_methods
def test_a_warm_start_keeps_curvature_and_uses_the_new_data(method):
    matrix, b = random_quadratic(0, 10, 1e3)
    cold = method.run(quadratic, np.zeros(10), (matrix, b), gtol=1e-8)
    warm = method.run(quadratic, cold.x, (matrix, -b), gtol=1e-8, warm_start=cold.state)
    assert_close(warm.x, np.linalg.solve(matrix, -b), 1e-7)
    assert int(warm.n_evals) < 0.8 * int(cold.n_evals)


def run(x0=START, f=rosenbrock, method=jqn.bfgs, **options):
    return lambda: method.run(f, x0, **options)


def state_of(method, x0, **options):
    return jax.eval_shape(method.solver(rosenbrock, **options).init, x0)


def warm(method, *arguments, **options):
    def call():
        shapes = state_of(method, *arguments, **options)
        state = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)
        jqn.lbfgs.run(rosenbrock, START, warm_start=state)

    return call


MISUSE = {
    "must return a scalar": run(f=lambda x: x),
    "got complex128": run(f=lambda x: x.sum().astype(complex)),
    "pass `has_aux=True`": run(f=lambda x: (x.sum(), 1)),
    r"must return \(value, aux\)": run(has_aux=True),
    "gradient must be shaped": run(f=lambda x: (x.sum(), x[0]), value_and_grad=True),
    r"`x0\['n'\]` is int64": run({"n": 1, "w": 1.0}),
    "`x0` is empty": run(np.zeros(0)),
    "Half precision": run(jnp.ones(2, jnp.bfloat16)),
    "`args` must be a tuple": run(args=np.ones(2)),
    "`c1` < `c2`": lambda: jqn.linesearch.more_thuente(c1=0.5, c2=0.5),
    "`max_iter` must be at least 0": run(max_iter=-1),
    "`max_evals` must be an integer": run(max_evals=2.5),
    "`gtol` must lie in": run(gtol=np.nan),
    "Unknown option `maxiter`. Did you mean `max_iter`": run(maxiter=3),
    "Unknown option `history`": run(history=3),
    "`history` must be at least 1": run(method=jqn.lbfgs, history=0),
    "`scaling` must be one of": run(scaling="yes"),
    "`phi` must lie in": run(method=jqn.broyden, phi=2),
    "`line_search` must have": run(line_search=jqn.linesearch.armijo),
    "positive definite": run(hess_inv0=np.array([[1.0, 2], [2, 1]])),
    "`hess_inv0` must be positive": run(hess_inv0=-1.0),
    "needs a dense method": run(method=jqn.lbfgs, hess_inv0="exact"),
    "`warm_start` was made for parameters of another shape": warm(jqn.lbfgs, np.ones(3)),
    "`warm_start` does not fit": warm(jqn.bfgs, START),
    "`history`, shapes": warm(jqn.lbfgs, START, history=9),
    "`jqn.lbfgs`, or lift the limit with `dense_limit=None`": run(np.zeros(10**6)),
    "`bounds` are crossed": run(method=jqn.lbfgsb, bounds=(1.0, np.array([2.0, 0.0]))),
    "crossed or NaN": run(method=jqn.lbfgsb, bounds=(np.nan, None)),
    r"`bounds\[1\]` must be a scalar": run(method=jqn.lbfgsb, bounds=(0, np.ones(3))),
    "use `jqn.scipy.minimize`": run(method=jqn.lbfgsb, bounds=[(0, 1), (0, 2)]),
    "write it with `jax.numpy`": run(f=lambda x: np.sin(x).sum()),
    "`if` may act": run(f=lambda x: x[0] if x[0] > 0 else x[1]),
    "`l1` must be finite": run(method=jqn.owlqn, l1=-1.0),
}


@pytest.mark.parametrize("message", MISUSE)
def test_misuse_names_its_cause(message):
    for call in (MISUSE[message], jax.jit(MISUSE[message])):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_the_dense_limit_can_be_lifted():
    state = state_of(jqn.bfgs, np.zeros(20_000), dense_limit=None)
    assert (20_000, 20_000) in [leaf.shape for leaf in jax.tree.leaves(state)]
