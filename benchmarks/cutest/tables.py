"""Run the solvers on each set of problems, and write the tables and performance profiles."""

import jax
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import report
from benchmarks.counting import compile_quickly
from benchmarks.cutest import problems, records, scoring
from benchmarks.cutest.solvers import SOLVERS

_DENSE_PEERS = ["SciPy BFGS", "optimistix BFGS", "optax L-BFGS"]
_CORE = ["jqn.bfgs", "jqn.lbfgs"]
_LIMITED = ["SciPy L-BFGS-B", "optax L-BFGS", "jqn.lbfgs"]
_OTHERS = [
    name for name in SOLVERS if name.startswith("jqn") and name not in [*_CORE, "jqn.lbfgsb"]
]
_RULES = ["jqn.bfgs(gtol=None)", "jqn.nonsmooth"]
_VARIANTS = [name for name in _OTHERS if name not in _RULES]

# name: (problems, seed of the starts, solvers with the baseline first)
SETS = {
    "small": ("small", 0, [*_DENSE_PEERS, *_CORE, *_RULES]),
    "variants": ("small", 0, [*_DENSE_PEERS, "SciPy trust-constr SR1", *_VARIANTS]),
    "small-moved": ("small", 1, _DENSE_PEERS + _CORE),
    "float32": ("float32", 0, _DENSE_PEERS + _CORE),
    "large": ("large", 0, _LIMITED),
    "bounded": ("bounded", 0, ["SciPy L-BFGS-B", "jaxopt L-BFGS-B", "jqn.lbfgsb"]),
}


def _profiles(name: str, scores: dict[str, scoring.Score]) -> None:
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    best = np.min([score.costs for score in scores.values()], axis=0)
    factors = np.geomspace(1, 16, 200)
    for solver, score in scores.items():
        within = score.solved[:, None] & (score.costs[:, None] <= best[:, None] * factors)
        ax.plot(factors, within.mean(axis=0), "-" if "jqn" in solver else "--", label=solver)
    ax.set_xscale("log", base=2)
    ax.set(xlabel="evaluations, as a multiple of the fewest", ylabel="share of problems solved")
    ax.set(title=f"CUTEst, {name} set", ylim=(0, 1))
    ax.legend(loc="lower right")
    report.figure(f"profile-{name}", figure)


def run(name: str, reuse: bool) -> None:
    group, seed, solvers = SETS[name]
    compile_quickly()
    jax.config.update("jax_enable_x64", group != "float32")
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # The callbacks call JAX.
    loaded = problems.load(group)
    runs = {solver: records.runs(group, seed, solver, loaded, reuse) for solver in solvers}
    scores = scoring.score(runs, loaded)

    def named(mask: np.ndarray) -> str:
        names = ", ".join(p.name for p, chosen in zip(loaded, mask, strict=True) if chosen)
        return f"{mask.sum()} ({names})" if 0 < mask.sum() <= 2 else str(mask.sum())

    def false_successes(solver: str) -> np.ndarray:
        if group == "float32":
            return np.array([run.is_refuted for run in runs[solver]])
        return scores[solver].false_successes

    rows = [
        [
            f"`{solver}`" if solver.startswith("jqn") else solver,
            score.solved.sum(),
            f"{score.cost_against(scores[solvers[0]]):.2f}",
            named(false_successes(solver)),
            named(score.false_failures),
        ]
        for solver, score in scores.items()
    ]
    header = ["solver", f"solved of {len(loaded)}", "evaluations", "false success", "false failure"]
    report.table(f"cutest-{name}", header, rows)
    if name in ("small", "large", "bounded"):
        _profiles(name, {s: score for s, score in scores.items() if s not in _OTHERS})
