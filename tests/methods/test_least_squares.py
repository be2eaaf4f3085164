"""`jqn.least_squares` solves hard fits and agrees with SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from jqn import Status
from jqn._methods.least_squares.model import secant_update
from jqn._methods.least_squares.subproblem import Linear, step_in_ball
from jqn._xla.control import FAST
from jqn._xla.orthogonal import triangular_factor
from tests.helpers import Recorder, assert_close, central_difference

run = jqn.least_squares.run
T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=25)
Y[[4, 17]] += 1.5
P0 = np.ones(3)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def reference(y=Y, **options):
    return scipy.optimize.least_squares(decay, P0, args=(y, np), **TIGHT, **options)


YEARS, TEN, EIGHT = np.arange(1990.0, 2025), np.arange(1.0, 11), np.linspace(0, 0.9, 8)
TREND = 350 + 2 * (YEARS - 1990) + np.sin(YEARS)
SINE_ON_LINE = (np.sum(np.sin(EIGHT) ** 2) - (EIGHT @ np.sin(EIGHT)) ** 2 / (EIGHT @ EIGHT)) / 2
# Each case has the residuals, the start, and the least value or the expected status. The residuals
# take the parameters `a` and `b`, and a function `c` that casts data to the working dtype.
CASES = {
    "valley": (lambda a, b, c: [10 * (b - a**2), 1 - a], (-1.2, 1), 0),
    "saddle": (lambda a, b, c: [a * b - 3], (0, 0), 0),
    "saddle of full rank": (lambda a, b, c: [a * b + 3, 0.1 * a, 0.1 * b], (1, 1), 0.02995),
    "symmetric start": (lambda a, b, c: [a + b - 2, (a - b) ** 2 - 4], (3, 3), 0),
    "ill-conditioned": (
        lambda a, b, c: [a + b * c(YEARS) - c(TREND)],
        (0, 0),
        np.polyfit(YEARS, TREND, 1, full=True)[1][0] / 2,
    ),
    "scales far apart": (
        lambda a, b, c: [b * jnp.exp(-5e15 * a * c(EIGHT)) - c(2400 * np.exp(-2 * EIGHT)), 1.0],
        (6e-16, 2000),
        0.5,
    ),
    "large residuals": (
        lambda a, b, c: [2 + 2 * c(TEN) - jnp.exp(a * c(TEN)) - jnp.exp(b * c(TEN))],
        (0.3, 0.4),
        124.362182355 / 2,
    ),
    "only the sum matters": (
        lambda a, b, c: [(a + b) * c(EIGHT) - c(np.sin(EIGHT))],
        (1, 0),
        SINE_ON_LINE,
    ),
    "unused": (lambda a, b, c: [a * c(EIGHT) - c(np.sin(EIGHT))], (1, 2), SINE_ON_LINE),
    "NaN at a trial": (lambda a, b, c: [jnp.log(a) + 5, b - 1], (3, 0), 0),
    "no minimiser": (lambda a, b, c: [1 + jnp.exp(-a), b - 1], (0, 0), Status.LEVELLED_OFF),
    "kink": (lambda a, b, c: [1 + abs(a - 0.3) + 0.2 * a, b - a], (1, 0.5), 1.06**2 / 2),
    "NaN at the start": (lambda a, b, c: [jnp.log(a), b], (-1, 1), Status.NONFINITE_START),
}


@functools.cache
def solved(dtype):
    def padded(residuals, x):
        parts = residuals(*x, lambda data: data.astype(dtype))
        values = jnp.concatenate([jnp.ravel(jnp.asarray(part, dtype)) for part in parts])
        return jnp.pad(values, (0, 40 - values.size))

    branches = [functools.partial(padded, case[0]) for case in CASES.values()]
    solve = jax.jit(lambda i, x0: run(lambda x: jax.lax.switch(i, branches, x), x0))
    return {name: solve(i, np.array(c[1], dtype)) for i, (name, c) in enumerate(CASES.items())}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_hard_cases_end_with_the_least_value_or_the_right_status(name, dtype):
    result, expected = solved(dtype)[name], CASES[name][2]
    assert result.x.dtype == result.fun.dtype == dtype
    if isinstance(expected, Status):
        assert result.status == expected.value
    else:
        assert result.success and result.n_evals < (200 if name == "kink" else 50)
        assert_close(result.fun, expected, 1e-10, 1e-9 if dtype is np.float64 else 1e-4)


@pytest.mark.parametrize(("n", "rank"), [(5, 5), (5, 3), (70, 60)])
def test_a_step_in_the_ball_solves_the_damped_equations(n, rank):
    rng = np.random.default_rng(n + rank)
    matrix, right = rng.normal(size=(90, rank)) @ rng.normal(size=(rank, n)), rng.normal(size=90)
    matrix /= np.linalg.norm(matrix, axis=0)
    step = jax.jit(lambda radius: step_in_ball(Linear.of(matrix.T, right), radius, True, FAST))
    shortest = -np.linalg.lstsq(matrix, right, rcond=1e-10)[0]
    assert_close(step(1e6), shortest, 1e-2 * (rank < n) + 1e-9)
    assert_close(matrix @ step(1e6), matrix @ shortest, 1e-9)
    radius = np.linalg.norm(shortest) / 5
    z = np.asarray(step(radius))
    gradient = matrix.T @ (matrix @ z + right)
    assert radius <= np.linalg.norm(z) <= 1.1 * radius
    assert_close(gradient / np.linalg.norm(gradient), -z / np.linalg.norm(z), 1e-9)


def test_float32_factors_keep_what_the_normal_equations_lose():
    matrix = np.vander(np.linspace(1, 2, 30), 5)
    ours = jax.jit(triangular_factor)(matrix.T.astype(np.float32))
    assert np.linalg.cond(matrix) ** 2 > 1e8
    assert_close(np.diag(ours), np.abs(np.diag(np.linalg.qr(matrix, "r"))), 0, 1e-2)


def test_the_secant_update_is_symmetric_and_meets_its_equation():
    s, y, target, *rows = np.random.default_rng(0).normal(size=(7, 4))
    new = secant_update(np.add(rows, np.transpose(rows)), s, y * np.sign(s @ y), target)
    assert_close((new, new @ s), (new.T, target), 1e-12)


@pytest.mark.sampled("loss")
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    theirs, ours = reference(loss=loss, f_scale=0.1), run(decay, P0, (Y,), loss=loss, f_scale=0.1)
    assert ours.success
    assert_close((ours.x, ours.fun), (theirs.x, theirs.cost), 1e-6)


def test_bounded_linear_problems_are_solved_in_any_units():
    def solve(matrix, right, lower, upper):
        return run(lambda x: matrix @ x - right, jnp.zeros(6), bounds=(lower, upper))

    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-6, 6, (40, 6))
    matrices, rights = rng.normal(size=(40, 9, 6)), rng.normal(size=(40, 9))
    lower, upper = rng.choice([-np.inf, -0.2, 0, 0.1], (40, 6)), rng.uniform(0.11, 0.6, (40, 6))
    scaled = matrices / units[:, None], rights, lower * units, upper * units
    result = jax.jit(jax.vmap(solve))(*scaled)
    assert result.success.all()
    for x, *problem in zip(result.x / units, matrices, rights, lower, upper, strict=True):
        assert_close(x, scipy.optimize.lsq_linear(*problem[:2], problem[2:], "bvls").x, 1e-7)


def test_a_solve_stays_in_its_bounds_and_a_fixed_variable_may_be_infinitely_steep():
    recorded = Recorder(lambda p: decay(p, Y) + jnp.sqrt(p[3]))
    bounds = np.array([0, 0, 0.7, 0]), np.array([5, 1.2, 5, 0])
    result, points = run(recorded, np.ones(4), bounds=bounds), recorded.seen()
    assert result.success and result.n_evals == len(np.unique(points, axis=0))
    assert ((bounds[0] <= points) & (points <= bounds[1])).all()
    assert_close(result.x[:3], reference(bounds=[side[:3] for side in bounds]).x, 1e-6)


def test_a_fit_takes_pytrees_complex_values_and_aux():
    data = (1.5 - 2j) * np.exp(0.8j * T)

    def residuals(p):
        wave = p["amplitude"] * jnp.exp(jax.lax.complex(0 * T, p["rate"] * T))
        return {"wave": wave - data, "prior": (p["rate"] - 0.8,)}, 2 * p["rate"]

    result = run(residuals, {"amplitude": 1 + 0j, "rate": 1.0}, has_aux=True)
    assert result.success
    assert_close((result.x, result.aux), ({"amplitude": 1.5 - 2j, "rate": 0.8}, 1.6), 1e-9)


@jax.custom_vjp
def reverse_exp(v):
    return jnp.exp(v)


reverse_exp.defvjp(lambda v: (jnp.exp(v),) * 2, lambda e, cotangent: (e * cotangent,))


def looped_exp(v):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), (0, jnp.exp(v / 4))
    )[1]


@pytest.mark.parametrize(("exp", "rows"), [(reverse_exp, 3), (looped_exp, 1)])
def test_the_jacobian_takes_the_mode_that_the_function_has(exp, rows):
    weights = np.array([[1.0, 2], [1, -1], [0.5, 1]])[:rows]
    result = run(lambda x: exp(weights @ x) - np.exp(weights.sum(1)), np.array([0.5, 0.1]))
    assert result.success
    assert_close(weights @ result.x, weights.sum(1), 1e-9)


@pytest.mark.core
def test_a_batch_has_exact_derivatives_where_residuals_are_large():
    def solve(y):
        result = run(decay, P0, (y,))
        return (result.x, result.fun), result.x

    ys = np.stack([Y, Y + np.sin(3 * T) / 5])
    (dx, d_fun), x = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(ys)
    for i, y in enumerate(ys):
        along = central_difference(lambda t, y=y: reference(y + t * np.cos(T)).x, 0.0, 1e-3)
        assert_close((x[i], dx[i] @ np.cos(T)), (reference(y).x, along), 2e-4)
        assert_close(d_fun[i], -reference(y).fun, 1e-7)
    plain = -np.linalg.pinv(reference().jac) @ np.cos(T)
    assert np.abs(plain + dx[0] @ np.cos(T)).max() > 1e-2  # Gauss-Newton's answer would not do.
    program = jax.jit(jax.vmap(lambda y: solve(y)[1])).lower(ys).as_text()
    assert "xla_cpu_small_call" in program


def test_derivatives_in_a_bound_and_in_f_scale_match_differences():
    def bounds(v):
        return np.zeros(3), v[0] * np.array([9.0, 1, 9])

    def ours(v):
        return run(decay, P0, (Y,), bounds(v), "soft_l1", v[1]).x

    at = np.array([1.05, 0.2])
    theirs = central_difference(
        lambda v: reference(bounds=bounds(v), loss="soft_l1", f_scale=v[1]).x, at, 1e-3
    )
    assert_close(jax.jit(jax.jacfwd(ours))(at), theirs, 1e-4)


def test_steps_and_tells_follow_run_and_can_be_saved(tmp_path):
    result = run(decay, P0, (Y,), trace="full")
    solver, path = jqn.least_squares.solver(lambda p: decay(p, Y)), tmp_path / "state.npz"
    state, x = solver.init(P0), P0
    for expected in np.asarray(result.trace.x)[1 : result.n_iter + 1]:
        jqn.save(path, state)
        state, x = solver.step(jqn.load(path, state), x)
        assert_close(x, expected, 1e-9)
    assert_close(
        result.hess_inv.todense(), np.linalg.inv(reference().jac.T @ reference().jac), 1e-5
    )

    solver, linearise = jqn.least_squares.solver(None), jax.jit(jax.jacfwd(decay))
    solve = solver.start(P0)
    while not solve.done:
        x = solver.ask(solve)
        solve = solver.tell(solve, decay(x, Y, np), linearise(x, Y))
    assert solver.result(solve).success
    assert_close(solver.result(solve).x, result.x, 1e-8)


@pytest.mark.parametrize(
    ("residuals", "x0", "options", "message"),
    [
        (lambda x: x, np.zeros(20_000), {"sparsity": "dense"}, 'sparsity="auto"'),
        (lambda x: jnp.tile(x, 10**5), np.zeros(100), {}, "10,000,000 residuals"),
        (lambda x: None, P0, {}, "returned nothing"),
        (lambda x: "text", P0, {}, "`residuals` must return"),
        (lambda x: x, P0, {"loss": "l2"}, "`loss` must be one of"),
        (lambda x: x, P0, {"f_scale": 0}, "`f_scale`"),
        (lambda x: x, P0, {"hess_inv0": 1.0}, "`hess_inv0` does not apply"),
        (lambda x: (x, x), P0, {"value_and_grad": True}, r"shape \(3, 3\)"),
    ],
)
def test_bad_input_is_named(residuals, x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(residuals, x0, **options)


def test_residuals_whose_squares_underflow_give_no_false_success():
    t, y = np.float32(T), np.float32(Y)
    scales = np.float32(10.0 ** np.arange(-36, 1))
    fit = jax.vmap(lambda c: run(lambda p: c * (p[0] * jnp.exp(-p[1] * t) + p[2] - y), t[8:11]))(
        scales
    )
    assert np.all(fit.success[scales > 1e-16])
    assert np.all(fit.success | (fit.status == Status.IMPRECISE.value))
    assert np.abs(np.asarray(fit.x)[fit.success] / reference().x[None, :] - 1).max() < 2e-3
