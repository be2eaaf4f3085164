"""Every case, over several draws of its data, in a shuffled order and in one process."""

import jax
import numpy as np

from benchmarks import report
from benchmarks.as_written import models, objectives  # noqa: F401  (They fill `CASES`.)
from benchmarks.as_written.case import ACCEPTABLE, CASES, MISSES, Comparison

_DRAWS = 3


def run() -> None:
    jax.config.update("jax_enable_x64", False)  # as a SciPy user has it
    runs = [(name, seed) for name in CASES for seed in range(_DRAWS)]
    found = {}
    for i in np.random.default_rng(0).permutation(len(runs)):
        found[runs[i]] = compared = Comparison.of(*runs[i])
        print(*runs[i], compared.verdict, compared.ours, compared.theirs, flush=True)

    def row(label: str, kept: list[tuple], named: bool) -> list:
        names = ", ".join(sorted({f"`{name}`" for name, _ in kept}))
        return [label, len(kept), names if named else ""]

    rows = [
        row(verdict, [k for k, v in found.items() if v.verdict == verdict], verdict in MISSES)
        for verdict in (*ACCEPTABLE, *MISSES)
    ]
    only_scipy = [k for k, v in found.items() if v.theirs.success and not v.ours.success]
    rows.append(row("success from SciPy alone", only_scipy, True))
    report.table("as-written", ["jqn gives", f"of {len(CASES)} calls × {_DRAWS}", ""], rows)
