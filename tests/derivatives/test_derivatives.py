"""Implicit and unrolled derivatives of a solve match formulas and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jqn
from tests.helpers import (
    START,
    assert_close,
    central_difference,
    convex_quartic,
    core_methods,
    over,
    random_quadratic,
    rosenbrock,
)

RNG = np.random.default_rng(0)
ROWS, TARGETS = RNG.normal(size=(12, 4)), RNG.normal(size=12)
MATRIX, B = random_quadratic(0, 3)
both_solvers = pytest.mark.parametrize("linear_solver", ["direct", "cg"])


@pytest.mark.sampled("method")
@core_methods
@pytest.mark.core
def test_a_closed_over_value_is_differentiated_in_both_modes(method):
    def solve(theta):
        return method.run(lambda x: x @ x - x @ theta, np.ones(2)).x

    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_close(jacobian(solve)(START), np.eye(2) / 2, 1e-12)


@pytest.mark.sampled("linear_solver")
@both_solvers
def test_three_orders_of_derivatives_match_the_formulas_of_ridge_regression(linear_solver):
    def ridge(w, t):
        return (jnp.sum((ROWS @ w - TARGETS) ** 2) + t * w @ w) / 2, {"square": w @ w, "rows": 12}

    def solve(t):
        result = jqn.lbfgs.run(ridge, np.zeros(4), (t,), has_aux=True, linear_solver=linear_solver)
        return result.x, result.fun, result.aux["square"]

    inverse = np.linalg.inv(ROWS.T @ ROWS + 0.7 * np.eye(4))
    w = inverse @ ROWS.T @ TARGETS
    w1, w2, w3 = (c * np.linalg.matrix_power(inverse, k) @ w for k, c in [(1, -1), (2, 2), (3, -6)])
    orders = jax.jacrev(solve), jax.hessian(solve), jax.jacrev(jax.jacrev(jax.jacfwd(solve)))
    first, second, third = jax.jit(lambda t: [order(t) for order in orders])(0.7)
    assert_close(first, (w1, w @ w / 2, 2 * w @ w1), 1e-8)
    assert_close(second, (w2, w @ w1, 2 * (w1 @ w1 + w @ w2)), 1e-8)
    assert_close(third[:2], (w3, w1 @ w1 + w @ w2), 1e-8)


def test_derivatives_hold_for_complex_values_and_args_of_every_kind():
    def f(z, c, power, key, name, activation):
        noise = jax.random.uniform(key) * len(name)
        return jnp.sum(activation(jnp.abs(z - c * c) ** 2) + noise * jnp.abs(z) ** power)

    @jax.jit
    def solve(c):
        result = jqn.bfgs.run(f, np.ones(1, complex), (c, 2, jax.random.key(0), "ab", jnp.expm1))
        return result.x, result.fun

    check_grads(solve, (np.array([0.5 + 0.7j]),), order=1)


def test_derivatives_hold_under_scan_checkpoint_and_vmap():
    def layer(b, _):
        return jax.vmap(lambda b: jqn.bfgs.run(convex_quartic, np.zeros(3), (MATRIX, b)).x)(
            b
        ) + b, None

    @jax.jit
    def loss(b):
        return jnp.sum(jax.lax.scan(jax.checkpoint(layer), b, length=2)[0] ** 2)

    bs = np.stack([B, -2 * B])
    assert_close(jax.grad(loss)(bs), central_difference(loss, bs), 1e-7)


def test_a_solve_inside_the_objective_of_another_is_differentiated():
    def inner(t):
        return jqn.bfgs.run(lambda x: jnp.exp(x) - t * x, 0.0).x

    def outer(c):
        return jqn.bfgs.run(lambda t: (inner(t) - c) ** 2, 1.0).x

    assert_close(jax.value_and_grad(outer)(0.5), (np.exp(0.5), np.exp(0.5)), 1e-7)


@jax.custom_vjp
def opaque_exp(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


opaque_exp.defvjp(
    lambda x: (opaque_exp(x), x),
    lambda x, g: (
        g
        * jax.pure_callback(
            np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        ),
    ),
)


@pytest.mark.sampled("linear_solver")
@both_solvers
def test_an_objective_with_only_a_gradient_gives_first_derivatives_only(linear_solver):
    def solve(t):
        result = jqn.bfgs.run(
            lambda x: jnp.sum(opaque_exp(t * x) - 2 * x), np.zeros(2), linear_solver=linear_solver
        )
        return result.x, result.fun

    t = np.array([1.0, 1.5])
    x = np.log(2 / t) / t
    for jacobian in (jax.jacrev, jax.jacfwd):
        assert_close(jacobian(solve)(t), (np.diag(-1 / t**2 - x / t), 2 * x / t), 1e-7)
    with pytest.raises(TypeError, match="custom_jvp"):
        jax.hessian(solve)(t)


def test_a_large_derivative_forms_no_matrix():
    def loss(t):
        return jqn.lbfgs.run(lambda x: jnp.sum(jnp.exp(x) - t * x), np.zeros(t.size)).x.sum()

    t = np.linspace(1, 30, 20_000)
    compiled = jax.jit(jax.grad(loss)).lower(t).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * t.nbytes
    assert_close(compiled(t), 1 / t, 1e-7)


def test_a_linear_solver_of_the_users_own_is_checked():
    def derivative(solver):
        return jax.grad(lambda a: jqn.bfgs.run(rosenbrock, START, (a,), linear_solver=solver).x[1])(
            1.0
        )

    assert_close(
        derivative(lambda matvec, b: jax.scipy.sparse.linalg.cg(matvec, b, tol=1e-12)[0]), 2.0, 1e-7
    )
    assert np.isnan(derivative(lambda matvec, b: b))


@both_solvers
def test_redundant_parameters_have_derivatives_only_where_determined(linear_solver):
    def solve(t):
        x = jqn.bfgs.run(
            lambda x: (x[0] + 2 * x[1] - t**2) ** 2, START, linear_solver=linear_solver
        ).x
        return x[0] + 2 * x[1], x[0]

    determined, arbitrary = jax.jacrev(solve)(3.0)
    assert_close(determined, 6.0, 1e-7)
    assert np.isnan(arbitrary)


@pytest.mark.sampled("linear_solver")
@both_solvers
@pytest.mark.core
def test_a_failed_lane_spoils_only_what_uses_it(linear_solver):
    def loss(shared, data, budgets, masked):
        def solve(c, budget):
            def f(x):
                return jnp.cosh(x - shared**2 * c)

            return jqn.bfgs.run(f, 9.0, max_iter=budget, linear_solver=linear_solver)

        result = jax.vmap(solve)(data, budgets)
        return jnp.sum(jnp.where(result.success | ~masked, result.x + result.fun, 0))

    data, budgets = np.array([np.nan, 1, 2, 4]), np.array([99, 99, 1, 99])
    derivatives = jax.jit(
        lambda *a: (jax.grad(loss)(*a), jax.jacfwd(loss)(*a), jax.grad(jax.grad(loss))(*a))
    )
    assert_close(derivatives(0.5, data, budgets, np.True_), (5.0, 5.0, 10.0), 1e-7)
    assert np.isnan(derivatives(0.5, np.nan_to_num(data), budgets, np.False_)).all()
    assert derivatives(0.5, data + np.nan, budgets, np.True_)[0] == 0


@pytest.mark.sampled("method")
@over("bfgs", "sr1", "lbfgsb")
def test_unrolled_derivatives_of_an_unfinished_solve_match_differences(method):
    own = {jqn.lbfgsb: {"bounds": (-0.1, 3.0)}}.get(method, {})

    @jax.jit
    def solve(p):
        options = {"derivative": "unrolled", "max_iter": 5, "max_evals": 16}
        return method.run(convex_quartic, p[:3], (MATRIX, p[3:]), **options, **own).x @ B

    p = np.concatenate([[2.0, 1.3, 0.6], 3 * B])
    assert_close(jax.grad(solve)(p), central_difference(solve, p, 1e-6), 1e-6, 1e-5)


@pytest.mark.thorough
def test_unrolled_derivatives_survive_convergence_and_undefined_trials():
    def solve(t):
        def f(r):
            return jnp.sum(t * r - jnp.sqrt(r) * t**2)

        return jqn.bfgs.run(f, np.array([1.0, 0.9]), derivative="unrolled", max_iter=60).x.sum()

    t = np.array([0.3, 0.8])
    assert_close(jax.vmap(jax.grad(solve))(t), t, 1e-6)
    assert_close(jax.jvp(solve, (0.3,), (1.0,))[1], 0.3, 1e-6)


@pytest.mark.thorough
def test_reverse_mode_works_through_a_scan_of_steps():
    @jax.jit
    def solve(b, length=25):
        solver = jqn.lbfgs.solver(lambda x: convex_quartic(x, MATRIX, b))

        def step(carry, _):
            state, x = solver.step(*carry)
            return (state, x), x @ B

        return jax.lax.scan(step, (solver.init(B), B), length=length)[1][np.array([4, -1])].sum()

    assert_close(jax.grad(solve)(B), central_difference(solve, B), 1e-6)


@pytest.mark.thorough
def test_unrolled_memory_grows_more_slowly_than_the_iterations():
    def working_bytes(max_evals):
        def loss(x0):
            return jqn.bfgs.run(rosenbrock, x0, derivative="unrolled", max_evals=max_evals).fun

        compiled = jax.jit(jax.grad(loss)).lower(np.zeros(30)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(1024) < 6 * working_bytes(16)


def looping_root(a):
    """The square root by Newton's iteration, which reverse mode cannot follow."""
    return jax.lax.while_loop(lambda r: abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a + 1)


@pytest.mark.core
def test_an_objective_with_a_while_loop_is_solved_in_forward_mode():
    def solve(t, **options):
        def f(x):
            return x[0] - t * looping_root(x[0] * t) + (x[1] - x[0]) ** 2, {"passes": 3, "x": x[1]}

        result = jqn.bfgs.run(f, np.ones(2), has_aux=True, **options)
        return result.aux["x"]  # t³/4

    with pytest.raises(ValueError, match='autodiff="forward"'):
        solve(2.0)
    assert_close(solve(2.0, autodiff="forward"), 2.0, 1e-8)
    assert_close(jax.grad(solve)(2.0, autodiff="forward"), 3.0, 1e-7)


def test_differences_respect_the_scale_of_each_parameter():
    def solve(t):
        def f(x):
            a, b, c = x * np.array([1, 1e5, 1])
            return opaque_exp(a) - 3 * a + opaque_exp(b) - t * b + opaque_exp(c) - c

        return 1e5 * jqn.bfgs.run(f, np.array([1, 1e-5, 0])).x[1]

    assert_close((jax.grad(solve)(2.0), jax.jacfwd(solve)(2.0)), (0.5, 0.5), 1e-7)
