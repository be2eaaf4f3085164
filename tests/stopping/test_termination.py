"""Every solve ends: by its own rule on exact and degenerate fits, and at a limit otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn import Status
from tests.helpers import START, core_methods, rosenbrock

DEFAULT_LIMIT = 32 * 1000 + 8000


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def cubic(p, t):
    return p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3


def two_decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-2 * p[3] * t)


def peak(p, t):
    return p[0] * jnp.exp(-((t - 2.5 - p[1] / 4) ** 2) / (1 + p[2] ** 2)) + p[3]


def fit_exact_data(method, truths, dtype):
    """One batch, in which each row takes the model that its index names."""
    t, models = np.linspace(0, 5, 40, dtype=dtype), [decay, cubic, two_decays, peak]

    def curve(p, index):
        return jax.lax.select_n(index, *(model(p, t.astype(p.dtype)) for model in models))

    def fit(truth, index):
        y, x0 = curve(truth, index).astype(dtype), np.ones(4, dtype)
        if method is jqn.least_squares:
            return method.run(lambda p: curve(p, index) - y, x0)
        return method.run(lambda p: jnp.sum((curve(p, index) - y) ** 2), x0)

    return jax.jit(jax.vmap(fit))(truths, np.arange(len(truths), dtype=np.int32) % len(models))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("name", "fits"), [("least_squares", 6000), ("sr1", 400), ("bfgs", 2000)])
def test_no_exact_or_degenerate_fit_comes_near_the_limit(name, fits, dtype):
    rng = np.random.default_rng(0)
    truths = rng.uniform(0.5, 4, (fits, 4)).round(2) * (rng.random((fits, 4)) < 0.6)
    result = fit_exact_data(getattr(jqn, name), truths, dtype)
    assert result.n_evals.max() < DEFAULT_LIMIT // 3
    assert np.mean(result.success) > 0.8


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_exact_fit_whose_offset_tends_to_zero_takes_tens_of_evaluations(dtype):
    t, rng = np.linspace(0, 5, 40), np.random.default_rng(1)
    truths = np.vstack([[3.62, 1.9], rng.uniform([2, 0.5], [4, 2], (6000, 2)).round(2)])
    data = (truths[:, :1] * np.exp(-truths[:, 1:] * t)).astype(dtype)

    def fit(y):
        return jqn.least_squares.run(lambda p: decay(p, t.astype(dtype)) - y, np.ones(3, dtype))

    result = jax.jit(jax.vmap(fit))(data)
    assert result.success.all() and result.n_evals.max() < 100
    expected = np.pad(truths, ((0, 0), (0, 1)))
    np.testing.assert_allclose(result.x, expected, atol=1e3 * np.finfo(dtype).eps)


@core_methods
def test_a_line_search_method_does_not_creep_at_an_exact_fit(method):
    t, rng = np.linspace(0, 5, 40), np.random.default_rng(0)
    truths = rng.uniform(0.5, 4, (1000, 4)).round(2) * (np.arange(4) > 0)

    def fit(truth):
        return method.run(lambda p: jnp.sum((cubic(p, t) - cubic(truth, t)) ** 2), np.ones(4))

    result = jax.jit(jax.vmap(fit))(truths)
    assert result.success.all() and np.percentile(result.n_evals, 90) < 100
    assert result.n_evals.max() < 500
    np.testing.assert_allclose(result.x, truths, atol=1e-9)


def test_a_batch_of_chemical_equilibria_ends():
    def residuals(x, q):
        h, o, a, b, c = x
        laws = [h * o - 1e-14, h * b - 4.5e-7 * a, h * c - 4.7e-11 * b]
        return jnp.stack([*laws, a + b + c - q[0], h + q[1] - o - b - 2 * c])

    def fit(q):
        return jqn.least_squares.run(residuals, np.full(5, 1e-3), (q,), (0, None)).n_evals

    assert jqn.batched(fit)(10 ** np.random.default_rng(0).uniform(-4, -1, (1000, 2))).max() < 500


def test_a_trust_region_shrinks_after_a_trial_outside_the_domain():
    starts = 10 ** np.random.default_rng(0).uniform(-2, 2, (50, 3))
    result = jax.vmap(lambda x0: jqn.sr1.run(lambda x: jnp.sum(x - jnp.log(x)), x0))(starts)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


class SlowSearch:
    """A line search that takes 190 trials over each short step."""

    def start(self, value, slope, step, max_step):
        return jqn.linesearch.Proposal(jnp.full_like(step, 1e-4), state=jnp.int32(1))

    def advance(self, trials, step, value, slope):
        return jqn.linesearch.Proposal(step * 1.001, trials + 1, accept=trials >= 190)


def by_ask_and_tell(**options):
    solver, evaluate = jqn.bfgs.solver(None, **options), jax.value_and_grad(rosenbrock)
    solve = jax.lax.while_loop(
        lambda solve: ~solve.done,
        lambda solve: solver.tell(solve, *evaluate(solver.ask(solve))),
        solver.start(START),
    )
    return solver.result(solve)


def plain(**options):
    return jqn.bfgs.run(rosenbrock, START, **options)


DRIVERS = {
    "plain": plain,
    "traced max_iter": lambda **own: jax.jit(lambda n: plain(max_iter=n, **own))(1000),
    "pool": lambda **own: jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, lanes=2, **own))(
        np.tile(START, (3, 1))
    ),
    "ask and tell": by_ask_and_tell,
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_solve_has_a_limit_on_evaluations_by_default(driver):
    result = DRIVERS[driver](line_search=SlowSearch())
    assert np.all(result.status == Status.MAX_EVALS) and np.all(result.n_evals == DEFAULT_LIMIT)


@pytest.mark.parametrize("lanes", [2, "all"])
def test_a_finished_problem_counts_no_evaluations_while_it_waits_for_others(lanes):
    starts = np.array([[1, 1.001], [-1.2, 1], [3, -3], [1.1, 1.2]])
    found = jax.vmap(lambda x0: jqn.bfgs.run(rosenbrock, x0, lanes=lanes).n_evals)(starts)
    assert found.tolist() == [jqn.bfgs.run(rosenbrock, x0).n_evals for x0 in starts]


def test_a_huge_max_iter_does_not_overflow_the_default_limit():
    assert plain(max_iter=10**12).success
    assert jax.jit(lambda n: plain(max_iter=n))(np.int32(2**31 - 1)).success


def test_one_step_has_a_limit_on_evaluations(monkeypatch):
    """No known problem reaches the real limit, so the test lowers it."""
    monkeypatch.setattr("jqn._stopping.limits.EVALUATIONS_PER_STEP", 50)
    solver = jqn.bfgs.solver(lambda x: rosenbrock(x) + x[0], line_search=SlowSearch())
    state, _ = solver.step(solver.init(START), START)
    assert state.status == Status.MAX_EVALS and state.n_evals == 1 + 50
