import jax
import numpy as np
import pytest

import jqn
from tests.helpers import START, assert_close, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (2, 3, 2))


def test_the_callback_and_the_trace_agree_and_change_nothing(capsys):
    seen = []
    options = {"callback": seen.append, "trace": "full", "progress": True}
    result = jax.jit(lambda x: jqn.bfgs.run(rosenbrock, x, **options))(START)
    jax.effects_barrier()
    n, trace = int(result.n_iter), jax.device_get(result.trace)
    assert [iterate.n_iter for iterate in seen] == list(range(1, n + 1))
    assert_close(np.array([iterate.x for iterate in seen]), trace.x[1 : n + 1], 0)
    assert_close(trace.fun, jax.vmap(rosenbrock)(trace.x), 1e-12)
    assert_close((trace.x[0], trace.x[-1]), (START, result.x), 0)
    assert_close(result.x, jqn.bfgs.run(rosenbrock, START).x, 1e-9)
    assert f"{n}it" in capsys.readouterr().err


@pytest.mark.parametrize("lanes", [2, "all"])
def test_a_batch_has_one_bar_and_reports_every_problem(lanes, capsys):
    seen = []

    def solve(x):
        return jqn.lbfgs.run(rosenbrock, x, callback=seen.append, progress=True, lanes=lanes)

    result = jax.jit(jax.vmap(jax.vmap(solve)))(STARTS)
    jax.effects_barrier()
    assert len(seen) == result.n_iter.sum()
    last = {iterate.position: iterate.x for iterate in seen}
    assert_close(last, {index: result.x[index] for index in np.ndindex(2, 3)}, 0)
    shown = capsys.readouterr().err
    assert "6/6" in shown
    assert shown.count("\n") == 1
    assert "Results for 6 problems\n  CONVERGED" in repr(result)


def test_nothing_is_watched_by_default():
    lowered = jax.jit(lambda x: jqn.bfgs.run(rosenbrock, x)).lower(START)
    assert "callback" not in lowered.as_text()


def test_plots():
    result = jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, trace="full"))(STARTS[0])
    n = int(result.n_iter[1]) + 1
    line = jqn.plot.convergence(result, x="n_evals", y="fun", label="bfgs").lines[1]
    assert_close(line.get_data(), (result.trace.n_evals[1, :n], result.trace.fun[1, :n]), 0)
    ax = jqn.plot.path(rosenbrock, result)
    assert_close(ax.lines[2].get_xydata(), result.trace.x[1, :n], 0)
    assert ax.collections
    with pytest.raises(ValueError, match="trace=True"):
        jqn.plot.convergence(jqn.bfgs.run(rosenbrock, START))
