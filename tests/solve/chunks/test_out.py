"""The `out` of `jqn.batched` gets the right values, or is refused and stays as it was."""

import dask.array
import h5py
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
import zarr

import jqn
from jqn._solve.chunks import overlap

X = np.random.default_rng(0).uniform(1, 2, (60, 4))


def batched(fit, in_axes=0):
    return jqn.batched(fit, in_axes, batch_size=5, workers=1)


copy, double = batched(lambda row: row), batched(lambda row: 2 * row)


def aligned_copy():
    """JAX uses the memory of a NumPy array that starts at a multiple of 64 bytes."""
    buffer = np.empty(X.size + 8)
    data = buffer[-buffer.ctypes.data % 64 // 8 :][: X.size].reshape(X.shape)
    data[:] = X
    return data


@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
@pytest.mark.parametrize("way", ["shared", "closure", "callback"])
def test_out_may_overlap_what_all_problems_read(way, convert):
    data = aligned_copy()
    first = convert(data[0])

    def from_host(row):
        return row - jax.pure_callback(lambda: np.array(first), row)

    if way == "shared":
        batched(jnp.subtract, (0, None))(data, first, out=data)
    else:
        batched(from_host if way == "callback" else lambda row: row - first)(data, out=data)
    np.testing.assert_array_equal(data, X - X[0])


@pytest.mark.parametrize("through", ["view", "jax", "second map", "offset map", "wrapper"])
@pytest.mark.parametrize("rows", [slice(20, None), slice(None, 19, -1)], ids=["later", "reversed"])
def test_out_may_be_other_rows_of_the_input(through, rows, tmp_path):
    data = aligned_copy()
    given, out = data[:40], data[rows]
    if through == "jax":
        given = jax.device_put(given)
    elif through == "wrapper":

        class Wrapper:
            shape, dtype = given.shape, given.dtype

            def __init__(self, inner):
                self.inner = inner

            def __getitem__(self, rows):
                return self.inner[rows]

        given = Wrapper(given)
    elif through != "view":
        X.tofile(tmp_path / "x")
        given = np.memmap(tmp_path / "x", "f8", "r", shape=(40, 4))
        out = np.memmap(tmp_path / "x", "f8", "r+", shape=(60, 4))[rows]
        if through == "offset map":
            out = np.memmap(tmp_path / "x", "f8", "r+", X[:20].nbytes, (40, 4))[:: rows.step]
    double(given, out=out)
    np.testing.assert_array_equal(out, 2 * X[:40])


@pytest.fixture(params=["h5py", "zarr", "netCDF4"])
def handles(request, tmp_path):
    """Two handles on one stored array, and a handle on another array in the same store."""
    if request.param == "zarr":
        group = zarr.open_group(tmp_path / "x")
        first, other = (group.create_array(name, data=X, chunks=(5, 4)) for name in "ab")
        yield first, zarr.open_array(tmp_path / "x" / "a"), other
    elif request.param == "h5py":
        with h5py.File(tmp_path / "x", "w") as file, h5py.File(tmp_path / "x", "r+") as again:
            file["a"] = file["b"] = X
            yield file["a"], again["a"], file["b"]
    else:
        with netCDF4.Dataset(tmp_path / "x", "w") as file:
            file.createDimension("row", 60)
            file.createDimension("time", 4)
            for name in "ab":
                file.createVariable(name, "f8", ("row", "time"))[:] = X
            yield file["a"], file["a"], file["b"]


def test_out_may_be_the_stored_input_or_the_store_behind_dask(handles):
    first, second, _ = handles
    double(first, out=second)
    double(dask.array.from_array(first, chunks=(5, 4))[::-1], out=second)
    np.testing.assert_array_equal(first[:], 4 * X[::-1])


def test_out_may_be_the_source_of_a_virtual_dataset(tmp_path):
    with h5py.File(tmp_path / "x", "w") as file:
        file["a"] = X
        layout, source = h5py.VirtualLayout(X.shape, "f8"), h5py.VirtualSource(file["a"])
        layout[:30], layout[30:] = source[30:], source[:30]
        double(file.create_virtual_dataset("rolled", layout), out=file["a"])
        np.testing.assert_array_equal(file["a"], 2 * np.roll(X, 30, axis=0))


def test_results_in_place_or_beside_the_input_are_not_staged(handles):
    first, second, other = handles
    safe = [(first, second), (first, other), (dask.array.from_array(first), other)]
    for data in X, np.asfortranarray(X):
        safe += [(data, data), (data[:, :2], data[:, 2:]), (data, data[:, 1])]
    for given, out in safe:
        assert not overlap.may_overwrite_inputs([out], [given], [])


def test_leaves_of_out_that_overlap_are_refused_but_disjoint_columns_are_not(handles):
    both, table = batched(lambda row: (row, -row)), np.zeros((60, 8))
    for out in handles[:2], (table[:, :4], table[:, 3:7]):
        with pytest.raises(ValueError, match=r"`out\[0\]` and `out\[1\]` overlap"):
            both(2 * X, out=out)
    assert not table.any() and np.array_equal(handles[0][:], X)
    both(X, out=(table[:, ::2], table[:, 1::2]))
    np.testing.assert_array_equal(table, np.stack([X, -X], axis=-1).reshape(60, 8))


def test_an_interrupt_leaves_an_input_intact_that_later_rows_need():
    class Interrupting:
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, rows):
            if rows.stop > 40:
                raise KeyboardInterrupt
            return X[rows]

    data = X.copy()
    with pytest.raises(jqn.Interrupted) as caught:
        batched(jnp.subtract, (0, None))(Interrupting(), data[0], out=data)
    assert caught.value.done == 0 and np.array_equal(data, X)


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(np.int32(200), "i1"), (np.uint32(2**31), "i4"), (2**24 + 1, "f4"), (1e5, "f2"), (1e39, "f4")],
)
def test_a_result_that_out_cannot_hold_is_refused_before_any_write(value, dtype):
    values = np.ones(60, np.asarray(value).dtype)
    out = np.zeros(60, values.dtype), np.zeros(60, dtype)
    both = batched(lambda v: (v, v))
    values[57] = value
    with pytest.raises(ValueError, match=r"`out\[1\]` .* cannot hold the result .* in row 57"):
        both(values, out=out)
    assert not out[0].any() and not out[1].any()
    values[57] = 100
    np.testing.assert_array_equal(both(values, out=out), [values, values])


def test_a_narrow_float_takes_infinities_and_rounded_values():
    values = np.array([np.inf, np.nan, 1e-60, 0.1])
    np.testing.assert_array_equal(copy(values, out=np.zeros(4, "f4")), values.astype("f4"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_packed_variable_accepts_only_values_that_can_be_read_back(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("row", 60)
        out = file.createVariable("x", "i2", ("row",), chunksizes=(22,), fill_value=-1000)
        out.scale_factor, out.add_offset = 1e-3, 1.0
        values = X[:, 0].copy()
        for values[57] in 40.0, np.inf, 0.0:  # The last would be stored as the fill value.
            with pytest.raises(ValueError, match="packed dtype int16, .* in row 57"):
                copy(values, out=out)
        assert out[:].mask.all()
        values[57] = np.nan
        copy(values, out=out)
        np.testing.assert_allclose(out[:].filled(np.nan), values, atol=5e-4)
        byte = file.createVariable("byte", "i1", ("row",))  # It has no fill value to stand for NaN.
        byte.scale_factor = 0.1
        with pytest.raises(ValueError, match="nan in row 57"):
            copy(values, out=byte)
