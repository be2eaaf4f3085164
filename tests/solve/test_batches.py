"""A `vmap` of solves gives the answers of single solves, in bounded memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from tests.helpers import (
    START,
    assert_close,
    convex_quartic,
    core_methods,
    lane,
    random_quadratic,
    rosenbrock,
)

both_loops = pytest.mark.parametrize("lanes", ["auto", 4])


@pytest.mark.sampled("method")
@core_methods
@pytest.mark.parametrize("lanes", ["auto", 4, "all"])
def test_a_batch_gives_the_single_answers(method, lanes):
    matrix, _ = random_quadratic(0, 4)
    bs = np.random.default_rng(0).normal(size=(71, 4))

    def solve(b):
        return method.run(
            convex_quartic, np.ones(4), (matrix, b), gtol=1e-7, lanes=lanes, trace=True
        )

    batch = jax.device_get(jax.jit(jax.vmap(solve))(bs))
    dense = batch.hess_inv.todense()
    for i in (0, 35, 36, 70):
        one = solve(bs[i])
        assert (batch.n_iter[i], batch.n_evals[i]) == (one.n_iter, one.n_evals)
        assert_close(lane((batch.x, batch.trace), i), (one.x, one.trace), 1e-9)
        assert_close(dense[i], one.hess_inv.todense(), 1e-5)


def test_problems_with_large_states_are_solved_one_at_a_time():
    def f(x, centre):
        return np.linspace(1, 50, 400) @ jnp.cosh(x - centre)

    centres = np.array([0.5, np.nan, -1])
    solve = jax.jit(jax.vmap(lambda c: jqn.bfgs.run(f, np.zeros(400), (c,)).x))
    compiled = solve.lower(centres).compile()
    assert_close(compiled(centres), np.outer([0.5, 0, -1], np.ones(400)), 1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 400 * 400 * 8


@pytest.mark.sampled("lanes")
@both_loops
@pytest.mark.core
def test_nested_vmaps_over_starts_and_closures_solve_each_problem(lanes):
    def solve(x0, a):
        return jqn.bfgs.run(lambda x: rosenbrock(x, a), x0, lanes=lanes).x

    starts, a = np.stack([START, -START, 2 * START]), np.linspace(0.5, 1.5, 5)
    x = jax.vmap(jax.vmap(solve, (None, 0)), (0, None), 1)(starts, a)
    assert_close(x, np.tile(np.stack([a, a**2], axis=1)[:, None], (1, 3, 1)), 1e-7)


@both_loops
@pytest.mark.parametrize("size", [0, 1])
def test_a_batch_may_hold_one_problem_or_none(lanes, size):
    result = jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, lanes=lanes))(np.zeros((size, 2)))
    assert_close(result.x, np.ones((size, 2)), 1e-7)
    assert f"{size} problems" in repr(result)


@pytest.mark.sampled("lanes")
@both_loops
def test_working_memory_does_not_grow_with_the_batch(lanes):
    """Memory would grow if shared data were copied, or if unused matrices were kept."""

    def working_bytes(size):
        solve = jax.vmap(
            lambda *a: jqn.bfgs.run(convex_quartic, np.ones(30), a, lanes=lanes).x, (None, 0)
        )
        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(30, 30), (size, 30)]]
        return jax.jit(solve).lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(100_000) <= 1.1 * working_bytes(1_000)


def test_long_lbfgs_updates_in_place_and_matches_the_short_one(optimised):
    def solve(weights):
        def f(x):
            return jnp.mean(weights * jnp.cosh(x - 1))

        return jqn.lbfgs.run(
            f, jnp.zeros_like(weights), history=10, max_iter=14, hess_inv0=weights.size / 9
        ).x

    short = np.linspace(1, 9, 7)
    long = np.tile(short, 10_001)
    compiled = jax.jit(solve).lower(long).compile()
    memory = compiled.memory_analysis()
    # A copy of either buffer would add ten vectors.
    assert memory.temp_size_in_bytes < 38 * long.nbytes
    assert_close(compiled(long), np.tile(solve(short), 10_001), 1e-9)
