"""Trace the CUTEst problems of `sif2jax` once, into a cache outside the repository.

Importing `sif2jax` takes over a minute and switches JAX to float64, so this runs as a
process of its own: `python -m benchmarks.cutest.export`.
"""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

CACHE = Path(os.environ.get("JQN_CUTEST_CACHE", Path.home() / ".cache" / "jqn-cutest"))
COMPLETE = CACHE / "complete"

# Each takes minutes to evaluate 5,000 times, or overflows at its start.
LEFT_OUT = {"DMN15102LS", "DMN15103LS", "SPIN2LS", "PENALTY3", "FBRAINLS"}


def _save(problem: Any, group: str, dtype: type, with_hessian: bool = False) -> None:
    start, unravel = ravel_pytree(jax.tree.map(lambda a: np.asarray(a, dtype), problem.y0))

    def objective(x: jax.Array) -> jax.Array:
        return problem.objective(unravel(x), problem.args).astype(dtype)

    def traced(function: Any) -> np.ndarray:
        return np.frombuffer(jax.export.export(jax.jit(function))(start).serialize(), np.uint8)

    fields: dict[str, Any] = {"x0": start, "evaluate": traced(jax.value_and_grad(objective))}
    if with_hessian:
        fields["hessian"] = traced(jax.hessian(objective))
    if group == "bounded":
        fields["lower"], fields["upper"] = (ravel_pytree(side)[0] for side in problem.bounds)
    (CACHE / group).mkdir(parents=True, exist_ok=True)
    np.savez(CACHE / group / f"{problem.name}.npz", **fields)


def main() -> None:
    import sif2jax

    def sized(problems: Any, low: int, high: int) -> list[Any]:
        return [p for p in problems if p.name not in LEFT_OUT and low < p.num_variables() <= high]

    small = sized(sif2jax.unconstrained_minimisation_problems, 0, 200)
    for problem in small:
        _save(problem, "small", np.float64, with_hessian=True)
    for problem in sized(sif2jax.unconstrained_minimisation_problems, 200, 10_000):
        _save(problem, "large", np.float64)
    for problem in sized(sif2jax.bounded_minimisation_problems, 0, 1_200):
        _save(problem, "bounded", np.float64)
    jax.config.update("jax_enable_x64", False)
    for problem in small:
        _save(problem, "float32", np.float32)
    COMPLETE.touch()


if __name__ == "__main__":
    main()
