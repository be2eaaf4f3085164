"""Large fits against SciPy, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jqn
from benchmarks.large_fits.workloads import bundle
from jqn.least_squares import run, solver
from tests.helpers import assert_close, central_difference, count_compiles, lane
from tests.large_fits.models import CURVES, T, by_scipy, decay_data, decays, flattened, pattern_of

X0, Y, TRUTH = decay_data()
PATTERN = pattern_of(decays, X0, Y)
BEST = by_scipy(decays, X0, Y)[0]
WAYS = {"pattern": scipy.sparse.csr_array(PATTERN), "matrix-free": "matrix-free"}
both_ways = pytest.mark.parametrize("way", WAYS)


def is_large(state):
    return max(map(np.size, jax.tree.leaves(state))) <= state.point.x.size


@pytest.mark.core
def test_the_pattern_is_found_and_new_data_or_indices_compile_nothing():
    def residuals(p, curve, t, y):
        return p["own"][curve, 0] * jnp.exp(-p["rate"] * t) + p["own"][curve, 1] - y

    rng, x0 = np.random.default_rng(0), {"own": np.ones((6_000, 2)), "rate": 0.5}
    truth = {"own": rng.uniform(1, 2, (6_000, 2)), "rate": 1.3}

    def solved():
        order = rng.permutation(30_000)
        data = np.repeat(np.arange(6_000), 5)[order], np.tile(np.arange(5.0), 6_000)[order]
        return run(residuals, x0, (*data, np.asarray(residuals(truth, *data, 0.0))))

    for result in (solved(), solved()):
        assert result.success and result.n_evals < 30 and is_large(result.state)
        assert_close(result.x, truth, 1e-10)
    with count_compiles() as compiles:
        solved()
    assert not compiles


@both_ways
@pytest.mark.parametrize("case", ["plain", "bounds", "fixed", "cauchy", "gaps"])
@pytest.mark.sampled("way", "case")
def test_the_solution_is_scipys(way, case):
    y, ours, theirs, residuals = Y.copy(), {}, {}, decays
    if case == "bounds":
        ours = {"bounds": ({"own": 0.0, "rate": 0.0, "slope": -1.0}, 1.8)}
        theirs = {"bounds": (np.append(np.zeros(2 * CURVES + 1), -1), 1.8)}
    elif case == "fixed":
        ours, residuals = {"fixed": {"rate": True}}, lambda p, y: decays(p | {"rate": 0.7}, y)
    elif case == "cauchy":
        y[::2, 3] += 2
        ours = theirs = {"loss": "cauchy", "f_scale": 0.1}
    elif case == "gaps":  # One curve has no data at all.
        y[2], y[4, :5] = np.nan, np.nan

        def residuals(p, y):
            return jnp.where(jnp.isnan(y), 0, decays(p, jnp.nan_to_num(y)))

    result = run(decays if case == "fixed" else residuals, X0, (y,), sparsity=WAYS[way], **ours)
    x, cost = by_scipy(residuals, X0, y, **theirs)
    assert result.success and is_large(result.state)
    assert_close(result.fun, cost, 0, 1e-8)
    if case == "gaps":
        x["own"] = x["own"].at[2].set(1)
    assert_close(result.x, x | ({"rate": 0.7} if case == "fixed" else {}), 1e-4)


@both_ways
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.sampled("way", "dtype")
def test_exact_data_in_any_units(way, dtype):
    y, rtol = decay_data(noise=0)[1].astype(dtype), 1e-9 if dtype == np.float64 else 2e-3
    for size, unit in [(1, 1), (1e-8, 1e12), (1e6, 1e-16)]:
        units = jax.tree.map(dtype, {"own": unit, "rate": 1 / unit, "slope": 1.0})

        def residuals(p, units, size):
            return size * decays(jax.tree.map(jnp.divide, p, units), y, T.astype(dtype))

        x0 = jax.tree.map(lambda v, u: np.asarray(v * u, dtype), X0, units)
        result = run(residuals, x0, (units, dtype(size)), sparsity=WAYS[way])
        assert result.success
        assert_close(jax.tree.map(np.divide, result.x, units), TRUTH, rtol)


@both_ways
@pytest.mark.sampled("way")
def test_a_start_on_a_saddle_is_left_and_open_directions_are_no_failure(way):
    data = np.random.default_rng(0).normal(size=(9, 5))

    def residuals(p):
        return p[0][:, None] * p[1][None, :] - data

    x0 = np.zeros(9), np.zeros(5)
    result = run(residuals, x0, sparsity=pattern_of(residuals, x0) if way == "pattern" else way)
    assert result.success
    assert_close(result.fun, np.sum(np.linalg.svd(data)[1][1:] ** 2) / 2, 0, 1e-7)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_shared_parameter_may_not_run_away_but_one_of_a_block_may(is_shared):
    """The best `distance` is infinite for a negative parallax."""
    parallax, y = np.append(-0.1, np.full(99, -0.1 if is_shared else 0.5)), decay_data(100)[1]

    def residuals(p):
        return [p["own"][:, None] - y, (1 + p["own"] ** 2 / 100) / p["distance"] - parallax]

    x0 = {"distance": 1.0 if is_shared else np.ones(100), "own": np.zeros(100)}
    result = run(residuals, x0, jacobian_limit=1)
    assert np.ravel(result.x["distance"])[0] > 1e5
    assert result.status == (jqn.Status.LEVELLED_OFF if is_shared else jqn.Status.CONVERGED)
    assert_close(result.x["own"], y.mean(axis=1), 1e-5)


def test_a_curve_that_turns_into_a_line_is_no_success():
    """From a negative rate, the amplitude and the baseline of the first run away and cancel."""

    def residuals(p, y):
        return p[:, :1] * jnp.exp(-p[:, 1:2] * T[None]) + p[:, 2:] - y

    y, x0 = decay_data(40)[1], np.ones((40, 3))
    assert run(residuals, x0, (y,), jacobian_limit=1).success
    x0[0] = -1, -0.1, 2
    result = run(residuals, x0, (y,), jacobian_limit=1)
    assert result.x[0, 0] < -1e3 and result.status == jqn.Status.LEVELLED_OFF


@pytest.mark.thorough
def test_no_point_of_a_rough_scene_is_thrown_behind_its_cameras():
    """The least cost is that of the noise: its variance is 1/4, and the frame leaves 7 open."""
    with jax.numpy_rank_promotion("allow"):
        fit = bundle(seed=20, is_rough=True)
        result = run(fit.residuals, fit.x0, fit.args)
    freedom = fit.args[2].size - sum(v.size for v in fit.x0.values()) + 7
    assert result.success
    assert abs(8 * result.fun - freedom) < 3 * np.sqrt(2 * freedom)


@pytest.mark.parametrize("kind", ["long row", "while loop", "custom_vjp", "complex"])
@pytest.mark.sampled("kind")
def test_unusual_functions(kind):
    x0, y, _ = decay_data(60)
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda v: (jnp.exp(v),) * 2, lambda value, u: (value * u,))

    def squared_by_loop(v):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] ** 2), (0, v))[1]

    def with_prior(function, p):
        return [decays(p, y), function(p["own"])]

    ours, plain = {
        "long row": (lambda own: own.sum()[None] - 90,) * 2,
        "while loop": (jax.vmap(squared_by_loop), jnp.square),
        "custom_vjp": (exp, jnp.exp),
        "complex": (
            lambda own: jax.lax.complex(own[:, 0] - 1, own[:, 1]),
            lambda own: own - np.array([[1.0, 0]]),
        ),
    }[kind]
    result = run(lambda p: with_prior(ours, p), x0, jacobian_limit=1)
    assert result.success and result.n_evals < 60 and is_large(result.state)
    assert_close(result.fun, by_scipy(lambda p: with_prior(plain, p), x0)[1], 0, 1e-9)


@both_ways
@pytest.mark.sampled("way")
def test_batches_and_implicit_derivatives(way):
    def rate(scale, y):
        bounds = ({"own": 0.0, "rate": 0.0, "slope": -1.0}, np.inf)
        return run(decays, X0, (y, scale * T), bounds, sparsity=WAYS[way]).x["rate"]

    ys = np.stack([Y, decay_data(seed=1)[1]])
    rates, (by_scale, by_data) = jax.jit(jax.vmap(jax.value_and_grad(rate, (0, 1)), (None, 0)))(
        1.0, ys
    )
    assert_close(by_scale, -rates, 1e-7)  # A rate is inversely proportional to the unit of time.
    sides = np.append(np.zeros(2 * CURVES + 1), -1), np.inf
    change = np.random.default_rng(2).normal(size=Y.shape)
    exact = central_difference(
        lambda h: by_scipy(decays, X0, ys[1] + h * change, bounds=sides)[0]["rate"], 0.0, 1e-4
    )
    assert_close(np.sum(lane(by_data, 1) * change), exact, 0, 2e-3)


def test_steps_files_traces_and_the_inverse_hessian_agree_with_run(tmp_path):
    seen = []
    result = run(
        decays, X0, (Y,), sparsity=PATTERN, trace=True, callback=lambda i: seen.append(i.fun)
    )
    assert_close(result.x, BEST, 1e-7)
    assert_close(result.trace.fun[1 : result.n_iter + 1], np.array(seen), 0)
    function, flat, _ = flattened(decays, result.x, Y)
    jacobian = np.asarray(jax.jacfwd(function)(flat))
    assert_close(
        jax.jit(lambda r: r.hess_inv.todense())(result), np.linalg.inv(jacobian.T @ jacobian), 1e-8
    )

    steps = solver(lambda p: decays(p, Y), sparsity=PATTERN)
    state, x = steps.step(first := steps.init(X0), X0)
    jqn.save(tmp_path / "state.npz", state)
    state = jqn.load(tmp_path / "state.npz", first)
    while not state.done:
        state, x = steps.step(state, x)
    assert state.success and state.n_iter == result.n_iter
    assert_close(x, result.x, 1e-9)


def test_a_fit_of_middle_size_keeps_its_dense_states_and_opens_either_kind(tmp_path):
    x0, y, _ = decay_data(170)
    steps = solver(residuals := lambda p: decays(p, y))
    dense, large = steps.init(x0), run(residuals, x0, max_iter=1).state
    assert is_large(large) and not is_large(dense)
    for state, like in (dense, large), (large, dense):
        jqn.save(tmp_path / "state.npz", state)
        loaded = jqn.load(tmp_path / "state.npz", like)
        assert_close(jax.tree.leaves(loaded), jax.tree.leaves(state), 0)
        warm = jax.eval_shape(lambda state: run(residuals, x0, warm_start=state).state, loaded)
        assert jax.tree.structure(warm) == jax.tree.structure(state)
    assert steps.step(dense, x0)[0].fun < dense.fun


def test_traced_indices_give_a_fit_by_products():
    rng = np.random.default_rng(0)
    index, y = rng.permutation(24_000) % 12_000, rng.normal(size=24_000)
    result = jax.jit(lambda index: run(lambda x: x[index] - y, jnp.zeros(12_000)))(index)
    assert result.success
    assert_close(result.x, np.bincount(index, y) / 2, 1e-6)


def test_a_wrong_pattern_is_found_even_where_the_start_hides_it():
    x0, wrong = X0 | {"own": np.zeros((CURVES, 2))}, PATTERN.copy()
    wrong[17, -2] = False  # The derivative in the rate is zero with the amplitude.
    with pytest.raises(ValueError, match="pattern is wrong: residual 17 depends"):
        run(decays, x0, (Y,), sparsity=wrong)


@pytest.mark.thorough
def test_a_wrong_pattern_under_jit_is_a_status():
    status = jax.jit(lambda y: run(decays, X0, (y,), sparsity=PATTERN[::-1]).status)(Y)
    assert status == jqn.Status.INVALID_OPTION


def too_dense():
    pattern = scipy.sparse.lil_array((20_000, 20_000))
    pattern[:40] = 1
    run(jnp.cumsum, np.ones(20_000), sparsity=pattern)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: run(decays, X0, (Y,), sparsity="sparse"), ValueError, "`sparsity` must be"),
        (lambda: run(decays, X0, (Y,), sparsity=PATTERN.T), ValueError, "96 residuals and 18 par"),
        (lambda: solver(None, sparsity="matrix-free"), ValueError, "neither `ask` and `tell`"),
        (too_dense, ValueError, '20,000 entries in a row.*"matrix-free"'),
        (
            lambda: run(decays, X0, (Y,), sparsity="matrix-free", autodiff="forward"),
            ValueError,
            "only forward mode",
        ),
        (
            lambda: jax.grad(
                lambda y: run(decays, X0, (y,), sparsity="matrix-free", derivative="unrolled").fun
            )(Y),
            TypeError,
            "cannot be differentiated",
        ),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
