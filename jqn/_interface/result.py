"""What `run` returns."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import arrays_of
from jqn._base.status import FLOAT64_ADVICE, MESSAGES, Status
from jqn._base.tree import PyTree, is_traced, over_batch, pytree
from jqn._interface.diagnosis import nonfinite_entries, of_gradient
from jqn._interface.memory import check_memory
from jqn._solve.observer import Trace
from jqn._storage.conversion import own_state
from jqn._storage.exporting import exportable
from jqn._storage.state import State


def _applied(state: State, preconditioner: Any, v: Array) -> Array:
    return own_state(state).apply_inverse_hessian(v, preconditioner)


exportable(Trace)


@exportable
@pytree
class InverseHessian:
    """The solver's estimate of the inverse Hessian, as an operator: `hess_inv @ v`.

    It is good along the steps taken and may be far off elsewhere, so it is no covariance matrix.
    """

    _state: State
    _preconditioner: Any

    def _over_batch(self, function: Callable, *arguments: Any) -> Any:
        mapped = over_batch(function, jnp.ndim(self._state.status))
        return mapped(self._state, self._preconditioner, *arguments)

    def __matmul__(self, v: PyTree) -> PyTree:
        """Apply to a pytree shaped like `result.x`."""
        layout = self._state.layout

        def apply(state: State, preconditioner: Any, v: PyTree) -> PyTree:
            if not layout.matches(v):
                shapes = jax.tree.map(jnp.shape, v)
                raise ValueError(f"`hess_inv @ v` needs `v` shaped like {layout}; got {shapes}.")
            return layout.unflatten(_applied(state, preconditioner, layout.flatten(v)))

        return self._over_batch(apply, arrays_of(v))

    def todense(self) -> Array:
        """The matrix, over the leaves end to end; a complex leaf's real parts come first."""
        layout = self._state.layout
        entries = np.size(self._state.status) * layout.size**2
        what = f"A dense matrix over {layout.size:,} parameters"
        if not jax.export.is_symbolic_dim(entries):
            check_memory(entries * layout.dtype.itemsize, what, "Use `hess_inv @ v`.")

        def dense(state: State, preconditioner: Any) -> Array:
            identity = jnp.eye(layout.size, dtype=layout.dtype)
            matrix = jax.vmap(lambda v: _applied(state, preconditioner, v))(identity)
            return layout.interleaved((matrix + matrix.T) / 2, undo=True)

        return self._over_batch(dense)


@exportable
@pytree
class Result:
    """The outcome of a solve: a pytree of arrays, with a leading axis for each `vmap`.

    Attributes:
        x: The best accepted point, with the structure and dtypes of `x0`.
        fun: The objective at `x`.
        grad: The gradient of `f` at `x`, as `jax.grad` gives it.
        aux: What `f` returned beside its value at `x`, or `None`.
        success: Whether `x` is a minimiser.
        status: A `jqn.Status` value.
        n_iter: The steps taken.
        n_evals: The evaluations of `f` and its gradient.
        state: The final state, for `warm_start` or `solver.step`.
        trace: A `jqn.Trace` if one was asked for, or `None`.
    """

    x: PyTree
    fun: Array
    grad: PyTree
    aux: PyTree
    success: Array
    status: Array
    n_iter: Array
    n_evals: Array
    state: State
    trace: Trace | None
    _preconditioner: Any

    # What a plain call has found of a derivative that is not finite. It is no part of the pytree.
    _cause = ""

    @staticmethod
    def _own_fields(point: Any) -> dict[str, Any]:
        """The fields that a subclass adds, from the point that is returned."""
        return {}

    @property
    def hess_inv(self) -> InverseHessian:
        """The estimate of the inverse Hessian at `x`."""
        return InverseHessian(self.state, self._preconditioner)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status."""
        if is_traced(self.status):
            raise TypeError("`message` needs values: read it outside `jit`, or use `status`.")
        counts = self._counts()
        if np.ndim(self.status) == 0:
            return self._cause or self._advised(counts[0][0])
        return "\n".join(f"{count} {s.name}: {self._advised(s)}" for s, count in counts)

    def _advised(self, status: Status) -> str:
        message, point = self._message_for(status), self.state.point
        is_double = point.x.dtype == point.value.dtype == np.float64
        if is_double or status not in FLOAT64_ADVICE:
            return message
        return f"{message} {FLOAT64_ADVICE[status]}"

    def _message_for(self, status: Status) -> str:
        concerned = (np.asarray(self.status) == status) & np.isfinite(self.fun)
        if status is not Status.NONFINITE_START or not concerned.any():
            return MESSAGES[status]
        first = tuple(np.argwhere(concerned)[0])
        x, grad = jax.tree.map(lambda v: np.asarray(v)[first], (arrays_of(self.x), self.grad))
        if nonfinite_entries("x", x):
            return MESSAGES[status]
        return of_gradient(grad, self.state.method == "jqn.least_squares") or MESSAGES[status]

    def _counts(self) -> list[tuple[Status, int]]:
        counts = collections.Counter(np.ravel(self.status).tolist())
        return [(Status(status), count) for status, count in counts.most_common()]

    def _details(self) -> str:
        return ""

    def __repr__(self) -> str:
        numbers = self.status, self.fun, self.n_iter, self.n_evals
        concrete = all(isinstance(v, Array | np.ndarray | np.generic) for v in numbers)
        if not concrete or is_traced(numbers) or not np.issubdtype(self.status.dtype, np.integer):
            return f"Result(x={self.x!r}, status={self.status!r}, ...)"
        if self.status.ndim:
            lines = [f"Results for {self.status.size} problems"]
            lines += [f"  {status.name}: {count}" for status, count in self._counts()]
            if self.status.size:
                lines += [f"  {name}: {_spread(getattr(self, name))}" for name in _SUMMARISED]
            return "\n".join(lines)
        x = " ".join(str(jax.tree.map(_brief, arrays_of(self.x))).replace("'", "").split())
        return (
            f"Result: {Status(int(self.status)).name}\n  {self.message}\n"
            f"  fun: {float(self.fun):.8g}\n  x: {x if len(x) <= 200 else x[:196] + ' ...'}\n"
            f"{self._details()}  n_iter: {int(self.n_iter)}, n_evals: {int(self.n_evals)}"
        )


_SUMMARISED = ("fun", "n_iter", "n_evals")


def _brief(leaf: Array) -> str:
    return np.array2string(np.asarray(leaf), precision=6, threshold=8, edgeitems=2)


def _spread(values: Array) -> str:
    finite = np.asarray(values)[np.isfinite(values)]
    if not finite.size:
        return "none finite"
    return f"median {np.median(finite):.6g}, from {finite.min():.6g} to {finite.max():.6g}"
