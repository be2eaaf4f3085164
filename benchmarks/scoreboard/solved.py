"""Problems solved, on a fixed sample of each set. SciPy's runs say how low `f` can go."""

import jax

from benchmarks import hock_schittkowski, least_squares, nist
from benchmarks.cutest import problems, records, scoring, systems
from benchmarks.cutest.solvers import SOLVERS

_HOLDS = "none lost"


def fetch_problems() -> None:
    problems.load("small"), systems.load("constrained"), nist.load()


def _cutest(group: str, every: int, peer: str, *ours: str) -> list:
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The callbacks call JAX.
    sample = sorted(problems.load(group), key=lambda problem: problem.x0.size)[::every]
    runs = {name: scoring.run_all(SOLVERS[name], sample, 0) for name in ours}
    runs[peer] = records.runs(group, 0, peer, sample, reuse=True)
    scores = scoring.score(runs, sample)
    name = f"solved of {len(sample)} {group} CUTEst: " + ", ".join(f"`{s[4:]}`" for s in ours)
    return [(name, _HOLDS, ", ".join(str(scores[s].solved.sum()) for s in ours))]


def small() -> list:
    return _cutest("small", 3, "SciPy BFGS", "jqn.bfgs", "jqn.lbfgs")


def large() -> list:
    return _cutest("large", 5, "SciPy L-BFGS-B", "jqn.lbfgs")


def bounded() -> list:
    return _cutest("bounded", 4, "SciPy L-BFGS-B", "jqn.lbfgsb")


def fits() -> list:
    certified = least_squares.certified_runs(["jqn.least_squares"])[0]
    sample = sorted(systems.load("equations"), key=lambda problem: problem.x0.size)[::4]
    roots = least_squares.equation_runs(["jqn.least_squares", "SciPy"], sample)[0]
    return [
        (f"solved of {len(certified)} NIST", _HOLDS, str(certified[:, 0].sum())),
        (f"solved of {len(roots)} systems of equations", _HOLDS, str(roots[:, 0].sum())),
    ]


def constrained() -> list:
    runs = hock_schittkowski.scores("float64")
    solved, true, false = (
        ", ".join(str(getattr(each["jqn.sqp"], name).sum()) for each in runs.values())
        for name in ("solved", "true_success", "false_success")
    )
    name = "Hock-Schittkowski from standard, moved starts: solved; true successes; false ones"
    return [(name, "none lost; 94; 0", f"{solved}; {true}; {false}")]
