"""The nonlinear equations and Hock-Schittkowski problems of `sif2jax`, as values and Jacobians.

They are traced once into the cache, by `python -m benchmarks.cutest.systems`.
"""

import dataclasses
import functools
import re
import subprocess
import sys
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.cutest.export import CACHE

_COMPLETE = CACHE / "complete-systems-2"
_MOST_VARIABLES, _MOST_ROWS = 100, 1_024


@dataclasses.dataclass
class System:
    """A vector function: the residuals, or the objective, equalities and inequalities in order."""

    name: str
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    equalities: int
    published: float
    serialised: np.ndarray

    @functools.cached_property
    def _compiled(self) -> Any:
        exported = jax.export.deserialize(bytearray(self.serialised))
        return jax.jit(exported.call).lower(self.x0).compile()

    def evaluate(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = self._compiled(np.asarray(x, self.x0.dtype))
        return np.array(values), np.array(jacobian)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    def start(self, seed: int) -> np.ndarray:
        """The standard start for seed 0; otherwise each entry moved by 5% of itself plus 0.005."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        shift = 0.05 * (np.abs(self.x0) + 0.1) * rng.uniform(-1, 1, self.x0.shape)
        return np.clip(self.x0 + shift * (seed > 0), self.lower, self.upper).astype(self.x0.dtype)


def load(group: str) -> list[System]:
    if not _COMPLETE.exists():
        subprocess.run([sys.executable, "-m", __name__], check=True)
    paths = sorted((CACHE / group).glob("*.npz"))
    return [System(path.stem, **{k: v[()] for k, v in np.load(path).items()}) for path in paths]


def _save(problem: Any, group: str, dtype: type = np.float64) -> None:
    start, unravel = ravel_pytree(jax.tree.map(lambda a: np.asarray(a, dtype), problem.y0))

    def parts(x: jax.Array) -> list[jax.Array]:
        own = [problem.objective(unravel(x), problem.args)] if group != "equations" else []
        return [ravel_pytree(v)[0].astype(dtype) for v in (*own, *problem.constraint(unravel(x)))]

    def evaluate(x: jax.Array) -> tuple:
        return jax.jacfwd(lambda x: (jnp.concatenate(parts(x)),) * 2, has_aux=True)(x)[::-1]

    sizes = [part.size for part in jax.eval_shape(parts, start)]
    if sum(sizes) > _MOST_ROWS or (group == "equations" and sizes[1]):
        return
    bounds = getattr(problem, "bounds", None) or (start - np.inf, start + np.inf)
    try:
        published = problem.expected_objective_value if group != "equations" else None
    except NotImplementedError:
        published = None
    (CACHE / group).mkdir(parents=True, exist_ok=True)
    np.savez(
        CACHE / group / f"{problem.name}.npz",
        x0=start,
        lower=ravel_pytree(bounds[0])[0].astype(dtype),
        upper=ravel_pytree(bounds[1])[0].astype(dtype),
        equalities=sizes[-2],
        published=np.nan if published is None else float(published),
        serialised=np.frombuffer(jax.export.export(jax.jit(evaluate))(start).serialize(), np.uint8),
    )


def main() -> None:
    import sif2jax

    everything = sif2jax.constrained_minimisation_problems
    constrained = [problem for problem in everything if re.fullmatch(r"HS\d+", problem.name)]
    for problem in constrained:
        _save(problem, "constrained")
    for problem in sif2jax.nonlinear_equations_problems:
        if problem.num_variables() <= _MOST_VARIABLES:
            _save(problem, "equations")
    jax.config.update("jax_enable_x64", False)
    for problem in constrained:
        _save(problem, "constrained-float32", np.float32)
    _COMPLETE.touch()


if __name__ == "__main__":
    main()
