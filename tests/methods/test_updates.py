"""Each quasi-Newton update matches its published formula, written in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import outer
from numpy.linalg import inv

import jqn
from jqn.linesearch import fixed, more_thuente
from tests.helpers import (
    START,
    assert_close,
    convex_quartic,
    over,
    quadratic,
    random_quadratic,
    rosenbrock,
)

N = 6


def bfgs(h, s, y):
    left = np.eye(s.size) - outer(s, y) / (s @ y)
    return left @ h @ left.T + outer(s, s) / (s @ y)


def dfp(h, s, y):
    return inv(bfgs(inv(h), y, s))


def broyden(phi):
    def update(h, s, y):
        bs = inv(h) @ s
        w = y / (s @ y) - bs / (s @ bs)
        return inv(inv(bfgs(h, s, y)) + phi * (s @ bs) * outer(w, w))

    return update


def self_scaled_bfgs(h, s, y):
    return bfgs(h * max(1, s @ inv(h) @ s / (s @ y)), s, y)


def self_scaled_broyden(matrix, s, y):
    hy, sy = matrix @ y, s @ y
    b, h = s @ inv(matrix) @ s / sy, y @ hy / sy
    a = b * h - 1
    low, high = min(1, 1 / (b * (1 + np.sqrt(a / (1 + a))))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    p = sigma ** (-1 / (s.size - 1))
    tau = min(high * p, sigma) if theta <= 0 else high * min(p, 1 / theta)
    v = s / sy - hy / (y @ hy)
    inner = matrix - outer(hy, hy) / (y @ hy) + (1 - theta) / sigma * (y @ hy) * outer(v, v)
    return inner / tau + outer(s, s) / sy


def sr1(h, s, y):
    r = y - inv(h) @ s
    return inv(inv(h) + outer(r, r) / (r @ s))


def steps(method, seed, count, n=N, **options):
    """For each of the first iterations: the matrices before and after, s, y and the results."""
    args, x0 = random_quadratic(seed, n, 8.0), np.random.default_rng(seed).normal(size=n)
    results = [
        method.run(convex_quartic, x0, args, max_iter=k, **options) for k in range(count + 1)
    ]
    matrices = [np.asarray(jax.jit(lambda r: r.hess_inv.todense())(r)) for r in results]
    for k in range(count):
        s, y = results[k + 1].x - results[k].x, results[k + 1].grad - results[k].grad
        yield matrices[k], matrices[k + 1], np.asarray(s), np.asarray(y), results[k : k + 2]


DENSE = {
    "bfgs": (jqn.bfgs, {}, bfgs),
    "cholesky": (jqn.bfgs, {"form": "cholesky"}, bfgs),
    "self-scaled": (jqn.bfgs, {"scaling": "self"}, self_scaled_bfgs),
    "self-scaled cholesky": (jqn.bfgs, {"scaling": "self", "form": "cholesky"}, self_scaled_bfgs),
    "dfp": (jqn.dfp, {}, dfp),
    "phi 0": (jqn.broyden, {"phi": 0.0}, bfgs),
    "phi 0.4": (jqn.broyden, {"phi": 0.4}, broyden(0.4)),
    "phi 1": (jqn.broyden, {"phi": 1.0}, dfp),
    "ssbroyden": (jqn.ssbroyden, {}, self_scaled_broyden),
    "sr1": (jqn.sr1, {"radius": 0.05}, sr1),
}


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.sampled("name")
def test_each_dense_update_matches_its_formula(name):
    method, options, formula = DENSE[name]
    for seed in range(3):
        for before, after, s, y, (old, new) in steps(method, seed, 4, hess_inv0=0.1, **options):
            assert_close(after, formula(before, s, y), 1e-9, 1e-9)
            assert_close(after @ y, s, 1e-10)
            assert_close(y @ (new.hess_inv @ s), s @ (new.hess_inv @ y), 1e-10)
            if name != "sr1":
                assert np.linalg.eigvalsh(after).min() > 0
                direction = -before @ old.grad
                assert_close(s / np.linalg.norm(s), direction / np.linalg.norm(direction), 1e-9)


def test_the_factored_form_of_single_precision_follows_the_plain_one():
    def path(dtype):
        args = [np.asarray(part, dtype) for part in random_quadratic(2, N)]
        result = jqn.bfgs.run(convex_quartic, np.ones(N, dtype), args, trace="full", max_iter=7)
        return result.trace.x, result.hess_inv.todense()

    assert_close(path(np.float32), path(np.float64), 1e-3)


@pytest.mark.parametrize("name", ["self-scaled", "phi 0.4"])
def test_a_large_matrix_gets_the_same_updates_in_bulk(name):
    method, options, formula = DENSE[name]
    options = {"scaling": "none"} | options
    n, (matrix, b) = 400, random_quadratic(0, 400, 1e3)
    result = method.run(
        convex_quartic,
        np.ones(n),
        (matrix, b),
        hess_inv0=0.01,
        max_iter=40,
        trace="full",
        **options,
    )
    path, expected = np.asarray(result.trace.x), 0.01 * np.eye(n)
    grads = path @ matrix - b + path**3
    for s, y, grad in zip(np.diff(path, axis=0), np.diff(grads, axis=0), grads, strict=False):
        direction = -expected @ grad
        assert_close(s / np.linalg.norm(s), direction / np.linalg.norm(direction), 1e-8)
        expected = formula(expected, s, y)
    assert_close(result.hess_inv.todense(), expected, 1e-9)


def test_public_matrices_are_ordered_like_the_concatenated_leaves():
    """Internally, leaves whose first axes have a common factor are interleaved."""
    matrix, b = random_quadratic(0, 14)

    def f(p):
        return quadratic(jnp.concatenate([p[0].ravel(), p[1].real, p[1].imag]), matrix, b)

    x0 = np.ones((2, 3)), np.ones(4, complex)
    result = jqn.bfgs.run(f, x0, hess_inv0=inv(matrix), gtol=1e-9)
    x = np.linalg.solve(matrix, b)
    assert result.n_iter == 1
    assert_close(result.x, (x[:6].reshape(2, 3), x[6:10] + 1j * x[10:]), 1e-11)
    assert_close(result.hess_inv.todense(), inv(matrix), 1e-11)
    diagonal = np.arange(1.0, 7).reshape(2, 3), 7.0
    first = jqn.lbfgs.run(f, x0, hess_inv0=diagonal, max_iter=0).hess_inv.todense()
    assert_close(first, np.diag(np.minimum(np.arange(1.0, 15), 7)), 0)


@pytest.mark.parametrize(("n", "history"), [(3, 4), (N, 1), (N, 3), (300, 5)])
def test_the_ring_buffer_equals_the_last_updates(n, history):
    pairs = []
    for _, after, s, y, _ in steps(jqn.lbfgs, 0, 8, n, history=history):
        pairs.append((s, y))
        expected = np.eye(n) * (s @ y) / (y @ y)
        for pair in pairs[-history:]:
            expected = bfgs(expected, *pair)
        assert_close(after, expected, 1e-8)


def test_the_initial_matrix_follows_scaling_and_hess_inv0():
    def first(method, **options):
        return next(steps(method, 0, 1, **options))

    before, after, s, y, (old, _) = first(jqn.bfgs, scaling="none")
    assert_close((before, after), (np.eye(N), bfgs(np.eye(N), s, y)), 1e-12)
    assert_close(s, -old.grad / np.linalg.norm(old.grad), 1e-12)
    _, after, s, y, _ = first(jqn.bfgs, scaling="initial")
    assert_close(after, bfgs(np.eye(N) * (s @ y) / (y @ y), s, y), 1e-12)

    diagonal, matrix = np.arange(1.0, N + 1), random_quadratic(5, N)[0]
    assert_close(first(jqn.bfgs, hess_inv0=diagonal)[0], np.diag(diagonal), 0)
    assert_close(first(jqn.lbfgs, hess_inv0=diagonal)[0], np.diag(diagonal), 0)
    assert_close(first(jqn.bfgs, hess_inv0=matrix, form="cholesky")[0], matrix, 1e-11)
    assert_close(first(jqn.lbfgs, hess_inv0=lambda v: matrix @ v)[0], matrix, 1e-12)


def test_the_exact_hessian_solves_a_quadratic_in_one_step():
    matrix, b = random_quadratic(0, N, 1e3)
    for method, options in [
        (jqn.newton, {}),
        (jqn.bfgs, {"hess_inv0": "exact"}),
        (jqn.lbfgs, {"hess_inv0": lambda v: inv(matrix) @ v}),
    ]:
        result = method.run(quadratic, np.ones(N), (matrix, b), gtol=1e-9, **options)
        assert (result.success, result.n_iter, result.n_evals) == (True, 1, 2)
        assert_close(result.x, np.linalg.solve(matrix, b), 1e-11)


@pytest.mark.sampled("method")
@over("bfgs", "lbfgs")
def test_the_cautious_rule_skips_exactly_below_its_threshold(method):
    options = {"hess_inv0": 0.01, "line_search": fixed(1.0)}
    _, _, s, y, (old, _) = next(steps(method, 0, 1, **options))
    threshold = s @ y / (np.linalg.norm(old.grad) * (s @ s))
    for factor, skipped in [(0.99, False), (1.01, True)]:
        before, after, *_ = next(steps(method, 0, 1, cautious=factor * threshold, **options))
        assert np.array_equal(before, after) == skipped


@pytest.mark.parametrize("phi", [0.0, 0.5, 1.0])
def test_exact_searches_finish_a_quadratic_in_n_steps(phi):
    matrix, b = random_quadratic(1, N)
    search = more_thuente(c1=1e-10, c2=1e-9)
    result = jqn.broyden.run(
        quadratic, np.ones(N), (matrix, b), phi=phi, line_search=search, max_iter=N
    )
    assert_close(result.x, np.linalg.solve(matrix, b), 1e-8)
    assert_close(result.hess_inv.todense(), inv(matrix), 1e-7)


def test_the_cholesky_form_follows_the_inverse_form():
    args = random_quadratic(2, N)
    paths = [
        jqn.bfgs.run(convex_quartic, np.ones(N), args, form=form, trace="full", max_iter=15).trace.x
        for form in ("inverse", "cholesky")
    ]
    assert_close(*paths, 1e-9)


def test_sr1_recovers_the_hessian_of_a_quadratic():
    matrix, b = random_quadratic(3, N, 5.0)
    result = jqn.sr1.run(quadratic, np.ones(N), (matrix, b), max_evals=N + 1)
    assert_close(inv(result.hess_inv.todense()), matrix, 1e-6)
    # On negative curvature a step may repeat a direction, so it takes a few more.
    matrix -= 2 * np.eye(N)
    result = jqn.sr1.run(quadratic, np.ones(N), (matrix, b), max_evals=3 * N)
    assert_close(inv(result.hess_inv.todense()), matrix, 1e-5)


@over("sr1", "newton")
def test_negative_curvature_leads_away_from_a_saddle(method):
    def f(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    result = method.run(f, np.array([1.0, 1e-3]), trace=True)
    assert result.success
    assert_close(result.x, np.array([0.0, 1.0]), 1e-8)
    assert (np.diff(result.trace.fun) <= 0).all()


def test_newton_descends_where_the_hessian_vanishes():
    result = jqn.newton.run(lambda x: (x**4 / 4 - x).sum(), np.zeros(2))
    assert_close(result.x, np.ones(2), 1e-9)


def test_dfp_needs_its_tighter_search():
    tight = jqn.dfp.run(rosenbrock, np.tile(START, 3), gtol=1e-6)
    loose = jqn.dfp.run(rosenbrock, np.tile(START, 3), gtol=1e-6, line_search=more_thuente())
    assert tight.success
    assert tight.n_evals < loose.n_evals
