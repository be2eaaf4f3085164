"""Millions of fits from one HDF5 file into another, each size in a process of its own."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np

import jqn
from benchmarks import report
from benchmarks.timing import duration

_T = np.linspace(0, 3, 16, dtype=np.float32)
_BLOCK = 100_000


def _fit(y: jax.Array) -> dict[str, jax.Array]:
    result = jqn.least_squares.run(lambda p: p[0] * jnp.exp(-p[1] * _T) - y, jnp.ones(2))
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
        fit_all(curves[:_BLOCK])  # It compiles.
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


if __name__ == "__main__":
    _measure_here(int(sys.argv[1]), Path(sys.argv[2]))
