"""Saved states. Those in `states/` stand for what users hold: never write them again."""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn._stopping.rule import PAUSED
from tests.helpers import NAMES, START, assert_close, rosenbrock

STATES = Path(__file__).parent.parent / "states" / "format-1"
SOLVERS = {name: getattr(jqn, name).solver(rosenbrock) for name in NAMES} | {
    "cholesky": jqn.bfgs.solver(rosenbrock, form="cholesky"),
    "fixed-step": jqn.bfgs.solver(rosenbrock, line_search=jqn.linesearch.fixed(1e-3), max_iter=9),
}


def like(name, x0=START):
    return jax.eval_shape(SOLVERS[name].init, x0)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_released_state_opens_and_resumes(name):
    """Each is three steps from `START`."""
    state = jqn.load(STATES / f"{name}.npz", like(name))
    assert state.n_iter == 3
    assert_close(state.fun, rosenbrock(state.x), 1e-12)
    x = state.x
    while not state.done:
        state, x = SOLVERS[name].step(state, x)
    if name == "fixed-step":
        assert state.n_iter == 9
    else:
        assert_close(x, np.ones(2), 1e-6)


def two_leaves(p):
    return jnp.sum(np.linspace(1, 9, 400) * (jnp.append(p["w"], p["b"]) - np.arange(400.0)) ** 2)


LARGE_START = {"b": np.zeros(100), "w": np.zeros((20, 15))}


def test_a_released_state_with_interleaved_leaves_and_pending_updates():
    """Three steps from `LARGE_START`."""
    solver = jqn.bfgs.solver(two_leaves)
    state = jqn.load(STATES / "bfgs-large.npz", jax.eval_shape(solver.init, LARGE_START))
    assert_close(state.grad, jax.grad(two_leaves)(state.x), 1e-9)
    resumed, fresh = (state, state.x), (solver.init(LARGE_START), LARGE_START)
    for _ in range(4):
        fresh = solver.step(*fresh)
    assert_close(solver.step(*resumed)[1], fresh[1], 1e-8)


def test_a_resumed_solve_equals_the_uninterrupted_one(tmp_path):
    solver = SOLVERS["lbfgs"]
    state, x = solver.step(*solver.step(solver.init(START), START))
    jqn.save(tmp_path / "state.npz", state)
    np.savez(tmp_path / "leaves.npz", *jax.tree.leaves(state))
    with np.load(tmp_path / "leaves.npz") as file:
        by_hand = jax.tree.unflatten(jax.tree.structure(state), list(file.values()))
    for restored in (jqn.load(tmp_path / "state.npz", state), by_hand):
        chex.assert_trees_all_equal(solver.step(restored, restored.x), solver.step(state, x))


def test_a_mismatched_state_is_refused(tmp_path):
    saved = STATES / "bfgs.npz"
    (tmp_path / "cut.npz").write_bytes(saved.read_bytes()[:500])
    with np.load(saved) as file:
        np.savez(tmp_path / "future.npz", **{**file, "format": np.int32(99)})
    for path, target, message in [
        (saved, like("lbfgs"), "does not fit this solver"),
        (saved, like("bfgs", np.ones(3)), r"float64\[2\], not float64\[3\]"),
        (tmp_path / "cut.npz", like("bfgs"), "not a whole state"),
        (tmp_path / "future.npz", like("bfgs"), "format 99"),
    ]:
        with pytest.raises(ValueError, match=message):
            jqn.load(path, target)
    with pytest.raises(ValueError, match="`state` does not fit"):
        SOLVERS["lbfgs"].step(jqn.load(saved, like("bfgs")), START)


def test_the_monitor_may_change_between_releases(tmp_path):
    with np.load(STATES / "lbfgs.npz") as file:
        other = {name.replace("watch/idle", "watch/other"): file[name] for name in file}
    np.savez(tmp_path / "other.npz", **other)
    state = jqn.load(tmp_path / "other.npz", like("lbfgs"))
    whole = jqn.load(STATES / "lbfgs.npz", like("lbfgs"))
    chex.assert_trees_all_equal((state.point, state.curvature), (whole.point, whole.curvature))
    x = state.x
    while not state.done:
        state, x = SOLVERS["lbfgs"].step(state, x)
    assert state.success
    assert_close(x, np.ones(2), 1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_a_single_precision_matrix_opens_in_either_format(version):
    """Each is three steps from `START`. Format 1 holds the matrix, and format 2 its square root."""
    path, solver = STATES.parent / f"format-{version}" / "bfgs-float32.npz", SOLVERS["bfgs"]
    target = like("bfgs", START.astype(np.float32))
    with np.load(path) as file:
        matrix, leaves = file["curvature/matrix"], [file[name] for name in file][:-1]
    matrix = matrix if version == 1 else matrix @ matrix.T
    # Orbax and `numpy.savez` restore the leaves with no help from jqn.
    for state in (jqn.load(path, target), jax.tree.unflatten(jax.tree.structure(target), leaves)):
        for method in (jqn.bfgs, jqn.dfp):
            warm = method.run(rosenbrock, state.x, warm_start=state, max_iter=0)
            assert_close(warm.hess_inv.todense(), matrix, 0, 1e-4)
        moved = jax.jit(solver.step)(state, state.x)[1] - state.x
        direction = -matrix @ state.grad
        assert_close(moved / np.linalg.norm(moved), direction / np.linalg.norm(direction), 1e-3)


@pytest.mark.parametrize(
    ("saved", "other"), [("bfgs", "dfp"), ("dfp", "broyden"), ("lbfgs", "owlqn")]
)
def test_a_file_records_its_method(saved, other, tmp_path):
    jqn.save(tmp_path / "state.npz", jqn.load(STATES / f"{saved}.npz", like(saved)))
    assert jqn.load(tmp_path / "state.npz", like(saved)).n_iter == 3
    with pytest.raises(ValueError, match=f"`jqn.{saved}`, not `jqn.{other}`"):
        jqn.load(tmp_path / "state.npz", like(other))


def test_any_aux_is_saved_through_a_link_with_its_mode(tmp_path):
    def f(x):
        return x @ x, (x.astype(jnp.bfloat16), jax.random.key(7))

    state, link, target = (
        jqn.bfgs.solver(f, has_aux=True).init(START),
        tmp_path / "link",
        tmp_path / "target",
    )
    target.touch(0o600)
    link.symlink_to(target)
    jqn.save(link, state)
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)
    half, key = jqn.load(target, state).aux
    assert (half == state.aux[0]).all()
    assert key == jax.random.key(7)


def test_any_damage_is_a_value_error_or_harmless(tmp_path):
    rng, whole, target = np.random.default_rng(0), (STATES / "bfgs.npz").read_bytes(), like("bfgs")
    expected, refused = jqn.load(STATES / "bfgs.npz", target), 0
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        (tmp_path / "state.npz").write_bytes(damaged)
        try:
            assert_close(jqn.load(tmp_path / "state.npz", target).curvature, expected.curvature, 0)
        except ValueError:
            refused += 1
    assert refused > 100


def test_a_function_that_returns_a_result_can_be_exported():
    solve = jax.jit(lambda x: jqn.lbfgsb.run(lambda p: rosenbrock(p["w"]), {"w": x}, trace=True))
    result = jax.export.deserialize(jax.export.export(solve)(START).serialize()).call(START)
    assert "Converged" in result.message
    assert_close(result.x, {"w": np.ones(2)}, 1e-7)


def valley(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


WITH_JACOBIANS = {
    "least_squares": jqn.least_squares.solver(valley),
    "least_squares-matrix-free": jqn.least_squares.solver(valley, sparsity="matrix-free"),
    "sqp": jqn.sqp.solver(rosenbrock, eq=lambda x: x[0] - x[1] ** 3, ineq=lambda x: x[0] - 0.5),
}


@pytest.mark.parametrize("name", WITH_JACOBIANS)
def test_a_released_state_with_a_jacobian_opens_and_resumes(name):
    """Each is one step from `START`."""
    solver, (path,) = WITH_JACOBIANS[name], STATES.parent.glob(f"format-*/{name}.npz")
    state = jqn.load(path, jax.eval_shape(solver.init, START))
    assert state.n_iter == 1 and not state.done
    while not state.done:
        state, x = solver.step(state, state.x)
    assert state.success
    assert_close(x, np.ones(2), 1e-6)


@pytest.mark.parametrize("module", ["_iteration.watch", "_verdict.watch"])
def test_a_pickle_may_name_the_modules_of_an_earlier_release(module):
    watch = jax.device_get(jqn.load(STATES / "bfgs.npz", like("bfgs")).watch)
    text = pickle.dumps(watch, protocol=2).replace(b"_storage.records", module.encode())
    assert module.encode() in text
    chex.assert_trees_all_equal(pickle.loads(text), watch)


TOLD = {
    "bfgs": (jqn.bfgs.solver(None), rosenbrock),
    "least_squares": (jqn.least_squares.solver(None), valley),
    "sqp": (jqn.sqp.solver(None, ineq=1), lambda x: jnp.stack([rosenbrock(x), x[0] + 5])),
}


@pytest.mark.parametrize("moment", ["searching", "verifying"])
@pytest.mark.parametrize("name", TOLD)
def test_a_released_pending_solve_opens_and_resumes(name, moment):
    """Each began at `START`, and waits for its third evaluation or for its last."""
    solver, f = TOLD[name]
    path = STATES.parent / "pending" / f"{name}-{moment}.npz"
    solve = jqn.load(path, solver.start(START))
    assert not solve.done
    assert solve.n_evals == 2 if moment == "searching" else solve.n_evals > 4
    while not solve.done:
        x = solver.ask(solve)
        solve = solver.tell(solve, f(x), jax.jacfwd(f)(x))
    assert solver.result(solve).success
    assert_close(solver.result(solve).x, np.ones(2), 1e-6)


@pytest.mark.parametrize(
    "path",
    sorted(STATES.parent.glob("format-*/*.npz")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_the_leaves_are_those_of_the_releases(path):
    """Orbax restores by their paths, and `numpy.savez` by their order."""
    name, _, variant = path.stem.partition("-")
    starts = {"float32": START.astype(np.float32), "large": LARGE_START}
    solver = (SOLVERS | WITH_JACOBIANS | ROOT_SOLVERS).get(path.stem) or SOLVERS[name]
    solver = jqn.bfgs.solver(two_leaves) if variant == "large" else solver
    target = jax.tree.leaves_with_path(jax.eval_shape(solver.init, starts.get(variant, START)))
    with np.load(path) as file:
        saved = [(k, v.shape) for k, v in file.items() if k not in ("parameters", "method")]
    assert [
        (jax.tree_util.keystr(k, simple=True, separator="/"), v.shape) for k, v in target
    ] == saved


ROOT_SOLVERS = {
    f"root-{name}": jqn.root.solver(jax.grad(rosenbrock), method=name)
    for name in ("newton", "hybrid", "broyden", "krylov")
} | {"root-anderson": jqn.fixed_point.solver(lambda x: jnp.cos(x[::-1]) / 2)}


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ROOT_SOLVERS)
def test_a_released_state_of_equations_opens_and_resumes(name):
    """Each is three steps from `(0.9, 0.8)`."""
    solver = ROOT_SOLVERS[name]
    state = jqn.load(STATES / f"{name}.npz", jax.eval_shape(solver.init, START))
    assert state.n_iter == 3
    x = state.x
    while not state.done:
        state, x = solver.step(state, x)
    assert state.success
    assert_close(x, np.cos(x) / 2 if name == "root-anderson" else np.ones(2), 1e-9)


def test_the_status_of_a_paused_descent_keeps_its_released_number():
    assert PAUSED == 18 and PAUSED not in list(jqn.Status)
