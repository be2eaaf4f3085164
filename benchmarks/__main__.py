"""Run the benchmarks and write their tables and plots into docs/."""

import argparse
import functools
import subprocess
import sys
from collections.abc import Callable

import jax
import numpy as np

from benchmarks import (
    accuracy,
    batches,
    constrained,
    derivatives,
    devices,
    editing,
    everyday,
    first_call,
    growth,
    hock_schittkowski,
    intervals,
    least_squares,
    no_derivatives,
    rewrites,
    scipy_suite,
    single,
    stream,
    units,
)
from benchmarks.as_written import table as as_written
from benchmarks.cutest import tables
from benchmarks.large_fits import speed as large_fits
from benchmarks.roots import solved as solved_roots
from benchmarks.roots import speed as root_speed
from benchmarks.scoreboard import table as scoreboard
from benchmarks.starts import constrained as constrained_starts
from benchmarks.starts import fits as fit_starts


def sections(slow_peers: bool, reuse: bool) -> dict[str, Callable[[], None]]:
    return {
        "scoreboard": scoreboard.run,
        "units": units.run,
        "batches": functools.partial(batches.speed, np.float64, slow_peers),
        "batches-float32": functools.partial(batches.speed, np.float32, slow_peers),
        "batch-scaling": batches.scaling,
        "stream": stream.run,
        "stream-compressed": stream.compressed,
        "rewrites": rewrites.run,
        "everyday": everyday.run,
        "editing": editing.run,
        "first-call": first_call.run,
        "small": single.small,
        "sweep": single.sweep,
        "growth": growth.run,
        "optax-step": single.optax_step,
        **{suite: functools.partial(scipy_suite.run, suite) for suite in scipy_suite.MODULES},
        "as-written": as_written.run,
        "large": functools.partial(single.large, slow_peers),
        "derivatives": derivatives.run,
        "nist": least_squares.certified,
        "equations": least_squares.equations,
        "starts": fit_starts.run,
        "no-derivatives": no_derivatives.run,
        "fit-batch": least_squares.batch,
        "fit-large": least_squares.large,
        "large-fits": large_fits.run,
        "large-fits-growth": large_fits.growth,
        "intervals": intervals.run,
        "roots": solved_roots.run,
        "roots-speed": root_speed.run,
        "hock-schittkowski": hock_schittkowski.run,
        "constrained-starts": constrained_starts.run,
        "constrained-batch": constrained.batch,
        "subproblem": constrained.subproblem,
        "devices": devices.run,
        "nonsmooth": accuracy.nonsmooth,
        "network": accuracy.network,
        **{f"cutest-{name}": functools.partial(tables.run, name, reuse) for name in tables.SETS},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(sections(False, False))}; all if none"
    )
    parser.add_argument(
        "--slow-peers", action="store_true", help="add jaxopt and jax.scipy where they are slow"
    )
    parser.add_argument("--reuse", action="store_true", help="take the peers' recorded CUTEst runs")
    options = parser.parse_args()
    known = sections(options.slow_peers, options.reuse)
    for name in set(options.names) - known.keys():
        parser.error(f"there is no section {name!r}")
    if len(options.names) == 1:
        jax.config.update("jax_enable_x64", "float32" not in options.names[0])
        known[options.names[0]]()
        return
    # Each section sets JAX up in its own way, so each gets a process.
    flags = [flag for flag in sys.argv[1:] if flag.startswith("--")]
    for name in options.names or known:
        subprocess.run([sys.executable, "-m", "benchmarks", name, *flags], check=True)


if __name__ == "__main__":
    main()
