"""A plain call compiles only `f`, and gives the same answer whichever programs it runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jqn
from jqn._interface import plain_run
from jqn._interface.host_solve import HostSolve
from jqn._solve import advance
from tests.helpers import START, Recorder, assert_close, count_compiles, rosenbrock

pytestmark = pytest.mark.core

TRUTH, GUESS = np.array([2, 1.3, 0.4]), np.array([1.5, 1, 0.6])
CURVES = [
    lambda xp, t, a, k, c: a * xp.exp(-k * t) + c,
    lambda xp, t, a, k, c: a * xp.log(1 + k * t) + c,
    lambda xp, t, a, k, c: a * xp.tanh(k * t) + c,
]


def data(curve, size):
    t = np.linspace(0.1, 5, size)
    return t, curve(np, t, *TRUTH) + 0.01 * np.random.default_rng(0).normal(size=size)


def fit(name, curve, t, y, **options):
    def residuals(p):
        return curve(jnp, t, *p) - y

    if name == "least_squares":
        return jqn.least_squares.run(residuals, GUESS, **options)
    own = {"lbfgsb": {"bounds": (0, 9)}, "sqp": {"ineq": lambda p: 99 - p @ p}}.get(name, {})
    return getattr(jqn, name).run(lambda p: jnp.sum(residuals(p) ** 2), GUESS, **own, **options)


@pytest.fixture
def solver_traces(monkeypatch):
    """A list that grows whenever the iteration is traced."""
    traces, traced = [], advance.advance
    monkeypatch.setattr(advance, "advance", lambda *a: traces.append(1) or traced(*a))
    return traces


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ["bfgs", "lbfgsb", "least_squares", "sqp"])
def test_an_edited_model_or_a_new_length_of_data_reuses_the_solver(name, solver_traces):
    options = {"trace": True, "callback": lambda _: None}
    fit(name, CURVES[0], *data(CURVES[0], 80), **options)
    solver_traces.clear()
    for curve, size in zip(CURVES, (57, 80, 20_000), strict=True):
        t, y = data(curve, size)
        result = fit(name, curve, t, y, **options)
        expected = scipy.optimize.curve_fit(lambda *a, f=curve: f(np, *a), t, y, TRUTH)[0]
        assert result.success
        assert_close(result.x, expected, 1e-6)
    assert not solver_traces


def test_a_fit_with_error_bars_compiles_one_program_for_an_edited_model():
    for i, curve in enumerate(CURVES):
        t, y = data(curve, 81)
        with count_compiles() as compiles:
            x = fit("least_squares", curve, t, y).x
            found = jqn.uncertainty.from_residuals(lambda p: curve(jnp, t, *p) - y, x)  # noqa: B023
        expected = scipy.optimize.curve_fit(lambda *a, f=curve: f(np, *a), t, y, TRUTH)[1]
        assert_close(found.covariance, expected, 0, 1e-4)
        assert isinstance(found.covariance, jax.Array)
        assert i == 0 or len(compiles) == 1


def test_curve_fit_compiles_nothing_for_an_edited_numpy_model(solver_traces):
    def check(curve, size):
        arguments = lambda *a: curve(np, *a), *data(curve, size), GUESS
        assert_close(jqn.scipy.curve_fit(*arguments), scipy.optimize.curve_fit(*arguments), 0, 1e-4)

    check(CURVES[0], 80)
    solver_traces.clear()
    with count_compiles() as compiles:
        check(CURVES[1], 80)
    check(CURVES[2], 57)
    assert not compiles and not solver_traces


@pytest.fixture
def fused_calls(monkeypatch):
    """A list that grows at each call of a fused program. No model has been used so far."""
    calls, run_fused = [], HostSolve.run_fused
    monkeypatch.setattr(HostSolve, "run_fused", lambda *a: calls.append(1) or run_fused(*a))
    monkeypatch.setattr(plain_run, "_models", plain_run.Cache(8))
    return calls


def assert_identical(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "newton", "lbfgsb", "least_squares", "sqp"])
def test_a_model_in_heavy_use_is_fused_and_keeps_every_bit(name, fused_calls, monkeypatch):
    arguments = name, CURVES[0], *data(CURVES[0], 80)
    first = fit(*arguments, trace="full")
    assert first.success and not fused_calls
    for threshold in (first.n_evals + 3, 0):  # It is reached during a solve, and then before one.
        monkeypatch.setattr(plain_run, "FUSED_AFTER", int(threshold))
        assert_identical(fit(*arguments, trace="full"), first)
    assert len(fused_calls) == 2


@pytest.mark.usefixtures("optimised")
def test_optimised_programs_keep_every_bit_too(fused_calls, monkeypatch):
    x0 = np.resize(START, 60)
    first = jqn.bfgs.run(rosenbrock, x0)
    monkeypatch.setattr(plain_run, "FUSED_AFTER", int(first.n_evals))
    assert_identical(jqn.bfgs.run(rosenbrock, x0), first)
    assert first.success and len(fused_calls) == 1


def test_earlier_solves_do_not_count_where_fusing_changes_the_rounding(fused_calls, monkeypatch):
    arguments = "bfgs", CURVES[0], *data(CURVES[0], 5_000)
    first = fit(*arguments)
    monkeypatch.setattr(plain_run, "FUSED_AFTER", int(first.n_evals))
    assert_identical(fit(*arguments), first)
    assert not fused_calls


def test_a_fused_solve_returns_to_python_after_a_count_of_evaluations(fused_calls, monkeypatch):
    first = jqn.bfgs.run(rosenbrock, START)
    monkeypatch.setattr(plain_run, "FUSED_AFTER", 0)
    monkeypatch.setattr(plain_run, "_WORK_OF_A_CALL", 7e4)
    assert_identical(jqn.bfgs.run(rosenbrock, START), first)
    assert len(fused_calls) > 1


def test_a_function_with_a_callback_is_evaluated_only_as_often_as_is_counted():
    result = jqn.bfgs.run(f := Recorder(rosenbrock), START)
    assert result.success and len(f.seen()) == result.n_evals


def test_large_arrays_of_the_model_reach_the_result_and_a_warm_start_survives():
    x0 = np.resize(START, 40)
    first = jqn.bfgs.run(rosenbrock, x0, max_iter=5)
    matrix = np.array(first.hess_inv.todense())
    assert matrix.shape == (40, 40) and np.linalg.eigvalsh(matrix).min() > 0
    assert jqn.bfgs.run(rosenbrock, first.x, warm_start=first.state).success
    assert_identical(first.hess_inv.todense(), matrix)
