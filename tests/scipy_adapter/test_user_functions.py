"""A user's function behaves under `jqn.scipy` as it does when SciPy calls it."""

import collections
import dataclasses
import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy import stats
from scipy.optimize import LinearConstraint

from benchmarks.as_written import models, objectives  # noqa: F401  (They fill `CASES`.)
from benchmarks.as_written.case import ACCEPTABLE, CASES, Comparison
from jqn.scipy import curve_fit, least_squares, minimize
from tests.helpers import assert_close


@pytest.fixture(autouse=True)
def _as_a_scipy_user_has_it(lenient):
    with jax.enable_x64(False):
        yield


@pytest.mark.sampled("name", one_in=9)
@pytest.mark.parametrize("name", CASES)
def test_code_written_for_scipy_gives_an_acceptable_result(name):
    assert (found := Comparison.of(name, seed=7)).verdict in ACCEPTABLE, found


def test_an_error_caught_inside_the_function_does_not_make_it_constant():
    data = np.random.default_rng(0).normal(3, 2, 50)

    def f(p):
        try:
            return -stats.norm.logpdf(data, p[0], np.exp(p[1])).sum()
        except Exception:
            return 1e10

    found = minimize(f, [0, 0])
    assert found.success
    assert_close(found.x, np.array([data.mean(), np.log(data.std())]), 1e-6)


@pytest.mark.parametrize("hidden", [lambda v: v, lambda v: 9 * max(v - 0.5, 0) ** 2])
def test_a_term_that_only_plain_calls_see_is_found_near_the_start_or_at_the_answer(hidden):
    def f(x):
        try:
            term = hidden(float(x[1]))
        except TypeError:
            term = 0
        return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2 + term

    found = minimize(f, [0, 0], options={"return_all": True})
    assert (found.evaluated_by, found.fun, len(found.allvecs)) == (
        "host",
        f(found.x),
        found.nit + 1,
    )
    assert_close(found.x, scipy.optimize.minimize(f, [0, 0], tol=1e-9).x, 1e-6)


def test_the_first_call_is_scipys_and_its_errors_are_the_users():
    seen, counts = [], np.arange(3, dtype=np.int32)

    def f(x, given):
        seen.append((type(x), x.dtype, given is counts))
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 6) ** 2

    constraint = {"type": "ineq", "fun": lambda x: x[5]}
    for call in (
        lambda: minimize(f, [0, 0], args=(counts,)),
        lambda: least_squares(f, jnp.zeros(2), args=(counts,)),
        lambda: minimize(np.sum, [0, 0], jac=lambda x: [x[0], x[2]]),
        lambda: minimize(np.sum, [0, 0], constraints=constraint),
    ):
        with pytest.raises(IndexError):
            call()
    assert seen == [(np.ndarray, np.float64, True)] * 2


def summed_in_a_loop(x, data):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + (x[i] - data[i]) ** 2, 0.0)


def only_in_float32(x, data):
    return jax.lax.sub(jnp.asarray(x), jnp.asarray(data, jnp.float32)) @ (x - data)


@pytest.mark.sampled("f", "path", "dtype")
@pytest.mark.parametrize(
    ("f", "path", "dtype"),
    [
        (lambda x, data: (x.at[:].add(-data) ** 2).sum(), "jax", float),
        (summed_in_a_loop, "jax", float),
        (lambda x, data: float((x.at[:].add(-data) ** 2).sum()), "host", float),
        (lambda x, data: jnp.sum((x - pd.Series(data)) ** 2), "jax", float),
        (lambda x, data: jnp.sum((x - jnp.asarray(data).astype("f")) ** 2), "jax", float),
        (lambda x, data: jnp.sum((x - data).astype("f") ** 2), "jax", np.float32),
        (only_in_float32, "jax", np.float32),
    ],
)
def test_functions_written_for_jax_alone_are_solved(f, path, dtype):
    found = minimize(f, [0, 0], args=(np.array([1.0, 2]),))
    assert (found.success, found.evaluated_by, found.x.dtype) == (True, path, dtype)
    assert_close(found.x, np.array([1.0, 2]), 1e-6)


def test_random_numbers_are_those_of_the_users_precision():
    def noise():
        return jax.random.normal(jax.random.key(0), (2,))

    assert_close(minimize(lambda x: jnp.sum((x - noise()) ** 2), [0, 0]).x, noise(), 1e-5)


def test_args_need_be_no_pytree_and_a_passing_error_is_not_retried():
    found = minimize(lambda x, table: (x[0] - table[1]) ** 2, [0], args=({1: 2.0, "a": 3},))
    assert_close(found.x[0], 2, 1e-7)
    failures = [RuntimeError("The instrument is busy.")]

    def f(x):
        if failures:
            raise failures.pop()
        return x @ x

    with pytest.raises(RuntimeError, match="busy"):
        minimize(f, [1, 1])


def test_pythons_arithmetic_errors_end_a_trial_and_are_raised_if_the_solve_stalls():
    for f, answer in [
        (lambda x: 9 * x[0] - math.log(x[0]), 1 / 9),
        (lambda x: 4 * x[0] + (0.25 / float(x[0]) if x[0] > 0.1 else 1 / 0), 0.25),
    ]:
        assert_close(minimize(f, [1.0]).x[0], answer, 1e-7)
    with pytest.raises(ValueError, match="math domain|expected a"):
        minimize(lambda x: math.sqrt(x[0] - 1) + x[0], [2.0])


LOG = []


@dataclasses.dataclass(slots=True)
class Slotted:
    total: float = 0.0


@pytest.mark.parametrize("traceable", [True, False])
def test_no_tracer_stays_behind(traceable):
    last = None

    class Model:
        shared = None

        def __init__(self):
            self.queue, self.nested, self.slotted = collections.deque(), {"a": [[]]}, Slotted()

        def loss(self, p, notes):
            nonlocal last
            value = ((p - 2) ** 2).sum()
            self.w = Model.shared = last = notes.first = p
            self.slotted.total += value
            self.queue.append(types.SimpleNamespace(value=value))
            self.nested["a"][0].append((p, value))
            self.nested[len(self.nested)] = value
            LOG.append(value)
            return value if traceable else float(value)

    model, notes = Model(), types.SimpleNamespace()
    found = minimize(functools.partial(model.loss), [0, 0], args=(notes,))
    assert found.evaluated_by == ("jax" if traceable else "host")
    kept = model.w, Model.shared, last, vars(notes), model.slotted.total, model.nested["a"], LOG
    kept += [vars(entry) for entry in model.queue], list(model.nested.values())
    assert all(isinstance(leaf, np.ndarray | float) for leaf in jax.tree.leaves(kept))
    assert_close(model.w, found.x, 1e-4)


def test_args_are_computed_on_as_numpy_does():
    t = np.arange(50, dtype=np.int32)
    y = 1e6 + 2.123456789 * t / 50
    found = minimize(lambda p, t: ((p[0] + p[1] * (t / 50) - y) ** 2).sum(), [0, 0], args=(t,))
    assert_close(found.x[1], 2.123456789, 1e-7)
    args = np.array([3_400_000_000]), np.array([1], np.int32)
    found = minimize(lambda p, n, k: ((p * (n / 1e9) * (k / 2) - 3.4) ** 2).sum(), [0], args=args)
    assert_close(found.x[0], 2, 1e-9)


@pytest.mark.sampled("model", "scale")
@pytest.mark.parametrize(
    ("model", "scale"),
    [
        (lambda x, a, b: a * x / x.std() + b, pd.Series([1, 2, 4, 9]).std()),
        (lambda x, a, b: a * x.values + b, 1),
        (lambda x, a, b: jnp.add(a * x / x.std(), b), pd.Series([1, 2, 4, 9]).std()),
        (lambda x, a, b: a * x.reshape(-1) + b, 1),
    ],
)
def test_xdata_may_be_a_series(model, scale):
    x = pd.Series([1.0, 2, 4, 9], index=list("abcd"))
    y = 3 * x + 1 + np.array([0.1, -0.1, 0, 0])
    assert_close(curve_fit(model, x, y)[0], np.polyfit(x, y, 1) * [scale, 1], 1e-6)


def test_fits_go_on_where_autodiff_is_not_finite():
    def logistic(x, low, slope, half, high):
        return (low - high) / (1 + (x / half) ** slope) + high

    x, truth = np.array([0, 0.1, 0.3, 1, 3, 10, 30]), np.array([0.1, 0.7, 1.5, 2])
    for slope in (0.5, 1.4):  # From 1.4, the derivative fails only after the start.
        assert_close(curve_fit(logistic, x, logistic(x, *truth), (0, slope, 1, 1))[0], truth, 1e-7)

    def stretched(t, a, tau, b):
        return a * np.e ** (-((t / tau) ** b))

    t, truth = np.arange(6.0), np.array([2, 1.5, 0.6])
    assert_close(curve_fit(stretched, t, stretched(t, *truth))[0], truth, 1e-7)


def test_a_solve_may_start_where_a_norm_is_zero():
    found = minimize(lambda x: ((x - 1) ** 2).sum() + 0.1 * (x**2).sum() ** 0.5, np.zeros(2))
    assert found.success
    assert_close(found.x, np.full(2, 1 - 0.05 / 2**0.5), 1e-7)


def test_differences_fit_a_tiny_rate_and_a_huge_coefficient():
    t = np.arange(1.0, 6)
    y = np.exp(-0.9 * t) + 0.01 * np.cos(3 * t)
    wanted = scipy.optimize.curve_fit(lambda t, k: np.exp(-k * t), t, y, ftol=1e-14)[0] * 1e-12
    found = curve_fit(lambda t, d: np.exp(-float(d) * 1e12 * t), t, y, 1.3e-12, bounds=(0, np.inf))
    assert_close(found[0], wanted, 0, 1e-6)
    found = curve_fit(lambda x, a, b: float(a) + float(b) * x, 1e-12 * t, 2 + 3 * t)
    assert_close(found[0], np.array([2, 3e12]), 0, 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_differences_suit_parameters_of_any_size(seed):
    rng = np.random.default_rng(seed)
    sizes, t = 10.0 ** rng.uniform(-15, 15, 3), np.linspace(0, 3, 20)
    truth, start = rng.uniform(1, 2, 3), np.array([1, 1, seed % 2])

    def curve(a, k, c):
        return a * np.array([math.exp(-k * v) for v in t]) + c

    y = curve(*truth)
    found = least_squares(lambda p: curve(*p / sizes) - y, start * sizes)
    assert found.success
    assert_close(found.x / sizes, truth, 1e-6)
    a, k, _ = truth
    wanted = np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones(20)])
    assert_close(found.jac * sizes, wanted, 1e-5)

    def f(p):
        return 7 + sum(math.cosh(v) for v in p / sizes - truth)

    gradient = minimize(f, start * sizes, options={"maxiter": 0}, jac="3-point").jac * sizes
    assert_close(gradient[:2], np.sinh(start - truth)[:2], 1e-6)


def test_differences_find_the_scale_of_a_parameter_that_starts_at_zero():
    def f(p, size):
        u, v = p / size
        return (u - 2) ** 2 + (v - u) ** 2 + math.log1p(u**2) + 1

    wanted = scipy.optimize.minimize(f, [0, 0], args=1.0, tol=1e-9).x
    for size in (1e-15, 1e15, np.array([1e-11, 1e10])):
        assert_close(minimize(f, [0, 0], args=size).x / size, wanted, 1e-5)


def test_differences_fit_a_timestamp_to_a_small_fraction_of_its_size():
    t = 1.7e9 + np.arange(40.0)
    y = np.exp(-(((t - t[22]) / 5) ** 2))
    found = curve_fit(lambda t, c, w: np.exp(-(((t - c) / w) ** 2)), t, y, (t[19], 6))[0]
    assert_close(found, np.array([t[22], 5]), 1e-5)


def test_workers_compute_in_float64():
    def f(x):
        return float(jnp.sum((jnp.asarray(x) - 1) ** 2) + 1e5)

    assert_close(minimize(f, [0, 0], options={"workers": 2}).x, np.ones(2), 1e-5)


@pytest.mark.sampled("convert")
@pytest.mark.parametrize("convert", [lambda v: v, float])
def test_multipliers_come_in_scipys_order(convert):
    constraints = [
        LinearConstraint(np.eye(3)[:2], [1, -np.inf], 1),
        LinearConstraint([0, 0, 1], ub=1),
    ]
    found = minimize(
        lambda x: convert((x - 3) ** 2 @ np.array([1, 2, 5])), [0] * 3, constraints=constraints
    )
    assert_close(found.multipliers, np.array([-4.0, 20, 8]), 1e-5)


@pytest.mark.parametrize("library", [np, jnp])
def test_a_fits_callback_has_scipys_fields(library):
    received = []

    def residuals(p):
        return library.exp(p) - np.array([2, 3])

    found = least_squares(
        residuals, [0, 0], callback=lambda intermediate_result: received.append(intermediate_result)
    )
    assert [step.nit for step in received] == list(range(1, len(received) + 1))
    for step in received:
        assert step.nit < step.nfev <= found.nfev
        assert_close(step.fun, np.exp(step.x) - [2, 3], 1e-12)
        assert_close(step.cost, step.fun @ step.fun / 2, 1e-12)


def test_minpacks_tolerances_are_free_of_units_and_sigma_is_checked():
    t = np.array([1.0, 2, 3])
    assert_close(curve_fit(lambda t, a: 1e-7 * a * t, t, 3e-7 * t, gtol=1e-10)[0][0], 3, 1e-9)
    with pytest.raises(ValueError, match="`sigma`"):
        curve_fit(lambda t, a: a * t, t, t, sigma=[1, 0, 1])


def test_products_are_taken_at_the_highest_precision():
    t, row = np.arange(40.0), LinearConstraint(np.ones((1, 3)), 1, 1)
    for call in (
        lambda x: minimize(lambda x: (x**2).sum(), x, constraints=row).x,
        lambda x: curve_fit(lambda t, a, b, c: a + b * t + c * t**2, t, t, x, loss="huber"),
    ):
        text = jax.export.export(jax.jit(call), platforms=["tpu"])(jnp.ones(3)).mlir_module()
        products = [line for line in text.splitlines() if "dot_general " in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("x0", [[1.3, 0.7, 0.8, 1.9], [-1.2, 1.0]])
def test_differences_end_with_success_in_few_more_calls_than_scipys(x0):
    found, theirs = (m(scipy.optimize.rosen, x0) for m in (minimize, scipy.optimize.minimize))
    assert found.success and found.nfev <= 3 * theirs.nfev
    assert_close(found.x, 1, 1e-5)
