"""`jqn.batched` returns what `jax.vmap` does, and computes it in chunks."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn import Status
from jqn._solve.chunks import program
from tests.helpers import assert_close, count_compiles, reports, start_program

T = np.linspace(0, 2, 12)
TRUTH = np.random.default_rng(0).uniform(0.5, 2, (103, 2))
CURVES = TRUTH[:, :1] * np.exp(-TRUTH[:, 1:] * T)


def fit(y, t=T):
    return jqn.bfgs.run(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2), np.ones(2))


def summary(y):
    return {"mean": y.mean(), "rises": y[1:] > y[:-1]}


@pytest.mark.core
def test_a_result_has_numpy_leaves_and_a_row_of_nan_fails_alone(capsys):
    curves = CURVES.copy()
    curves[40] = np.nan
    found = jqn.batched(fit, batch_size=16, progress=True)(curves)
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(found))
    assert np.flatnonzero(~found.success).tolist() == [40]
    assert found.status[40] == Status.NONFINITE_START and "1 NONFINITE_START" in found.message
    assert_close(found.x[found.success], TRUTH[found.success], 1e-7)
    assert "103/103" in capsys.readouterr().err


def test_results_do_not_depend_on_the_chunks_or_the_workers():
    first, *others = (
        jqn.batched(fit, batch_size=size, workers=workers)(CURVES)
        for size, workers in [(16, 1), (16, 3), (None, None)]
    )
    for other in others:
        assert_close((other.x, other.n_evals), (first.x, first.n_evals), 0)


def test_one_program_serves_all_chunks_and_calls_yet_each_call_reads_the_data_anew():
    t, traces = T.copy(), []

    def rate(y):
        traces.append(y.shape)
        return fit(y, t).x[1]

    with count_compiles() as compiles:
        assert_close(jqn.batched(rate, batch_size=16)(CURVES), TRUTH[:, 1], 1e-7)
        t *= 2
        assert_close(jqn.batched(rate, batch_size=16)(CURVES[:70]), TRUTH[:70, 1] / 2, 1e-7)
    assert traces == [(12,)] * 2 and len(compiles) == 1


@pytest.mark.parametrize("size", [0, 1, 7, 103])
def test_batched_returns_what_vmap_does(size):
    def mixed(pair, shared, name, *, key):
        noise = jax.random.normal(key, dtype=float)
        return {name: pair["y"] @ shared * pair["scale"] + noise, "same": 3, "none": None}

    keys = jax.random.split(jax.random.key(0), size)
    args = {"y": jnp.asarray(CURVES[:size]), "scale": 2.0}, T, "product"
    in_axes = {"y": 0, "scale": None}, None, None
    expected = jax.vmap(mixed, in_axes)(*args, key=keys)
    assert_close(jqn.batched(mixed, list(in_axes), batch_size=5)(*args, key=keys), expected, 1e-14)


@pytest.mark.core
@pytest.mark.parametrize("x64", [False, True])
def test_the_callers_settings_hold_in_the_workers(x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("allow"):
        found = jqn.batched(lambda v: v + jnp.ones((1, 1)), workers=2)(np.full((9, 1), 1e-12))
    assert found.dtype == (np.float64 if x64 else np.float32) and (found > 1).all() == x64
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jqn.batched(jnp.log)(-np.ones(4))
    with jax.debug_infs(True), pytest.raises(FloatingPointError, match="inf"):
        jqn.batched(jnp.log, batch_size=2)(np.arange(12.0)[::-1])


def test_batched_acts_as_vmap_under_a_transformation():
    means = jqn.batched(jnp.mean)
    assert_close(jax.jit(means)(CURVES), CURVES.mean(1), 1e-14)
    assert_close(jax.jit(lambda: means(CURVES))(), CURVES.mean(1), 1e-14)
    assert_close(jax.vmap(means)(CURVES[None]), CURVES.mean(1)[None], 1e-14)
    derivative = jax.grad(lambda unit: jqn.batched(lambda y: fit(y, unit * T).x[1])(CURVES).sum())(
        1.0
    )
    assert_close(derivative, -TRUTH[:, 1].sum(), 1e-6)
    with pytest.raises(ValueError, match="`out` cannot be written under"):
        jax.jit(lambda v: means(v, out=np.zeros(103)))(CURVES)


def on_disk(kind, folder):
    """Return a function that creates an array in `folder` from a name, a shape and a dtype."""
    if kind == "memmap":
        return lambda name, shape, dtype: np.memmap(folder / name, dtype, "w+", shape=shape)
    if kind == "h5py":
        return pytest.importorskip("h5py").File(folder / "all.h5", "w").create_dataset
    create = pytest.importorskip("zarr").create_array
    return lambda name, shape, dtype: create(
        folder / name, shape=shape, dtype=dtype, chunks=(25, *shape[1:])
    )


@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr"])
def test_input_and_output_may_be_on_disk(kind, tmp_path):
    make = on_disk(kind, tmp_path)
    curves = make("curves", CURVES.shape, ">f8")
    curves[:] = CURVES
    out = {"mean": make("mean", (103,), "f4"), "rises": make("rises", (103, 11), "?")}
    out["rises"][:] = True
    assert jqn.batched(summary, batch_size=16)(curves, out=out) is out
    assert_close(np.array(out["mean"][:], float), CURVES.mean(1), 1e-6)
    assert not out["rises"][:].any()


def test_memory_does_not_grow_with_the_batch(tmp_path):
    make = on_disk("memmap", tmp_path)
    rows, out = make("rows", (400_000, 16), "f4"), make("out", (400_000, 16), "f4")
    copy = jqn.batched(lambda v: v.astype(float) + 1, batch_size=1000, workers=2)
    copy(rows[:2000], out=out[:2000])
    tracemalloc.start()
    copy(rows, out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (out == 1).all() and peak < rows.nbytes / 10


@pytest.mark.core
def test_the_default_chunk_counts_intermediate_arrays(monkeypatch):
    rng = np.random.default_rng(0)
    X, y, p = rng.normal(size=(5000, 3)), rng.normal(size=5000), rng.normal(size=(400, 3))
    used, make, limit = [], program.programs, 2**20

    def recorded(fit, call, length, workers):
        used.append(program._executable(fit, call, length, jax.devices()[0]))
        return make(fit, call, length, workers)

    monkeypatch.setattr(program, "programs", recorded)
    monkeypatch.setattr(program, "_INTERMEDIATE_BYTES", limit)
    found = jqn.batched(lambda p: jnp.cumsum(X @ p - y).max(), workers=2)(p)
    assert_close(found, np.cumsum(p @ X.T - y, axis=1).max(1), 1e-10)
    assert limit / 4 < used[0].compiled.memory_analysis().temp_size_in_bytes <= limit


def test_a_batch_of_solves_at_the_default_chunk_compiles_once():
    with count_compiles() as compiles:
        jqn.batched(lambda y: fit(y).fun)(np.tile(CURVES, (20, 1)))
    assert len(compiles) == 1


def locked(shape):
    return np.broadcast_to(0.0, shape)


@pytest.mark.parametrize(
    ("options", "args", "out", "message"),
    [
        ({}, (CURVES, T), None, r"`args\[0\]` has 103, `args\[1\]` has 12"),
        ({}, (CURVES, 2.0), None, r"`args\[1\]` is mapped.*`None` in `in_axes`"),
        ({}, (np.array(["a"]),), None, "must hold numbers"),
        ({}, (np.ma.masked_less(CURVES, 0.1),), None, "masked"),
        ({"in_axes": 1}, (CURVES,), None, "only 0 and `None`"),
        ({"in_axes": (0, None)}, (CURVES,), None, "follows the 1 positional"),
        ({"in_axes": None}, (CURVES,), None, "Nothing is mapped"),
        ({"batch_size": 0}, (CURVES,), None, "`batch_size`"),
        ({"workers": 1.5}, (CURVES,), None, "`workers`"),
        ({}, (CURVES,), {"x": np.zeros(103)}, "`out` must have the structure"),
        ({}, (CURVES,), np.zeros(102), r"of shape \(103,\); got one of shape \(102,\)"),
        ({}, (CURVES,), np.zeros(103, int), "cannot hold float64"),
        ({}, (CURVES,), locked(103), "read-only"),
    ],
)
def test_bad_input_is_named(options, args, out, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jqn.batched(lambda y, *_: y.sum(), **options)(*args, out=out)


def test_an_interrupt_keeps_the_leading_results():
    class Rows:
        shape, dtype = CURVES.shape, CURVES.dtype

        def __getitem__(self, rows):
            if rows.start >= 80:
                raise KeyboardInterrupt
            return CURVES[rows]

    with pytest.raises(jqn.Interrupted) as caught:
        jqn.batched(summary, batch_size=10, workers=1)(Rows())
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, KeyboardInterrupt) and error.done in (70, 80)
    assert_close(error.partial["mean"], CURVES[: error.done].mean(1), 1e-14)


@pytest.mark.core
@pytest.mark.parametrize("dtype", [None, "f8", "f4"])
def test_a_read_error_keeps_its_type_and_the_finished_rows(dtype):
    class Rows:
        shape, dtype = CURVES.shape, CURVES.dtype

        def __getitem__(self, rows):
            if rows.stop > 50:
                raise OSError(5, "bad sector")
            return CURVES[rows]

    out = dtype and np.zeros(103, dtype)
    with pytest.raises(OSError, match="bad sector\nThe first 50 problems are finished") as caught:
        jqn.batched(jnp.mean, batch_size=10, workers=2)(Rows(), out=out)
    error = pickle.loads(pickle.dumps(caught.value))
    assert type(error) is OSError and (error.errno, error.done) == (5, 50)
    np.testing.assert_allclose(error.partial, CURVES[:50].mean(1), 1e-6)
    assert out is None or np.flatnonzero(out).tolist() == list(range(50))


@pytest.mark.core
def test_ctrl_c_keeps_the_finished_rows_and_chunks_use_both_devices():
    stopped, spread = reports(
        start_program("batched.py", "interrupt"), start_program("batched.py", "devices")
    )
    assert stopped == {"done": 30, "partial": list(range(0, 60, 2))}
    assert spread["devices"] == [0, 1] and spread["error"] < 1e-4


def test_batched_runs_on_a_dask_cluster_of_processes():
    import dask.array
    import distributed

    def fit_block(block, t=T):
        def rate(y):
            return jqn.bfgs.run(lambda k: jnp.sum((y[0] * jnp.exp(-k * t) - y) ** 2), 1.0).x

        with jax.enable_x64(True):
            return jqn.batched(rate, workers=1, batch_size=16)(block)

    curves = dask.array.from_array(CURVES, chunks=(35, -1))
    rates = curves.map_blocks(fit_block, drop_axis=1, meta=np.empty(0))
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster),
    ):
        assert_close(rates.compute(), TRUTH[:, 1], 1e-7)
