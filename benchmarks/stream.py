"""Fits of data on disk: millions from one HDF5 file into another, and from compressed files."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import zarr

import jqn
from benchmarks import report
from benchmarks.timing import Plain, duration, race

_T = np.linspace(0, 3, 16, dtype=np.float32)
_BLOCK = 100_000
_COMPRESSED_FITS, _FRAMES = 200_000, 64


def _fit(y: jax.Array, t: np.ndarray = _T) -> dict[str, jax.Array]:
    result = jqn.least_squares.run(lambda p: p[0] * jnp.exp(-p[1] * t) - y, np.ones(2, "f4"))
    return {"x": result.x, "success": result.success}


def _measure_here(size: int, folder: Path) -> None:
    rng = np.random.default_rng(0)
    with h5py.File(folder / "curves.h5", "w") as given, h5py.File(folder / "fits.h5", "w") as found:
        curves = given.create_dataset("curves", (size, _T.size), "f4")
        for start in range(0, size, _BLOCK):
            height, rate = rng.uniform(0.5, 2, (2, _BLOCK, 1))
            noise = 0.02 * rng.normal(size=(_BLOCK, _T.size))
            curves[start : start + _BLOCK] = height * np.exp(-rate * _T) + noise
        out = {"x": found.create_dataset("x", (size, 2), "f4")}
        out["success"] = found.create_dataset("success", (size,), "?")
        fit_all = jqn.batched(_fit)
        fit_all(curves[:_BLOCK])  # Compile before timing.
        began = time.perf_counter()
        fit_all(curves, out=out)
        seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF)
        peak = peak.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(seconds, peak, out["success"][:].mean())


def run() -> None:
    rows = []
    for size in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            output = subprocess.check_output([sys.executable, "-m", __name__, str(size), folder])
        seconds, peak, share = map(float, output.split())
        data = f"{size * _T.nbytes / 1e6:.0f} MB"
        times = duration(seconds), duration(seconds / size)
        rows.append([f"{size:,}", data, *times, f"{peak / 1e6:.0f} MB", f"{share:.3%}"])
    report.table("stream", ["fits", "data", "time", "a fit", "peak memory", "success"], rows)


def _compare(fit_all: Callable, stored: Any) -> list[str]:
    ways = {"first": lambda: fit_all(np.asarray(stored[:])), "direct": lambda: fit_all(stored)}
    timed = race({name: Plain(way) for name, way in ways.items()}, rounds=3)
    assert np.array_equal(timed["first"].output["x"], timed["direct"].output["x"])
    first, direct = timed["first"].seconds, timed["direct"].seconds
    return [duration(first), duration(direct), f"{direct / first:.2f}"]


def compressed() -> None:
    """Fitting straight from a compressed file, against reading all of it first."""
    rng, t = np.random.default_rng(0), np.linspace(0, 3, _FRAMES, dtype=np.float32)
    height, rate = rng.uniform(0.5, 2, (2, _COMPRESSED_FITS, 1))
    noise = 0.02 * rng.normal(size=(_COMPRESSED_FITS, _FRAMES))
    curves = (height * np.exp(-rate * t) + noise).astype(np.float32)
    layouts = {"time frame": (_COMPRESSED_FITS, 1), "50,000 rows": (50_000, _FRAMES)}
    fit_all, rows = jqn.batched(lambda y: _fit(y, t)), []
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "all.h5"), "w") as file:
        for layout, chunks in layouts.items():
            in_hdf5 = file.create_dataset(layout, data=curves, chunks=chunks, compression="gzip")
            in_zarr = zarr.create_array(Path(folder, layout), data=curves, chunks=chunks)
            in_dask = dask.array.from_zarr(in_zarr)
            for name, stored in ("HDF5, gzip", in_hdf5), ("Zarr", in_zarr), ("Dask", in_dask):
                rows.append([name, layout, *_compare(fit_all, stored)])
    header = ["source", "a stored chunk", "read first, then fit", "fit from the file", "ratio"]
    report.table("stream-compressed", header, rows)


if __name__ == "__main__":
    _measure_here(int(sys.argv[1]), Path(sys.argv[2]))
