"""`jqn.plot` draws the trace of a result."""

import jax
import numpy as np
import pytest

import jqn
from tests.helpers import START, assert_close, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (3, 2))


def test_the_plots_draw_the_trace_and_refuse_a_result_without_one():
    result = jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, trace="full"))(STARTS)
    n = int(result.n_iter[1]) + 1
    line = jqn.plot.convergence(result, x="n_evals", y="fun", label="bfgs").lines[1]
    assert_close(line.get_data(), (result.trace.n_evals[1, :n], result.trace.fun[1, :n]), 0)
    ax = jqn.plot.path(rosenbrock, result)
    assert_close(ax.lines[2].get_xydata(), result.trace.x[1, :n], 0)
    assert ax.collections
    with pytest.raises(ValueError, match="trace=True"):
        jqn.plot.convergence(jqn.bfgs.run(rosenbrock, START))
