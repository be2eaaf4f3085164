"""Small solves compile to one CPU kernel, and the rewrites that allow it change no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn._xla import kernel, logarithm
from tests.helpers import (
    START,
    assert_close,
    random_quadratic,
    rosenbrock,
)


def many_operations(x, rows):
    u = 0.5 + 0.1 * jnp.tanh(x)
    names = """abs arccos arcsin arcsinh arctan arctanh cbrt cos cosh exp exp2 expm1 log log1p sin
        sinh sqrt square tan"""
    special = jax.scipy.special
    smooth = [getattr(jnp, name) for name in names.split()]
    smooth += [special.gammaln, special.expit, jax.lax.rsqrt]
    total = sum(g(u) for g in smooth) + jnp.arccosh(1 + u) + jnp.arctan2(u, 2.0) + u**u + u % 2
    total += jax.lax.clamp(0.0, u, 1.0) * (
        jnp.floor(u) + jnp.ceil(u) + jnp.round(u / 9) + jnp.sign(u)
    )
    mixed = (
        jnp.cumsum(u[::-1]).sum()
        + jnp.prod(u[:3])
        + jax.nn.logsumexp(rows @ x)
        + (rows * x[None]).sum(0).sum()
    )
    return (total.sum() + mixed) / 10 + x @ x


def wide(x, rows):
    return jnp.sum(jax.nn.softplus(rows @ x)) + x @ x


@pytest.mark.parametrize(
    ("f", "shape", "fits"),
    [
        (many_operations, (90, 45), True),
        (wide, (180, 180), True),
        (wide, (4096, 2), False),
        (lambda x, rows: wide(x, rows @ rows), (40, 40), False),
        (
            lambda x, rows: wide(jnp.sort(x), rows) + jnp.sum((x - np.arange(3.0)) ** 2),
            (5, 3),
            False,
        ),
    ],
    ids=["many operations", "largest arrays", "long sum", "matrix product", "sort"],
)
@pytest.mark.core
def test_one_kernel_is_asked_for_only_where_it_works(f, shape, fits, optimised):
    rows = np.random.default_rng(0).normal(size=shape) / 4
    lowered = jax.jit(lambda x, rows: jqn.bfgs.run(f, x, (rows,), gtol=1e-8)).lower(
        np.ones(shape[1]), rows
    )
    assert ("xla_cpu_small_call" in lowered.as_text()) == (fits and kernel.is_available())
    result = lowered.compile()(np.ones(shape[1]), rows)
    assert np.abs(jax.jit(jax.grad(f))(result.x, rows)).max() < 2e-8


@pytest.mark.core
def test_small_bounded_fits_are_one_kernel(optimised):
    targets = np.random.default_rng(0).normal(size=(9, 3))

    def solve(target):
        return jqn.lbfgsb.run(lambda x: jnp.cosh(x - target).sum(), np.ones(3), bounds=(0, 1)).x

    lowered = jax.jit(jax.vmap(solve)).lower(targets)
    assert ("xla_cpu_small_call" in lowered.as_text()) == kernel.is_available()
    assert_close(lowered.compile()(targets), targets.clip(0, 1), 1e-9)


@pytest.mark.core
def test_one_kernel_takes_constant_and_unused_inputs(optimised):
    matrix, b = random_quadratic(0, 12)
    unused = np.ones((3, 3))

    def solve(scale, ignored):
        def f(x):
            _ = ignored + unused.sum() * x[0]
            return x @ matrix @ x / 2 - scale * (b @ x)

        return jqn.lbfgs.run(f, np.zeros(12)).x

    assert_close(jax.jit(solve)(2.0, 0.0), 2 * np.linalg.solve(matrix, b), 1e-9)
    scales = np.array([1.0, 3.0])
    expected = np.outer(scales, np.linalg.solve(matrix, b))
    assert_close(jax.jit(jax.vmap(solve))(scales, scales), expected, 1e-9)


def with_products(x, rows):
    stack = jnp.einsum("bij,bkj->kbi", rows.reshape(2, 4, 4), x.reshape(2, 2, 4))
    return jnp.sum(jnp.cosh(rows @ x.reshape(4, 4) - 1)) + jnp.sum(stack**2) + x @ x


def with_indices(x, rows):
    table, some = x.reshape(4, 4), np.array([3, 0, 0, -2])
    moved = table.at[some[:2], 1:].set(table[1:3, :3]).at[:, np.array([1, 1, 9])].add(table[:, :3])
    picked = table[some].T + table[some, some[::-1]][None] + table[:, some]
    outside = x.at[np.array([2, 99])].get(mode="fill", fill_value=0.5)
    return jnp.sum((moved + picked - rows[:4]) ** 2) + jnp.sum(outside**2) + x @ x


def with_factors(x, rows):
    factor = jnp.linalg.cholesky(rows.T @ rows + jnp.diag(jnp.exp(x[:4])))
    solve = jax.scipy.linalg.solve_triangular
    solved = solve(factor.T, rows[:4]) + solve(
        factor, rows[4:], lower=True, trans=1, unit_diagonal=True
    )
    white = jax.scipy.linalg.cho_solve((factor, True), x[4:8] - 1)
    return jnp.log(jnp.diagonal(factor)).sum() + jnp.sum(solved**2) + white @ white + x @ x


def with_logarithms(x, rows):
    return jax.nn.softplus(rows @ x.reshape(4, 4)).sum() + jnp.log(jnp.cosh(x - 2)).sum() + x @ x


@pytest.mark.sampled("f", "lanes")
@pytest.mark.parametrize(
    "f, lanes",
    [(with_products, "auto"), (with_indices, "auto"), (with_factors, "auto")]
    + [(with_logarithms, "auto"), (with_logarithms, 2)],
)
@pytest.mark.core
def test_rewritten_operations_change_nothing(f, lanes):
    rows = np.random.default_rng(0).normal(size=(3, 8, 4))
    solve = jax.vmap(lambda r: jqn.bfgs.run(f, np.ones(16), (r,), gtol=1e-8, lanes=lanes))
    lowered = jax.jit(solve).lower(rows)
    in_kernel = kernel.is_available() and lanes == "auto"
    assert ("xla_cpu_small_call" in lowered.as_text()) == in_kernel
    result = lowered.compile()(rows)
    assert result.success.all()
    assert_close(
        (result.fun, result.grad), jax.jit(jax.vmap(jax.value_and_grad(f)))(result.x, rows), 1e-11
    )


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_the_vectorised_logarithms_are_right_to_the_last_bit(name, optimised):
    rng = np.random.default_rng(0)
    sizes = np.exp(np.concatenate([rng.uniform(-700, 700, 2000), rng.uniform(-40, 1, 4000)]))
    x = np.concatenate([sizes, -sizes, [0, 1, -1, np.inf, -np.inf, np.nan, np.finfo(float).max]])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found, finite = np.asarray(jax.jit(getattr(logarithm, name))(x)), np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(found[finite], expected[finite], 1)


@pytest.mark.core
def test_the_kernel_is_marked_only_when_lowered_for_a_cpu():
    solve = jax.jit(lambda x: jqn.bfgs.run(rosenbrock, x).x)
    for platform, marked in [("cuda", False), ("cpu", kernel.is_available())]:
        text = jax.export.export(solve, platforms=[platform])(START).mlir_module()
        assert ("xla_cpu_small_call" in text) == marked
