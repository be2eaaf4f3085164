"""`jqn.sqp` solves constrained problems, or says why it cannot."""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from jqn import Status
from jqn._methods.sqp.least_distance import Polyhedron, nearest_point
from jqn._xla.control import FAST
from tests.helpers import Recorder, assert_close, central_difference, rosenbrock

run = jqn.sqp.run
INF = np.inf


def case(f, x0, expected, eq=lambda a, b: [], ineq=lambda a, b: [], bounds=(-INF, INF)):
    return f, eq, ineq, x0, bounds, expected


def circle(a, b):
    return [a**2 + b**2 - 1]


CASES = {
    "Maratos": case(lambda a, b: 2 * (a**2 + b**2 - 1) - a, (0.6, 0.8), (1, 0), circle),
    "no gradient in the constraint": case(lambda a, b: 3 * a + 4 * b, (0, 0), (-0.6, -0.8), circle),
    "start at the maximum": case(lambda a, b: a, (1, 0), (-1, 0), circle),
    "symmetric start": case(lambda a, b: a + b, (2, 2), (-(0.5**0.5),) * 2, circle),
    "start at the free minimiser": case(
        lambda a, b: 1e6 * ((a - 3) ** 2 + (b - 4) ** 2), (3, 4), (0.6, 0.8), circle
    ),
    "redundant": case(
        lambda a, b: a**2 + b**2,
        (3, -1),
        (0.5, 0.5),
        lambda a, b: [a + b - 1, 0.3 * a + 0.3 * b - 0.3],
        lambda a, b: [a + b - 1],
    ),
    "degenerate vertex": case(
        lambda a, b: a + 2 * b, (2, 3), (0, 0), ineq=lambda a, b: [a + b, a, b], bounds=(0, INF)
    ),
    "inconsistent at the start": case(
        lambda a, b: (a - 1) ** 2 + (b - 1) ** 2,
        (0.1, 0),
        (2, 1),
        ineq=lambda a, b: [a**2 - 4],
        bounds=(0, 3),
    ),
    "idle constraints": case(
        lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
        (-1.2, 1),
        (1, 1),
        ineq=lambda a, b: [9 - a],
    ),
    "NaN at a trial": case(
        lambda a, b: -jnp.log(a) - 99 * jnp.log(b),
        (0.9, 0.1),
        (0.01, 0.99),
        lambda a, b: [a + b - 1],
    ),
    "far away": case(lambda a, b: (a - 300) ** 2, (0, 0), (300, 9e4), lambda a, b: [b - a**2]),
    "only feasibility": case(
        lambda a, b: 0 * a, (2, 1), (0.8, 0.6), lambda a, b: [*circle(a, b), a - 0.8]
    ),
    "falls faster outside": case(
        lambda a, b: -(a**5), (0.5, 0.5), (1, 0), ineq=lambda a, b: [-circle(a, b)[0]]
    ),
    "distant start": case(lambda a, b: 3 * a + 4 * b, (3e4, -1e4), (-0.6, -0.8), circle),
    "solution at zero": case(
        lambda a, b: jnp.exp(a) - a + b**2, (1, 2), (0, 0), lambda a, b: [jnp.exp(b) - 1 - a]
    ),
    "no minimiser": case(
        lambda a, b: jnp.exp(-a), (0, 1), Status.LEVELLED_OFF, lambda a, b: [a - b]
    ),
    "contradiction": case(
        lambda a, b: a**2 + b**2, (3, 1), Status.INFEASIBLE, ineq=lambda a, b: [a - 1, -a]
    ),
    "discs apart": case(
        lambda a, b: b,
        (0.3, 2),
        Status.INFEASIBLE,
        ineq=lambda a, b: [-circle(a, b)[0], -circle(a - 3, b)[0]],
    ),
    "outside the bounds": case(lambda a, b: a, (3, 3), Status.INFEASIBLE, circle, bounds=(2, 5)),
    "never zero": case(lambda a, b: a, (1, 2), Status.INFEASIBLE, lambda a, b: [a**2 + b**2 + 1]),
    "unbounded": case(lambda a, b: -a - b, (0, 1), Status.UNBOUNDED, lambda a, b: [a - b]),
    "kink": case(lambda a, b: abs(a - 0.3) + 0.2 * a, (1, 0), (0.3, 0.3), lambda a, b: [a - b]),
    "NaN at the start": case(
        lambda a, b: a, (-1, 0), Status.NONFINITE_START, lambda a, b: [jnp.log(a)]
    ),
}
LEAST_VIOLATIONS = {
    "contradiction": 0.5,
    "discs apart": 1.25,
    "outside the bounds": 7,
    "never zero": 1,
}


@functools.cache
def program():
    """One compiled solve for all cases, each padded with constraints that always hold."""

    def part(k, size, i, x, unit):
        def padded(function, x):
            constraints = [function(*x)] if k == 0 else function(*x)
            return jnp.array([*constraints, *[k - 1] * (size - len(constraints))], x.dtype)

        return unit * jax.lax.switch(
            i, [functools.partial(padded, c[k]) for c in CASES.values()], x
        )

    def solve(i, x0, bounds, units):
        eq, ineq = (functools.partial(part, k, k + 1, i, unit=units[k]) for k in (1, 2))
        return run(lambda x: part(0, 1, i, x, units[0])[0], x0, (), eq, ineq, tuple(bounds))

    return jax.jit(solve)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-7, 1e5, 1e-4), (1e7, 1e-6, 1e6)])
@pytest.mark.parametrize("name", CASES)
def test_hard_cases_end_with_the_answer_or_the_right_status_in_any_units(name, units, dtype):
    *_, x0, bounds, expected = CASES[name]
    result = program()(list(CASES).index(name), *(np.array(v, dtype) for v in (x0, bounds, units)))
    if isinstance(expected, Status):
        assert Status(int(result.status)) == expected
        if name in LEAST_VIOLATIONS and units[0] == 1:
            assert_close(result.violation, LEAST_VIOLATIONS[name], 2e-3)
    else:
        may_be_unconfirmed = (name, dtype) == ("kink", np.float32)
        assert result.success or (may_be_unconfirmed and result.status == Status.SEARCH_FAILED)
        tolerance = 1e-6 if dtype is np.float64 else 1e-3
        assert_close(result.x, np.array(expected), tolerance, tolerance)


def test_full_steps_are_taken_where_they_raise_both_f_and_the_violation():
    f, start = CASES["Maratos"][0], np.array([np.cos(0.1), np.sin(0.1)])
    result = run(lambda x: f(*x), start, eq=lambda x: circle(*x), hess_inv0=1.0, trace=True)
    assert result.success and result.trace.fun[1] > result.trace.fun[0]
    assert result.trace.n_evals[result.n_iter - 1] == result.n_iter <= 6


def test_the_nearest_point_meets_the_optimality_conditions_or_there_is_none():
    rng, empty = np.random.default_rng(0), 0
    nearest = jax.jit(lambda start, shape: nearest_point(start, shape, FAST))
    for _ in range(200):
        normals, start = rng.normal(size=(9, 5)), 3 * rng.normal(size=5)
        normals[8] = normals[0] + normals[1]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        low = rng.normal(size=9) - 0.5
        high = low + rng.choice([0, 1, 3, INF], 9)
        z, multipliers, _, is_empty = map(
            np.asarray, nearest(start, Polyhedron(normals, low, high, np.zeros(9)))
        )
        constraints = scipy.optimize.LinearConstraint(normals, low, high)
        assert (
            is_empty
            != scipy.optimize.milp(np.zeros(5), constraints=constraints, bounds=(-INF, INF)).success
        )
        empty += is_empty
        if not is_empty:
            values = normals @ z
            assert_close(z, start + multipliers @ normals, 1e-8)
            assert_close(
                values,
                np.where(
                    multipliers > 0, low, np.where(multipliers < 0, high, values.clip(low, high))
                ),
                1e-9,
            )
    assert 20 < empty < 180


RISK = (lambda a: a @ a.T / 6 + 0.1 * np.eye(6))(np.random.default_rng(0).normal(size=(6, 6)))
RETURNS = np.array([0.9, 0.1, 0.5, -0.6, 0.7, 0.3])
EVEN = np.full(6, 1 / 6)


def cost(w, v):
    return w @ RISK @ w / 2 - v[0] * RETURNS @ w


def budget(w, v):
    return w.sum() - v[1]


def spread(w, v):
    return {"norm": v[2] - w @ w, "idle": 2 - w[:2]}


def portfolio(v, **options):
    return run(cost, EVEN, (v,), budget, spread, (0.0, v[3]), **options)


def reference(v):
    constraints = [
        {"type": "eq", "fun": budget, "args": (v,)},
        {"type": "ineq", "fun": lambda w: spread(w, v)["norm"]},
    ]
    found = scipy.optimize.minimize(
        cost, EVEN, (v,), "SLSQP", "cs", bounds=[(0, v[3])] * 6, constraints=constraints, tol=1e-15
    )
    return np.concatenate([found.x, [found.fun], found.multipliers])


V = np.array([2.0, 1.0, 0.27, 0.34])


@pytest.mark.sampled("mode")
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.core
def test_a_batch_is_differentiated_in_its_objective_constraints_and_bounds(mode):
    def outputs(v):
        found = portfolio(v)
        rest = jnp.stack([found.fun, found.multipliers.eq, found.multipliers.ineq["norm"]])
        return jnp.append(found.x, rest), (jnp.append(found.x, rest), found.success)

    vs = np.stack([V, V * [0.2, 1, 2, 1], V * [1, 9, 1, 1]])
    jacobians, (values, success) = jax.jit(jax.vmap(mode(outputs, has_aux=True)))(vs)
    assert success.tolist() == [True, True, False] and np.isnan(jacobians[2]).all()
    assert values[0, :6].min() == 0 and values[0, :6].max() == V[3] and values[0, -1] > 0
    for i in (0, 1):
        assert_close(values[i], reference(vs[i]), 1e-6)
        assert_close(jacobians[i], central_difference(reference, vs[i], 3e-4), 5e-3, 5e-3)


@pytest.mark.thorough
def test_derivatives_are_right_to_second_order_and_nan_at_a_kink():
    def solve(t):
        found = run(lambda x: jnp.sum((x - t) ** 2), np.zeros(2), ineq=lambda x: 2 - x @ x)
        return jnp.stack([found.fun, found.multipliers.ineq, found.x[0]])

    first = jax.jit(jax.jacrev(solve))
    assert_close((first(3.0), first(0.5)), (np.array([8.0, 1, 0]), np.array([0.0, 0, 1])), 1e-7)
    assert_close(first(1.0), np.array([0, np.nan, np.nan]), 1e-7)
    assert_close(jax.jit(jax.hessian(lambda t: solve(t)[0]))(3.0), 4, 1e-7)


def test_nothing_is_evaluated_outside_the_bounds_or_twice():
    f, constraints = Recorder(rosenbrock), Recorder(lambda x: 1.5 - x @ x)
    result = run(f, np.array([-3.0, 2, 0]), ineq=constraints, bounds=(-0.5, 0.8))
    points = f.seen()
    assert_close(constraints.seen(), points, 0)
    assert result.success and result.multipliers.eq is None
    assert len(points) == result.n_evals and points.min() >= -0.5 and points.max() <= 0.8


def test_steps_follow_run_through_files_and_a_warm_start_saves_evaluations(tmp_path):
    result, path = portfolio(V, trace="full"), tmp_path / "state.npz"
    assert result.success and result.violation < 1e-13 and "violation" in str(result)
    assert result.trace.grad_norm[-1] < 1e-7
    solver = jqn.sqp.solver(cost, eq=budget, ineq=spread, bounds=(0.0, V[3]))
    state, x = solver.init(EVEN, (V,)), EVEN
    for expected in np.asarray(result.trace.x)[1 : result.n_iter + 1]:
        jqn.save(path, state)
        state, x = solver.step(jqn.load(path, state), x, (V,))
        assert_close(x, expected, 1e-9)
    assert state.success
    tighter = V * [1, 1, 0.95, 1]  # Only a constraint changes, and the solve must notice.
    state, x = solver.step(state, x, (tighter,))
    while not state.done:
        state, x = solver.step(state, x, (tighter,))
    assert_close(x, reference(tighter)[:6], 1e-6)
    warm = portfolio(V, trace="full", warm_start=result.state)
    assert warm.success and warm.n_evals < result.n_evals


def test_given_tolerances_and_max_evals_are_honoured():
    solve = jax.jit(
        lambda tolerance, most: portfolio(V, gtol=tolerance, ctol=tolerance, max_evals=most)
    )
    loose, tight, short = solve(1e-2, 99), solve(1e-10, 99), solve(1e-10, 3)
    assert loose.status == tight.status == Status.CONVERGED_GTOL.value
    assert loose.n_evals < tight.n_evals and loose.violation <= 1e-2 and tight.violation <= 1e-10
    assert (short.status, short.n_evals) == (Status.MAX_EVALS.value, 3)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (np.zeros(5_000), {}, "size_limit"),
        (EVEN, {"ineq": lambda x: jnp.tile(x, 500)}, "3,000 constraints"),
        (EVEN, {"eq": [jnp.sum]}, "`eq` must be one function"),
        (EVEN, {"ineq": lambda x: "text"}, "`ineq` must return"),
        (EVEN, {"ctol": -1}, "`ctol`"),
        (EVEN + 0j, {}, "real parameters"),
    ],
)
def test_bad_input_is_named(x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(jnp.sum, x0, **options)


@pytest.mark.thorough
@pytest.mark.usefixtures("optimised")
def test_degenerate_linear_programs_agree_with_linprog():
    def solve(c, matrix, b):
        return run(lambda x: c @ x, 0 * c, ineq=lambda x: b - matrix @ x, bounds=(-5.0, 5.0))

    rng = np.random.default_rng(0)
    costs, matrices = rng.normal(size=(200, 8)), 1.0 * rng.integers(-2, 3, (200, 20, 8))
    data = costs, matrices, 1.0 * rng.integers(0, 3, (200, 20))
    found = jax.jit(jax.vmap(solve))(*data)
    assert found.success.all() and found.n_evals.max() < 20
    least = [scipy.optimize.linprog(*one, bounds=(-5, 5)).fun for one in zip(*data, strict=True)]
    assert_close(found.fun, np.array(least), 1e-9)


@pytest.mark.thorough
def test_an_unrolled_derivative_agrees_with_the_multiplier():
    def least(level, **options):
        return run(lambda x: x @ x, np.ones(2), eq=lambda x: x[0] * x[1] - level, **options).fun

    assert_close(jax.grad(lambda t: least(t, derivative="unrolled", max_evals=16))(3.0), 2, 1e-6)


SIGNS = np.array(list(itertools.product([1.0, -1], repeat=3)))
KINKS = [  # Each is the polyhedron `matrix @ x <= 2`.
    (lambda x: x.min() + 2, -np.eye(3)),
    (lambda x: 2 - jnp.abs(x).sum(), SIGNS),
    (lambda x: 2 - jnp.abs(x).max(), np.vstack([np.eye(3), -np.eye(3)])),
]


@pytest.mark.sampled("dtype")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_kinked_constraints_end_near_the_answer_and_are_named(dtype):
    @jax.jit
    def solve(k, c, x0):
        return run(lambda x: c @ x, x0, ineq=lambda x: jax.lax.switch(k, [c for c, _ in KINKS], x))

    rng, named = np.random.default_rng(0), 0
    for (k, (_, matrix)), scale in itertools.product(enumerate(KINKS), (0, 0.3, 3)):
        c = rng.uniform(0.5, 2, 3) if scale else np.ones(3)
        least = scipy.optimize.linprog(c, matrix, np.full(len(matrix), 2), bounds=(None, None)).fun
        result = solve(k, c.astype(dtype), (scale * rng.normal(size=3)).astype(dtype))
        assert_close(result.fun, least, 0, 5e-3)
        assert result.violation < 1e-3
        if result.success:
            assert_close(result.fun, least, 0, np.finfo(dtype).eps ** 0.4)
        named += "`ineq` has a kink" in result.message
    assert named >= 6


@pytest.mark.parametrize("seed", range(4))
def test_no_result_is_worse_than_a_feasible_point_that_was_evaluated(seed):
    rng = np.random.default_rng(seed)
    c, centre = rng.normal(size=(2, 3))

    def evaluate(x):
        values = [c @ x + np.sin(3 * x).sum(), 4 - x @ x, (x - centre) @ (x - centre) - 1]
        return np.array(values), np.array([c + 3 * np.cos(3 * x), -2 * x, 2 * (x - centre)])

    solver, lowest = jqn.sqp.solver(None, ineq=2), INF
    solve = solver.start(rng.normal(size=3))
    while not solve.done:
        values, jacobian = evaluate(np.asarray(solver.ask(solve)))
        lowest = min(lowest, values[0] if values[1:].min() >= 0 else INF)
        before, solve = solve.state.n_evals, solver.tell(solve, values, jacobian)
        if solve.state.n_evals > before and lowest < INF:
            result = solver.result(solve)
            assert result.fun <= lowest + 1e-10 and result.violation < 1e-8
    assert result.success


def test_a_solve_that_ends_above_a_feasible_point_goes_back_to_it():
    """The first step jumps over an infeasible interval, beyond which the minimum is higher."""

    def solve(x0):
        def f(x):
            return -x[0] + 3 * jax.nn.sigmoid(8 * (x[0] - 2.2)) + 0.1 * x[1] ** 2

        return run(f, x0, ineq=lambda x: (x[0] - 1) ** 3 * (x[0] - 2.6) ** 3, bounds=(-3.0, 3.0))

    starts = np.stack([np.linspace(0.3, 0.99, 24), np.ones(24)], axis=1)
    found = jax.jit(jax.vmap(solve))(starts)
    assert (found.fun <= -starts[:, 0] + 0.101).all() and found.violation.max() < 1e-8


@pytest.mark.sampled("dtype")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_targets_just_beyond_a_frontier_end_quickly(dtype):
    returns = np.array([0.05, 0.08, 0.12], dtype)

    def solve(target):
        def constraints(w):
            return {"budget": w.sum() - 1, "return": w @ returns - target}

        return run(lambda w: w @ w, np.full(3, 1 / 3, dtype), eq=constraints, bounds=(0, 1))

    excess = np.r_[-1e-2, -1e-4, np.geomspace(1e-7, 1e-2, 40), 1e-5]
    found = jax.jit(jax.vmap(solve))((0.12 + excess).astype(dtype))
    assert found.n_evals.max() < 300 and found.success[:2].all()
    assert (found.status[excess >= 1e-5] == Status.INFEASIBLE.value).all()
    assert_close(found.x[2:], np.broadcast_to([0.0, 0, 1], (41, 3)), 2e-2, 2e-2)
    assert "The most violated is `eq['return']`" in found.message


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ((0.0, 0, 1), r"At the start `ineq\[1\]\[0\]` is -inf"),
        ((1.0, 1, -1), "At the start `f` is nan"),
        ((-1.0, 1, 1), r"At the start `eq` is finite, but its derivative is not"),
    ],
)
def test_a_bad_start_names_the_function_and_the_entry(start, message):
    assert re.match(message, started_at(np.array(start)).message)


@jax.jit
def started_at(x0):
    def ineq(x):
        return 5 - x, x[:1] - 1 / x[1] ** 2

    return run(lambda x: jnp.log(x[2]), x0, eq=lambda x: jnp.sqrt(x[0] + 1) - 2, ineq=ineq)


def test_a_saddle_on_the_feasible_set_is_left():
    def f(x):
        return x[0] ** 2 - x[1] ** 2 + x[2]

    result = run(f, np.array([1.0, 0, 0]), eq=lambda x: x[2], bounds=(-1, 1))
    assert result.success
    assert_close(result.fun, -1, 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("row", "name"), [(0, "`f`"), (1, "`eq[0]`")])
@pytest.mark.parametrize("factors", [(0.5, 1), (-1, -1), (2, 2)])
def test_a_wrong_supplied_derivative_is_caught_and_named(row, name, factors, dtype):
    solver, weights = jqn.sqp.solver(None, eq=1), np.array([1, 3])
    solve = solver.start(np.array([0.5, 0.1], dtype))
    while not solve.done:
        x = np.asarray(solver.ask(solve))
        jacobian = np.array([2 * weights * (x - 2), 2 * x])
        jacobian[row] *= factors
        solve = solver.tell(solve, np.array([weights @ (x - 2) ** 2, x @ x - 1]), jacobian)
    result = solver.result(solve)
    assert result.status == Status.GRADIENT_MISMATCH.value and name in result.message
