"""The peers' runs, kept in `recorded/`: their counts do not depend on the speed of a machine."""

import gzip
import json
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.cutest.problems import Problem
from benchmarks.cutest.scoring import Run, run_all
from benchmarks.cutest.solvers import SOLVERS

_FOLDER = Path(__file__).parent / "recorded"


def runs(group: str, seed: int, solver: str, problems: list[Problem], reuse: bool) -> list[Run]:
    """The solver's runs. A peer's are saved, or with `reuse` read back if the releases match."""
    if solver.startswith("jqn"):
        return run_all(SOLVERS[solver], problems, seed)
    path = _FOLDER / (re.sub(r"\W+", "-", f"{group} {seed} {solver}").lower() + ".json.gz")
    releases = {name: version(name) for name in (solver.split()[0].lower(), "sif2jax")}
    if reuse and path.exists():
        record = json.loads(gzip.decompress(path.read_bytes()))
        if record["releases"] == releases:
            return [Run(*record["runs"][problem.name]) for problem in problems]
        print(f"{solver} was recorded under {record['releases']}, so it runs again.")
    found = run_all(SOLVERS[solver], problems, seed)
    if not reuse:  # Otherwise `problems` may be a sample.
        named = {problem.name: run for problem, run in zip(problems, found, strict=True)}
        text = json.dumps({"releases": releases, "runs": named})
        path.write_bytes(gzip.compress(text.encode(), mtime=0))
    return found
