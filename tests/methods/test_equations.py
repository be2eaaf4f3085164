"""`jqn.root` and `jqn.fixed_point`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from jqn._xla.small_matrices import solve_pivoted
from tests.helpers import Recorder, assert_close, central_difference, count_compiles, lane

METHODS = ["newton", "hybrid", "broyden", "krylov"]
EVERY = [*METHODS, "anderson"]
DTYPES = [np.float64, np.float32]


def solver_of(name, F, **options):
    if name == "anderson":
        return jqn.fixed_point.solver(F and (lambda x, *args: x - F(x, *args) / 4), **options)
    return jqn.root.solver(F, method=name, **options)


def solved(name, F, x0, args=(), **options):
    if name == "anderson":
        return jqn.fixed_point.run(lambda x, *args: x - F(x, *args) / 4, x0, args, **options)
    return jqn.root.run(F, x0, args, method=name, **options)


def coupled(x, a=1.0):
    """Its Jacobian is not symmetric."""
    return jnp.stack([2 * x[0] + jnp.sin(x[1]) - a, 3 * x[1] - jnp.tanh(x[0]) ** 2 + a / 2])


ROOT = scipy.optimize.root(lambda x: np.array(coupled(x)), [0.0, 0.0], tol=1e-13).x


def pair(first, second=lambda x: x[1] - 1):
    return lambda x: jnp.stack([first(x), second(x)])


# Each has its start and its root.
SOLVABLE = {
    "usual": (coupled, [3, -2], ROOT),
    "at the root": (pair(lambda x: x[0] - 2), [2, 1], [2, 1]),
    "a tiny root": (
        pair(lambda x: x[0] * x[1] - 1e-14, lambda x: x[0] - x[1] - 1e-2),
        [1, 1],
        [1e-2, 1e-12],
    ),
    "a tiny equation": (
        pair(lambda x: 1e-14 * (x[0] ** 2 - 2), lambda x: x[0] + x[1] - 3),
        [1, 1],
        [2**0.5, 3 - 2**0.5],
    ),
    "odd units": (
        pair(lambda x: 1e9 * ((x[0] * 1e12) ** 2 - 4), lambda x: 1e-15 * x[1] + 1e6 * x[0] - 3e-6),
        [1e-12, 2e9],
        [2e-12, 1e9],
    ),
    "zero, with noise": (pair(lambda x: jnp.sin(x[0]) + jnp.cos(x[0]) - 1), [0.3, 2], [0, 1]),
    "a double root": (pair(lambda x: x[0] ** 2), [1.3, 3], [0, 1]),
}
ROOTLESS = {
    "a parabola": (pair(lambda x: x[0] ** 2 + 1), [1.3, 3]),
    "a tiny parabola": (pair(lambda x: 1e-14 * (x[0] ** 2 + 1)), [1.3, 3]),
    "a shifted parabola": (pair(lambda x: (x[0] - 1e4) ** 2 + 1), [1e4 + 5, 3]),
    "a decay": (pair(lambda x: jnp.exp(-x[0])), [1, 3]),
    "a bell": (pair(lambda x: jnp.exp(-(x[0] ** 2))), [0.01, 3]),
    "a hyperbola": (pair(lambda x: 1 / x[0]), [1, 3]),
    "a contradiction": (pair(lambda x: x.sum() - 1, lambda x: x.sum() - 1.001), [1, 3]),
    "underflow": (lambda x: jnp.exp(-x), [1e3, 1e3]),
}


def any_system(x, index):
    """All cases share one compiled program."""
    return jax.lax.switch(index, [case[0] for case in (SOLVABLE | ROOTLESS).values()], x)


@pytest.mark.sampled("dtype", one_in=2)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", METHODS)
def test_success_means_a_root_in_any_units(name, dtype):
    for index, (case, (_, x0, root)) in enumerate(SOLVABLE.items()):
        result = solved(name, any_system, np.array(x0, dtype), (np.int32(index),))
        assert result.x.dtype == dtype
        assert result.success or (name == "broyden" and case in ("odd units", "a tiny equation"))
        if result.success and not (name == "broyden" and result.x[0] < -1e-13):
            tolerance = 1e-9 if dtype == np.float64 else 1e-4
            errors = (result.x - np.array(root, dtype)) / np.where(root, root, 1).astype(dtype)
            assert np.abs(errors).max() < tolerance, case
    for index, (case, (_, x0)) in enumerate(ROOTLESS.items(), len(SOLVABLE)):
        result = solved(name, any_system, np.array(x0, dtype), (np.int32(index),))
        assert not result.success, case
        assert result.status == jqn.Status.NO_ROOT or case != "a parabola"


def bratu(u, strength):
    padded = jnp.pad(u, 1)
    return (padded[2:] - 2 * u + padded[:-2]) * (u.size + 1) ** 2 + strength * jnp.exp(u)


@pytest.mark.sampled("name", "dtype")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", METHODS)
def test_bratus_problem_has_a_root_only_before_its_fold(name, dtype):
    before, past = (solved(name, bratu, np.zeros(19, dtype), (dtype(v),)) for v in (3.0, 3.6))
    angle = scipy.optimize.brentq(lambda t: t - 6**0.5 * np.cosh(t / 4), 0, 4)
    assert before.success and not past.success
    assert_close(before.x.max(), 2 * np.log(np.cosh(angle / 4)), 0, 5e-3)


def test_full_steps_cross_a_rise_where_an_unknown_must_grow_by_orders_of_magnitude():
    constants, totals = np.array([3.2e6, 3.6e6, 107.0]), np.array([0.038, 0.04])

    def F(c):
        formed = constants * jnp.stack([c[0] * c[1], c[2] * c[1], c[2] * c[0]]) - c[2:]
        return [formed, np.array([[1.0, 0, 1, 1, 2], [0, 1, 1, 2, 1]]) @ c - totals]

    result = jqn.root.run(F, np.pad(totals, (0, 3)), bounds=(0, None))
    assert result.success and result.n_evals < 20  # Monotone steps take over 40.
    assert_close(F(result.x)[0] / result.x[2:], np.zeros(3), 1e-12)


def test_the_trust_region_takes_over_where_full_steps_cycle():
    """From 0, Newton's steps go to 1 and back for ever."""
    result = jqn.root.run(lambda x: x**3 - 2 * x + 2, 0.0)
    assert result.success
    assert_close(result.x, np.roots([1, 0, -2, 2]).real.min(), 1e-12)


@pytest.mark.parametrize("n", [1, 5, 20, 130])
def test_elimination_pivots_and_reports_a_singular_matrix(n):
    rng = np.random.default_rng(n)
    matrix, right = rng.normal(size=(n, n)), rng.normal(size=n)
    matrix[0, 0] *= n == 1
    solve = jax.jit(solve_pivoted)
    found, is_regular = solve(matrix, right)
    assert is_regular
    assert_close(found, np.linalg.solve(matrix, right), 1e-9)
    assert not solve(matrix * (np.arange(n) != n // 2), right)[1]


def test_a_large_system_forms_no_matrix_and_takes_a_preconditioner():
    n, waves = 3_000, np.arange(1, 3_001) * np.pi / 3_001

    def inverse_laplacian(v):
        def sine_transform(v):
            return jnp.fft.rfft(jnp.pad(v, (1, n + 1))).imag[1 : n + 1]

        spectrum = sine_transform(v) / (2 * np.cos(waves) - 2)
        return 2 * sine_transform(spectrum) / (n + 1) ** 3

    def height(strength):
        result = jqn.root.run(bratu, jnp.zeros(n), (strength,), preconditioner=inverse_laplacian)
        return result.x.max()

    def exact(strength):
        angle = scipy.optimize.brentq(lambda t: t - (2 * strength) ** 0.5 * np.cosh(t / 4), 0, 4)
        return 2 * np.log(np.cosh(angle / 4))

    compiled = jax.jit(jax.value_and_grad(height)).lower(3.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < n * n
    assert_close(compiled(3.0), (exact(3.0), central_difference(exact, 3.0)), 0, 1e-5)


@pytest.mark.parametrize("name", ["newton", "hybrid"])
def test_bounds_choose_the_root_and_nothing_is_evaluated_outside_them(name):
    F = Recorder(lambda x: [(x[0] + 1) * (x[0] - 3), jnp.sqrt(x[1]) - x[0] / 10])
    result = solved(name, F, np.array([1.2, 4.0]), bounds=(0, 10))
    assert result.success and F.seen().min() >= 0 and F.seen().max() <= 10
    assert_close(result.x, np.array([3, 0.09]), 1e-10)
    assert_close(solved(name, F, np.array([4.0, 0.0]), bounds=(0, 10)).x, result.x, 1e-10)
    assert solved(name, F, np.array([1.2, 4.0]), bounds=(0, 2)).status == jqn.Status.NO_ROOT


@pytest.mark.parametrize("name", ["newton", "anderson"])
def test_pytrees_and_complex_unknowns(name):
    def g(p):
        return {"u": p["v"][::-1] / 2 + 1, "v": jnp.cos(p["u"]) / 2, "z": (p["z"] ** 2 + 1j) / 4}

    x0 = {"u": np.zeros(2), "v": np.array([1.0, 2.0]), "z": 0j}
    if name == "newton":
        result = jqn.root.run(lambda p: jax.tree.map(jnp.subtract, g(p), p), x0)
    else:
        result = jqn.fixed_point.run(g, x0)
    assert result.success and "CONVERGED" in str(result)
    assert_close((g(result.x), result.x["z"]), (result.x, 2 - (4 - 1j) ** 0.5), 1e-12)
    assert_close(result.residual, jax.tree.map(np.zeros_like, x0), 1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
def test_value_iteration_takes_few_evaluations_and_gives_the_policys_values(dtype):
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.full(60, 0.05), (3, 60)).astype(dtype)
    rewards = rng.random((3, 60)).astype(dtype)
    result = jqn.fixed_point.run(lambda v: (rewards + 0.995 * chances @ v).max(0), rewards[0] * 0)
    policy = np.argmax(rewards + 0.995 * chances @ np.asarray(result.x), axis=0), np.arange(60)
    expected = np.linalg.solve(np.eye(60) - (0.995 * chances)[policy], rewards[policy])
    assert result.success and result.n_evals < 300
    assert_close(result.x, expected, 0, 1e-9 if dtype == np.float64 else 1e-3)


def test_anderson_converges_wherever_plain_iteration_contracts():
    rng = np.random.default_rng(0)

    def g(x, matrix, offsets, frequency):
        return 0.98 * matrix @ (jnp.abs(jnp.sin(frequency * x)) / frequency) + offsets

    for _ in range(30):
        matrix = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        args = matrix, 10 * rng.normal(size=6), 10 ** rng.uniform(-2, 1)
        result = jqn.fixed_point.run(g, 100 * rng.normal(size=6), args)
        assert result.success
        assert_close(g(result.x, *args), result.x, 1e-9)
    assert not jqn.fixed_point.run(lambda x: x + 1, np.zeros(6)).success


def test_a_map_that_leaves_its_result_alone_from_one_side():
    """The shortest distances along a chain."""

    def g(d):
        return jnp.minimum(d, jnp.append(0.0, d[:-1] + 1))

    result = jqn.fixed_point.run(g, np.full(6, 6.5), history=1)
    assert result.success
    assert_close(g(result.x), result.x, 1e-12)


def test_without_jit_the_function_sees_values():
    with jax.disable_jit():
        assert_close(jqn.fixed_point.run(lambda x: jnp.asarray(float(x) / 2 + 1), 0.0).x, 2, 1e-12)


def test_a_fixed_entry_replaces_its_equation():
    result = jqn.fixed_point.run(lambda x: x[::-1] / 2 + 1, np.array([5.0, 0]), fixed=[True, False])
    assert result.success
    assert_close(result.x, np.array([5, 3.5]), 1e-12)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", EVERY)
def test_steps_files_traces_and_ask_and_tell_agree_with_run(name, tmp_path):
    x0, solver = np.array([3.0, -2.0]), solver_of(name, coupled)
    whole = solved(name, coupled, x0, trace="full")
    assert_close(
        whole.trace.fun[0], np.linalg.norm(coupled(x0)) / (4 if name == "anderson" else 1), 1e-12
    )
    state, x = solver.step(solver.init(x0), x0)
    jqn.save(tmp_path / "state.npz", state)
    state = jqn.load(tmp_path / "state.npz", like=solver.init(x0))
    while not state.done:
        state, x = solver.step(state, x)
    assert state.success
    assert_close((x, whole.x), (ROOT, ROOT), 1e-11)
    short = solved(name, coupled, x0, max_evals=2)
    assert short.status == jqn.Status.MAX_EVALS and short.n_evals == 2

    solver = solver_of(name, None)
    if name == "krylov":
        with pytest.raises(ValueError, match="products"):
            solver.start(x0)
        return
    solve = solver.start(x0)
    while not solve.done:
        value = coupled(x := solver.ask(solve))
        told = (value, jax.jacfwd(coupled)(x)) if name == "newton" else (value,)
        solve = solver.tell(solve, *((x - value / 4,) if name == "anderson" else told))
    assert_close(solver.result(solve).x, ROOT, 1e-11)


@pytest.mark.core
@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", EVERY)
def test_batches_and_implicit_derivatives_of_both_modes_and_orders(name):
    def exact(a):
        return scipy.optimize.fsolve(lambda x: np.array(coupled(x, a)), ROOT, xtol=1e-12)[0]

    def first(a):
        lanes = 2 if name in ("hybrid", "anderson") else "auto"
        return solved(name, coupled, jnp.zeros(2), (a,), lanes=lanes).x[0]

    values = np.array([1.0, -2.0, 0.3])
    found = jax.jit(jax.vmap(lambda a: jax.jvp(jax.value_and_grad(first), (a,), (1.0,))))(values)
    for i, a in enumerate(values):
        slope = central_difference(exact, a)
        curvature = (exact(a + 1e-3) - 2 * exact(a) + exact(a - 1e-3)) / 1e-6
        assert_close(lane(found, i), ((exact(a), slope), (slope, curvature)), 1e-5)


def test_there_is_no_derivative_without_a_regular_root():
    def total(a):
        return jqn.root.run(lambda x: x**2 - a, jnp.ones(1)).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(total)))(np.array([4.0, -1.0]))
    assert_close(slopes, np.array([0.25, np.nan]), 1e-12)


@pytest.mark.sampled("kind")
@pytest.mark.parametrize("kind", ["large", "reverse only", "unrolled"])
def test_the_gradient_through_a_layer(kind):
    n = 300 if kind == "large" else 3
    weights = np.random.default_rng(0).normal(size=(n, n)) / (3 * n**0.5)
    squashed = jax.custom_vjp(jnp.tanh) if kind == "reverse only" else jnp.tanh
    if kind == "reverse only":
        squashed.defvjp(lambda v: (jnp.tanh(v), v), lambda v, t: (t / jnp.cosh(v) ** 2,))
    options = {"derivative": "unrolled", "max_iter": 40} if kind == "unrolled" else {}

    def solve(x):
        return jqn.fixed_point.run(lambda z: squashed(weights @ z + x), 0 * x, **options).x

    x = np.linspace(-1, 2, n)
    z, gradient = solve(x), jax.jit(jax.grad(lambda x: solve(x).sum()))(x)
    slopes = 1 - np.asarray(z) ** 2
    expected = slopes * np.linalg.solve((np.eye(n) - slopes[:, None] * weights).T, np.ones(n))
    assert_close(gradient, expected, 1e-6)


def test_an_edited_system_compiles_only_itself_and_tolerances_stop_sooner():
    usual = solved("hybrid", coupled, np.zeros(2))
    with count_compiles() as compiles:
        assert solved("hybrid", lambda x: jnp.sinh(coupled(x)), np.zeros(2)).success
    assert len(compiles) == 1
    loose = solved("hybrid", coupled, np.zeros(2), gtol=1e-3)
    assert loose.status == jqn.Status.CONVERGED_GTOL and loose.n_evals < usual.n_evals
    assert np.abs(loose.residual).max() <= 1e-3


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jqn.root.run(lambda x: x[:1], np.ones(2)), ValueError, "jqn.least_squares"),
        (lambda: jqn.fixed_point.run(jnp.sum, np.ones(2)), ValueError, "as many entries"),
        (lambda: jqn.root.run(jnp.sin, 1.0, method="lm"), ValueError, "'hybrid'"),
        (lambda: jqn.root.run(jnp.sin, 1.0, (), (0, 1), "krylov"), ValueError, "`bounds` needs"),
        (lambda: jqn.root.run(jnp.sin, 1.0, fixed=True), TypeError, "more equations"),
        (lambda: jqn.root.run(jnp.sin, np.ones(20_000), (), (0, 1)), ValueError, "limit"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
