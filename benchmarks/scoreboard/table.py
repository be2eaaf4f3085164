"""Measure each part in a process of its own, and set the figures beside those of the last run."""

import concurrent.futures
import json
import subprocess
import sys
from collections.abc import Callable

import jax

from benchmarks import editing, report, units
from benchmarks.counting import compile_quickly
from benchmarks.large_fits import speed as large_fits
from benchmarks.roots import solved as roots
from benchmarks.scoreboard import minimisers, solved, speed
from benchmarks.starts import constrained, fits

Rows = list[tuple[str, str, str]]  # what is measured, its target, and the figure

# Counts do not depend on the machine's load, so two parts run at once. The longest come first.
_COUNTED: dict[str, Callable[[], Rows]] = {
    "float32": minimisers.single,
    "small": solved.small,
    "starts": fits.scoreboard_rows,
    "designs": constrained.scoreboard_rows,
    "float64": minimisers.double,
    "everyday": minimisers.everyday_fits,
    "large": solved.large,
    "bounded": solved.bounded,
    "fits": solved.fits,
    "constrained": solved.constrained,
    "roots": roots.scoreboard_rows,
    "units": units.scoreboard_rows,
    "memory": speed.memory,
}
_TIMED: dict[str, Callable[[], Rows]] = {
    "batches": speed.batches,
    "compile": speed.compiling,
    "editing": editing.scoreboard_rows,
    "large-fits": large_fits.scoreboard_rows,
}
_ORDER = """float64 float32 units everyday batches compile editing memory small large
    bounded fits constrained starts designs roots large-fits"""


def _measured(part: str) -> Rows:
    output = subprocess.check_output([sys.executable, "-m", __name__, part], text=True)
    return json.loads(output.splitlines()[-1])


def run() -> None:
    solved.fetch_problems()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        parts = dict(zip(_COUNTED, pool.map(_measured, _COUNTED), strict=True))
    parts |= {part: _measured(part) for part in _TIMED}
    rows = [row for part in _ORDER.split() for row in parts[part]]
    last = {row[0]: row[-1] for row in report.recorded("scoreboard")}
    header = ["at default options", "target", "measured"]
    beside = [[*row, last.get(row[0], "")] for row in rows]
    print(report.markdown([*header, "at the last run"], beside))
    report.record("scoreboard", report.markdown(header, rows))


if __name__ == "__main__":
    if sys.argv[1] not in ("memory", *_TIMED):
        compile_quickly()
    jax.config.update("jax_enable_x64", True)
    print(json.dumps((_COUNTED | _TIMED)[sys.argv[1]]()))
