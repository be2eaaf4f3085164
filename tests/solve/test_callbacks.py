"""Callbacks, traces and progress bars report a solve, and a callback or Ctrl-C stops it."""

import signal
import threading

import jax
import numpy as np
import pytest

import jqn
from tests.helpers import START, assert_close, central_difference, rosenbrock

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


@pytest.mark.sampled("lanes")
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


def test_a_solve_has_no_host_callback_by_default():
    lowered = jax.jit(lambda x: jqn.bfgs.run(rosenbrock, x)).lower(START)
    assert "callback" not in lowered.as_text()


def stop_at(n_iter, only=None):
    def callback(iterate):
        if iterate.n_iter == n_iter and only in (None, iterate.position):
            raise StopIteration

    return callback


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.core
def test_a_callback_stops_a_solve(wrap):
    result = wrap(lambda x: jqn.bfgs.run(rosenbrock, x, callback=stop_at(4)))(START)
    assert (result.status, result.success, result.n_iter) == (jqn.Status.STOPPED, False, 4)
    assert_close(result.x, jqn.bfgs.run(rosenbrock, START, max_iter=4).x, 1e-9)

    solver = jqn.bfgs.solver(rosenbrock, callback=stop_at(2))
    state, x, step = solver.init(START), START, wrap(solver.step)
    for _ in range(4):
        state, x = step(state, x)
    assert (state.status, state.n_iter) == (jqn.Status.STOPPED, 2)


def test_a_callback_stops_only_its_own_problem():
    result = jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, callback=stop_at(3, (1,))))(STARTS[0])
    assert result.success.tolist() == [True, False, True]
    assert (result.status[1], result.n_iter[1]) == (jqn.Status.STOPPED, 3)


def test_an_unrolled_derivative_stops_where_the_callback_did():
    def solve(x0):
        options = {"derivative": "unrolled", "max_evals": 12, "callback": stop_at(2)}
        return jqn.bfgs.run(lambda x: jax.numpy.cosh(x), x0, **options).x

    assert_close(jax.jvp(solve, (3.0,), (1.0,)), (solve(3.0), central_difference(solve, 3.0)), 1e-7)


def test_an_error_in_a_callback_comes_through_as_it_is(capsys):
    with pytest.raises(ZeroDivisionError):
        jqn.bfgs.run(rosenbrock, START, callback=lambda _: 1 / 0, progress=True)
    assert "1it" in capsys.readouterr().err


def test_ctrl_c_ends_a_solve_that_would_not_end():
    """The signal comes while compiled code runs, which Python cannot interrupt."""

    def solve(max_iter):
        search = jqn.linesearch.fixed(1e-9)
        return jqn.lbfgs.run(rosenbrock, np.zeros(3000), line_search=search, max_iter=max_iter)

    assert solve(5).n_iter == 5
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solve(10**9)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_ctrl_c_inside_a_callback_of_f_is_still_an_interrupt():
    def interrupted(x):
        raise KeyboardInterrupt

    def f(x):
        return (x - jax.pure_callback(interrupted, x, jax.lax.stop_gradient(x))) ** 2

    with pytest.raises(KeyboardInterrupt):
        jqn.bfgs.run(f, 1.0)
