"""The cached CUTEst problems, evaluated on the host so that every call is counted from outside."""

import dataclasses
import functools
import subprocess
import sys
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.cutest.export import CACHE, COMPLETE

BUDGET = 5_000


@dataclasses.dataclass
class Problem:
    name: str
    x0: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    fields: Any

    def _compiled(self, field: str) -> Callable:
        exported = jax.export.deserialize(bytearray(self.fields[field]))
        return jax.jit(exported.call).lower(self.x0).compile()

    @functools.cached_property
    def evaluate(self) -> Callable:
        return self._compiled("evaluate")

    @functools.cached_property
    def hessian(self) -> Callable:
        return self._compiled("hessian")

    def start(self, seed: int) -> np.ndarray:
        """The standard start for seed 0; otherwise each entry moved by 10% of itself plus 0.01."""
        x = self.x0
        if seed:
            rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
            x = x + (0.1 * np.abs(x) + 0.01) * rng.uniform(-1, 1, x.shape)
        return (x if self.lower is None else np.clip(x, self.lower, self.upper)).astype(
            self.x0.dtype
        )

    def measure(self, x: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The value, the gradient, and the largest entry of the projected gradient."""
        value, grad = map(np.asarray, self.evaluate(x))
        residual = grad if self.lower is None else np.clip(grad, x - self.upper, x - self.lower)
        return float(value), grad, float(np.abs(residual).max())


def load(group: str) -> list[Problem]:
    if not COMPLETE.exists():
        subprocess.run([sys.executable, "-m", "benchmarks.cutest.export"], check=True)
    problems = []
    for path in sorted((CACHE / group).glob("*.npz")):
        fields = dict(np.load(path))
        problems.append(
            Problem(path.stem, fields["x0"], fields.get("lower"), fields.get("upper"), fields)
        )
    return problems


class Meter:
    """The objective that a solver sees. It logs the value and gradient size of every call."""

    def __init__(self) -> None:
        self.problem: Any = None
        self.log: list[tuple[float, float]] = []

    def reset(self, problem: Problem) -> None:
        problem.measure(problem.x0)  # Compile here, not inside a callback.
        self.problem, self.log = problem, []

    def on_host(self, x: Any) -> tuple[Any, np.ndarray]:
        x = np.asarray(x, self.problem.x0.dtype)
        value, grad, size = self.problem.measure(x)
        self.log.append((value, size))
        if len(self.log) > BUDGET:  # Over budget: a very low, flat value stops any solver.
            value, grad = -1e30, np.zeros_like(grad)
        return x.dtype.type(value), grad

    def in_jax(self) -> Callable[[jax.Array], jax.Array]:
        """The objective as a JAX callback, so that a solver compiles only once for each size."""

        def call(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
            return jax.pure_callback(self.on_host, shapes, jax.lax.stop_gradient(x))

        @jax.custom_jvp
        def with_hessian(grad: jax.Array, x: jax.Array) -> jax.Array:
            return grad

        @with_hessian.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple:
            grad, x = primals
            shape = jax.ShapeDtypeStruct((x.size, x.size), x.dtype)
            hessian = jax.pure_callback(lambda x: self.problem.hessian(np.asarray(x)), shape, x)
            return grad, hessian @ tangents[1]

        @jax.custom_jvp
        def f(x: jax.Array) -> jax.Array:
            return call(x)[0]

        @f.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple:
            value, grad = call(primals[0])
            return value, with_hessian(grad, primals[0]) @ tangents[0]

        return f
