"""`start`, `ask` and `tell` solve a problem whose function the user evaluates."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jqn
from tests.helpers import NAMES, START, Recorder, assert_close, rosenbrock

OWN = {"lbfgsb": {"bounds": (-2, 0.8)}, "owlqn": {"l1": np.array([0.3, 30])}}


def finish(solver, solve, evaluate=lambda x: (rosen(x), rosen_der(x))):
    asked = []
    while not solve.done:
        asked.append(np.asarray(solver.ask(solve)))
        solve = solver.tell(solve, *evaluate(asked[-1]))
    return solve, np.array(asked)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", [name for name in NAMES if name != "newton"])
def test_ask_returns_the_points_that_run_evaluates(name):
    method, options, f = getattr(jqn, name), OWN.get(name, {}), Recorder(rosenbrock)
    solver, expected = method.solver(None, **options), method.run(f, START, **options)
    solve, asked = finish(solver, solver.start(START))
    result = solver.result(solve)
    assert_close(asked[:15], f.seen()[:15], 1e-7)
    assert result.success
    assert result.n_evals == len(asked)
    assert_close((result.x, result.fun), (expected.x, expected.fun), 1e-6)
    chex.assert_trees_all_equal(solver.tell(solve, 0.0, [1.0, np.nan]), solve)


def test_a_pending_solve_resumes_in_another_process(tmp_path):
    solver = jqn.lbfgsb.solver(None, bounds=(-2, 2))
    solve = solver.start(START)
    while solve.n_evals == solve.state.n_evals:  # until it is in the middle of a search
        x = np.asarray(solver.ask(solve))
        solve = solver.tell(solve, rosen(x), rosen_der(x))
    jqn.save(tmp_path / "solve.npz", solve)
    program = f"""
import jqn, numpy as np, tests.conftest
tests.conftest.quick_settings()
from tests.interface.test_ask_and_tell import finish
solver = jqn.lbfgsb.solver(None, bounds=(-2, 2))
solve = jqn.load({str(tmp_path / "solve.npz")!r}, solver.start(np.zeros(2)))
np.save({str(tmp_path / "asked.npy")!r}, finish(solver, solve)[1])"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert_close(np.load(tmp_path / "asked.npy"), finish(solver, solve)[1], 0)


@pytest.mark.core
def test_tell_works_under_jit_vmap_and_while_loop():
    solver = jqn.bfgs.solver(None, max_evals=70)

    def solve(x0, a):
        def advance(solve):
            return solver.tell(solve, *jax.value_and_grad(rosenbrock)(solver.ask(solve), a))

        return solver.result(jax.lax.while_loop(lambda s: ~s.done, advance, solver.start(x0)))

    result = jax.jit(jax.vmap(solve))(np.stack([START, START, 300 * START]), np.array([1, 0.5, 1]))
    assert_close(result.x[:2], np.array([[1, 1], [0.5, 0.25]]), 1e-7)
    assert (result.status[2], result.n_evals[2]) == (jqn.Status.MAX_EVALS, 70)


def test_ask_and_tell_take_pytrees_and_recover_from_a_nan_value():
    solver = jqn.bfgs.solver(None)
    solve = solver.start({"r": 0.5, "z": np.ones(1, complex), "activation": jnp.tanh})
    while not solve.done:
        p = solver.ask(solve)
        r, z = float(p["r"]), np.asarray(p["z"])
        value = r - np.log(r) / 100 + abs(z[0] - 1j) ** 2 if r > 0 else np.nan
        solve = solver.tell(solve, value, p | {"r": 1 - 0.01 / r, "z": 2 * np.conj(z - 1j)})
    x = solver.result(solve).x
    assert x.pop("activation") is jnp.tanh
    assert_close(x, {"r": 0.01, "z": np.array([1j])}, 1e-8)


def test_misuse_raises_and_leaves_the_solve_usable():
    solver = jqn.bfgs.solver(None)
    solve = solver.start(START)
    for message, call in {
        "gradient must be shaped": lambda: solver.tell(solve, 1.0, np.ones(3)),
        "value must be a real scalar": lambda: solver.tell(solve, np.ones(2), np.ones(2)),
        "gradient must hold": lambda: solver.tell(solve, 1.0, None),
        "must come from `start`": lambda: solver.ask(solve.state),
        "does not fit": lambda: jqn.lbfgs.solver(None).tell(solve, 1.0, START),
        "use `start`": lambda: solver.init(START),
        "no Hessians": lambda: jqn.newton.solver(None).start(START),
        "`has_aux`": lambda: jqn.bfgs.solver(None, has_aux=True).start(START),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert solver.result(solve).status == jqn.Status.RUNNING
    assert_close(solver.result(finish(solver, solve)[0]).x, np.ones(2), 1e-7)
