"""`least_squares` with a sparse Jacobian, or with one that is an operator.

A function that JAX can trace is solved as any large fit is. Any other is wrapped in callbacks,
with a derivative rule that calls `jac` or takes differences.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jqn
from jqn._base.checks import TooLarge
from jqn._base.tree import is_traced
from jqn._objective.jacobians import as_operator
from jqn._sparsity.pattern import Pattern
from jqn._xla.compiling import eagerly
from jqn._xla.fingerprint import has_rules
from jqn._xla.traced import Traced, work
from jqn.scipy._callbacks import Callbacks, call, is_undefined, with_tangent
from jqn.scipy._host import mapping_for
from jqn.scipy._solve import Solved, Task
from jqn.scipy._sparse_differences import ColouredPattern, SparseDifferences


@dataclasses.dataclass
class LargeTask(Task):
    """Its `objective` has no derivative, as that would be made dense."""

    jac: Callable | None = None
    pattern: scipy.sparse.csr_array | None = None  # It does not apply if there is a `jac`.

    def _solve_compiled(self) -> Solved | None:
        return None if self.jac is not None else super()._solve_compiled()

    def _host(self, sizes: list[int]) -> Any:
        return _LargeHost(self, (sizes[0], self.x0.size))

    def linearised(self, solved: Solved) -> tuple[Any, Any]:
        """The residuals at the solution and their Jacobian, which under `jit` is `None`."""
        x, residuals = solved.result.x, solved.compiled
        if residuals is None:
            return solved.differences.evaluate(np.array(x))  # type: ignore[union-attr]
        if is_traced(x):
            return residuals(x), None
        traced = Traced.of(residuals, x)
        shared = traced.shared(keeps_rules=has_rules(traced.jaxpr))

        def on_numpy(product: Callable, v: np.ndarray) -> np.ndarray:
            with jax.enable_x64(solved.x64):
                return np.array(
                    eagerly(product, shared, work(shared.jaxpr))(shared, x, np.ravel(v))
                )

        values = np.array(residuals(x)) if solved.value is None else solved.value
        each = (functools.partial(on_numpy, product) for product in (_product, _transposed_product))
        operator = LinearOperator((values.size, x.size), *each, dtype=x.dtype)
        if self.pattern is None:
            return values, operator
        coloured = ColouredPattern(self.pattern)
        return values, coloured.matrix(
            coloured.entries([operator @ seed for seed in coloured.seeds()])
        )


def _product(residuals: Traced, x: Array, v: Array) -> Array:
    return as_operator(residuals, x)(v.astype(x.dtype))


def _transposed_product(residuals: Traced, x: Array, u: Array) -> Array:
    values, transposed = jax.vjp(residuals, x)
    return transposed(u.astype(values.dtype))[0]


class _OutsideThePattern(Exception):
    """`jac` has returned an entry that its first matrix lacked."""


class _LargeHost:
    def __init__(self, task: LargeTask, shape: tuple[int, int]) -> None:
        self._task, self._shape, self.differences = task, shape, [self]
        self._by_differences: SparseDifferences | None = None
        self._last: tuple[np.ndarray, Any] | None = None

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        return self._values(x), self._jacobian(x)

    def _values(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._task.objective(x).value
        except Exception as error:
            if not is_undefined(error):
                raise
            return np.full(self._shape[0], np.nan)

    def _jacobian(self, x: np.ndarray) -> Any:
        if self._last is not None and np.array_equal(self._last[0], x):
            return self._last[1]
        task, found = self._task, scipy.sparse.csr_matrix(self._shape)
        if not np.isfinite(self._values(x)).all():
            return found
        if self._by_differences is not None:
            found = self._by_differences.coloured.matrix(self._by_differences.entries(x))
        elif task.jac is not None:
            found = task.jac(x.copy(), *task.objective.args)
            found = found if isinstance(found, LinearOperator) else scipy.sparse.csr_matrix(found)
        if found.shape != self._shape:
            raise ValueError(f"`jac` must have the shape {self._shape}, got {found.shape}.")
        self._last = x.copy(), found
        return found

    def solve(self, x0: np.ndarray, before: jqn.Result | None = None) -> jqn.Result:
        task, (m, n) = self._task, self._shape
        x0 = x0 if before is None else np.array(before.x, float)
        if task.jac is not None:
            return self._solve_with_jac(x0)
        if task.pattern is None:
            fact = f"{m:,} residuals and {n:,} parameters are too many for dense differences."
            raise TooLarge(fact, "")
        if task.pattern.shape != self._shape:
            raise ValueError(
                f"`jac_sparsity` must have the shape {self._shape}, got {task.pattern.shape}."
            )
        coloured = ColouredPattern(task.pattern)
        with mapping_for(task.workers) as mapping:
            self._by_differences = SparseDifferences(
                task.objective, coloured, task.scheme, task._box, mapping
            )
            self._by_differences.check(x0)
            result = self._run(x0, coloured)
        self._by_differences.mapping = map
        return result

    def _solve_with_jac(self, x0: np.ndarray) -> jqn.Result:
        """The stored entries of a sparse matrix, zeros included, give a pattern for as long as it
        holds. An operator, or a matrix that is too dense or changes, is used by its products."""
        if not isinstance(first := self._jacobian(x0), LinearOperator):
            stored = scipy.sparse.csr_array(
                (np.ones(first.nnz), first.indices, first.indptr), first.shape
            )
            try:
                return self._run(x0, ColouredPattern(Pattern.of(stored).sets))
            except (_OutsideThePattern, TooLarge):
                self._task.on_restart()
        return self._run(x0, None)

    def _entries(self, coloured: ColouredPattern, x: np.ndarray) -> np.ndarray:
        matrix = self._jacobian(x)
        found = np.ravel(matrix[coloured.rows, coloured.pattern.indices])
        if np.count_nonzero(found) < matrix.count_nonzero():
            raise _OutsideThePattern
        return found

    def _run(self, x0: np.ndarray, coloured: ColouredPattern | None) -> jqn.Result:
        task, m = self._task, self._shape[0]
        callbacks = Callbacks(
            values=self._values,
            entries=lambda x: coloured and self._entries(coloured, x),
            product=lambda x, v: aslinearoperator(self._jacobian(x)).matvec(v),
            transposed=lambda x, u: aslinearoperator(self._jacobian(x)).rmatvec(u),
        )
        sparsity, tangent = "matrix-free", functools.partial(_by_products, m)
        if coloured is not None:
            sparsity, tangent = coloured.pattern, functools.partial(_by_entries, coloured)
        wrapped = dataclasses.replace(task, options=task.options | {"sparsity": sparsity})
        result = wrapped._run([with_tangent(callbacks, (m,), tangent)], x0)
        callbacks.raise_any_error()
        return result


def _by_entries(coloured: ColouredPattern, handle: Array, x: Array, v: Array) -> Array:
    terms = call(handle, "entries", coloured.rows.shape, x) * v[coloured.pattern.indices]
    return jax.ops.segment_sum(terms, coloured.rows, coloured.pattern.shape[0])


def _by_products(m: int, handle: Array, x: Array, v: Array) -> Array:
    def product(_: Any, pair: tuple) -> tuple:
        return jnp.zeros_like(pair[0]), call(handle, "product", (m,), x, pair[0])

    def transposed(_: Any, pair: tuple) -> tuple:
        return call(handle, "transposed", x.shape, x, pair[1]), jnp.zeros_like(pair[1])

    # This is JAX's public way to give a linear function its transpose. Its input and its output
    # must have one structure, so each is paired with a zero.
    pair = v, jnp.broadcast_to(jnp.where(False, v[0], 0), (m,))
    return lax.custom_linear_solve(lambda pair: pair, pair, product, transposed)[1]
