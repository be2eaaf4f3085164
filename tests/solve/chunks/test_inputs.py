"""`jqn.batched` computes on the values that it was given, and reads each stored chunk once."""

import collections

import dask.array
import h5py
import jax
import jax.numpy as jnp
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import zarr

import jqn
from jqn._solve.chunks import blocks

X = np.random.default_rng(0).uniform(1, 2, (60, 4))
copy = jqn.batched(lambda row: row, batch_size=7, workers=2)


def packed(path, values=X, **options):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", 60)
        file.createDimension("time", 4)
        variable = file.createVariable("x", "i2", ("row", "time"), fill_value=-999, **options)
        variable.scale_factor, variable.add_offset = 1e-3, 1.0
        variable[:] = values
    return path


@pytest.mark.parametrize("options", [{}, {"zlib": True, "chunksizes": (25, 1)}])
@pytest.mark.parametrize("wrap", [lambda v: v, dask.array.from_array], ids=["plain", "dask"])
def test_a_packed_variable_gives_its_scaled_values_unless_some_are_masked(tmp_path, options, wrap):
    with netCDF4.Dataset(packed(tmp_path / "whole.nc", **options)) as file:
        np.testing.assert_allclose(copy(wrap(file["x"])), X, atol=5e-4)
    gaps = np.ma.array(X)
    gaps[26, 1] = np.ma.masked
    file = netCDF4.Dataset(packed(tmp_path / "gaps.nc", gaps, **options))
    with file, pytest.raises(TypeError, match=r"`args\[0\]` has masked"):
        copy(wrap(file["x"]))


@pytest.mark.parametrize("chunks", [None, {}])
def test_xarray_gives_its_decoded_values(tmp_path, chunks):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(packed(tmp_path / "x.nc", chunksizes=(25, 1)), chunks=chunks) as file:
        assert blocks.divide([file.x])[0].around(30) == (25, 50)
        np.testing.assert_allclose(copy(file.x), X, atol=5e-4)


def test_a_nifti_image_gives_its_scaled_values_from_one_read(tmp_path, monkeypatch):
    nibabel.Nifti1Image(X.reshape(60, 2, 2), np.eye(4), dtype="i2").to_filename(
        tmp_path / "x.nii.gz"
    )
    proxy = nibabel.load(tmp_path / "x.nii.gz").dataobj
    reads = recorded(monkeypatch, type(proxy), "__getitem__")
    np.testing.assert_allclose(copy(proxy).reshape(60, 4), X, atol=1e-4)
    assert proxy.dtype == np.int16 and reads == [(0, 60)]


def test_a_slice_that_is_too_short_is_refused():
    class Truncated:
        shape, dtype, __getitem__ = X.shape, X.dtype, X[:58].__getitem__

    with pytest.raises(ValueError, match=r"slice \[56:60\] has the shape \(2, 4\)"):
        copy(Truncated())


@pytest.mark.parametrize("value", [2**31, -(2**40), np.uint64(2**32), 1e39, -1e39j])
def test_a_value_beyond_the_working_dtype_names_its_argument(value):
    values = np.zeros(9, np.asarray(value).dtype)
    values[8] = value
    add = jqn.batched(lambda a, b: a + jnp.sum(b).real.astype(a.dtype), (0, None))
    with jax.enable_x64(False):
        for mapped in values, pd.Series(values):
            with pytest.raises(ValueError, match=r"`args\[0\]` holds .* in row 8, which does not"):
                copy(mapped)
        for shared in values, value:
            with pytest.raises(ValueError, match=r"`args\[1\]` holds .*jax_enable_x64"):
                add(X, shared)


@pytest.mark.parametrize("value", [2**40, np.int64(2**40), 1e39])
def test_a_shared_scalar_beyond_the_working_dtype_is_refused_where_it_meets_floats(value, lenient):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`args\[1\]` holds"):
        jqn.batched(lambda y, scale: y * scale, (0, None))(X, value)


def test_values_that_only_round_and_those_that_numpy_brings_into_range_are_accepted():
    values = np.array([np.inf, np.nan, 1e-60, 0.1])
    stamps = 1_700_000_000_000 + np.arange(4)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(copy(values), values.astype("f4"))
        found = jqn.batched(lambda y, t: y + (t - t[0]) / 2, (0, None))(X, stamps)
    np.testing.assert_allclose(found, X + np.arange(4) / 2, 1e-6)


def test_tables_with_the_same_labels_in_another_order_are_refused():
    frame, subtract = pd.DataFrame(X, columns=list("abcd")), jqn.batched(lambda a, b: a - b)
    for a, b in (frame.a, frame.b[::-1]), (frame, frame[::-1]), (frame, frame[list("badc")]):
        with pytest.raises(TypeError, match="labels differ"):
            subtract(a, b)
    with pytest.raises(TypeError, match="labels differ"):
        copy(frame.a, out=frame.b[::-1])
    with pytest.raises(TypeError, match="labels differ"):
        jqn.batched(lambda a, b: a - jnp.asarray(b), (0, None))(frame, frame.mean()[::-1])
    np.testing.assert_array_equal(subtract(frame, frame * 2), -X)
    np.testing.assert_array_equal(subtract(frame.a, frame.a.set_axis(range(100, 160))), 0)


def recorded(monkeypatch, kind, method):
    """Return a list that records the range of rows in each call of this method."""
    calls, original = [], getattr(kind, method)

    def spy(self, rows, *values):
        calls.append((rows.start, rows.stop))
        return original(self, rows, *values)

    monkeypatch.setattr(kind, method, spy)
    return calls


def visits(calls, height):
    """How often each stored chunk of this height is touched."""
    touched = (i for a, b in calls for i in range(a // height, (b - 1) // height + 1))
    return list(collections.Counter(touched).values())


@pytest.fixture(params=["h5py", "zarr"])
def store(request, tmp_path):
    if request.param == "zarr":
        yield lambda name, data, chunks: zarr.create_array({}, data=data, chunks=chunks)
    else:
        with h5py.File(tmp_path / "all.h5", "w") as file:
            yield lambda name, **options: file.create_dataset(name, compression="gzip", **options)


@pytest.mark.parametrize("chunks", [(60, 1), (25, 4), (3, 4)])
def test_each_stored_chunk_is_read_once_and_written_once(store, chunks, monkeypatch):
    given, out = store("x", data=X, chunks=chunks), store("out", data=0 * X, chunks=chunks)
    with monkeypatch.context() as patch:
        reads, writes = (recorded(patch, type(out), m) for m in ("__getitem__", "__setitem__"))
        copy(given, out=out)
    assert set(visits(reads, chunks[0])) == set(visits(writes, chunks[0])) == {1}
    np.testing.assert_array_equal(out[:], X)


def test_stored_chunks_beyond_the_budget_are_read_in_equal_parts(store, monkeypatch):
    a, b = (store(name, data=X, chunks=(60, 1)) for name in "ab")
    monkeypatch.setattr(blocks, "BUDGET_BYTES", 2 * X[:25].nbytes)
    reads = recorded(monkeypatch, type(a), "__getitem__")
    np.testing.assert_array_equal(jqn.batched(jnp.add, batch_size=7)(a, b), 2 * X)
    assert sorted(reads) == sorted(2 * [(0, 20), (20, 40), (40, 60)])


def test_the_stored_chunks_of_netcdf_and_the_shards_of_zarr_are_followed(tmp_path):
    with netCDF4.Dataset(packed(tmp_path / "x.nc", chunksizes=(25, 1))) as file:
        assert blocks.divide([file["x"]])[0].around(55) == (50, 60)
    sharded = zarr.create_array({}, shape=X.shape, dtype="f8", chunks=(5, 4), shards=(20, 4))
    assert blocks.divide([sharded])[0].around(27) == (25, 30)
    assert blocks.divide([sharded], for_writing=True)[0].around(27) == (20, 40)


def test_each_dask_block_is_computed_once():
    computed = []

    def doubled(block):
        computed.append(len(block))
        return 2 * block

    lazy = dask.array.from_array(X, chunks=((31, 4, 25), 2)).map_blocks(doubled, meta=X[:0])
    np.testing.assert_array_equal(copy(lazy), 2 * X)
    assert sorted(computed) == [4, 4, 25, 25, 31, 31]


def test_a_damaged_stored_chunk_keeps_the_rows_before_it(tmp_path):
    with h5py.File(tmp_path / "all.h5", "w") as file:
        given = file.create_dataset("x", data=X, chunks=(14, 4), compression="gzip")
        out = file.create_dataset("out", X.shape, "f8", chunks=(60, 1))
        given.id.write_direct_chunk((28, 0), b"damaged")
        with pytest.raises(OSError) as caught:
            copy(given, out=out)
        assert caught.value.done == 28
        np.testing.assert_array_equal(out[:], np.where(np.arange(60)[:, None] < 28, X, 0))
