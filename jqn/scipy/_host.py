"""An objective that JAX cannot trace, solved by ask and tell in float64."""

import concurrent.futures
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jqn
from jqn.scipy._differences import SCHEMES, Differences, typical_sizes

# Forward differences serve until a step gains less than this share of the descent so far, or a
# search needs more trials than this. Then their error begins to matter.
_LATE_GAIN, _MANY_TRIALS = 1e-6, 5


@dataclasses.dataclass
class HostFunction:
    """`fun(x, *args)` on NumPy arrays, with its derivative from `jac` or by differences."""

    fun: Callable
    jac: Any
    args: tuple
    has_rows: bool = False
    calls: int = 0
    epsilon: float = float(np.finfo(float).eps)

    def _checked(self, value: Any) -> Any:
        array = np.asarray(value)
        if array.size != 1 and not self.has_rows:
            raise ValueError(
                "The user-provided objective function must return a scalar value, not an array "
                f"of shape {array.shape}."
            )
        if array.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
        self.calls += 1
        return (
            array.flatten().astype(np.result_type(array, float)) if self.has_rows else array.item()
        )

    def evaluate(
        self, x: np.ndarray, differences: Differences, mapping: Callable = map
    ) -> tuple[Any, np.ndarray]:
        def values_at(points: list) -> list:
            call = functools.partial(_call, self.fun, self.args)
            return list(map(self._checked, mapping(call, [p.reshape(x.shape) for p in points])))

        value = self.fun(x.copy(), *self.args)
        if self.jac is True:
            value, grad = value
        value = self._checked(value)
        shape = (len(value), x.size) if self.has_rows else x.shape
        if callable(self.jac):
            grad = self.jac(x.copy(), *self.args)
        elif self.jac is not True:
            grad = np.full(shape, np.nan)
            if np.isfinite(value).all():
                grad = differences.gradient(values_at, x.ravel(), value, self.epsilon)
        grad = np.asarray(grad.toarray() if scipy.sparse.issparse(grad) else grad, float)
        fits = grad.size == np.prod(shape) and (grad.ndim < 2 or not self.has_rows)
        return value, grad.reshape(shape) if fits else grad


def _call(fun: Callable, args: tuple, x: np.ndarray) -> Any:
    return fun(x, *args)


def _mapping(workers: Any, stack: contextlib.ExitStack) -> Callable:
    if callable(workers) or workers in (None, 1):
        return workers if callable(workers) else map
    # Threads, because a process that has started JAX cannot be forked safely.
    pool = concurrent.futures.ThreadPoolExecutor(None if workers == -1 else workers)
    return stack.enter_context(pool).map


def differences_for(
    jac: Any, x0: np.ndarray, bounds: Any, options: Mapping[str, Any]
) -> Differences:
    lower, upper = (np.broadcast_to(v, x0.shape).ravel() for v in bounds or (-np.inf, np.inf))
    named = isinstance(jac, str) and jac in SCHEMES
    absolute = None if named else options.get("eps")
    relative = options.get("finite_diff_rel_step") if absolute is None else None
    scheme, may_refine = jac if named else "2-point", not named and absolute is relative is None
    return Differences(
        scheme, absolute, relative, typical_sizes(x0.ravel()), lower, upper, may_refine
    )


def solve_on_host(
    solver: jqn.Solver,
    evaluate: Callable[[np.ndarray, Differences, Callable], tuple],
    x0: np.ndarray,
    differences: Differences,
    listen: Callable | None,
    workers: Any,
    is_spent: Callable[[], bool] = lambda: False,
) -> jqn.Result:
    """`evaluate(x, differences, map)` gives what `solver.tell` takes. JAX must be in float64."""
    solve = solver.start(x0)
    values: list[float] = []
    trials, ended = 0, None

    with contextlib.ExitStack() as stack:
        mapping = _mapping(workers, stack)
        while not solve.done and ended is None:
            x, n_iter = np.array(solver.ask(solve)), int(solve.n_iter)
            solve = solver.tell(solve, *evaluate(x, differences, mapping))
            stepped = int(solve.n_iter) > n_iter
            trials = 0 if stepped else trials + 1
            if stepped or not values:
                values.append(float(solve.state.fun))
            late = stepped and abs(values[-2] - values[-1]) <= _LATE_GAIN * abs(
                values[0] - values[-1]
            )
            if differences.may_refine and (late or trials > _MANY_TRIALS):
                differences.scheme = "3-point"
            if not solve.done and is_spent():
                ended = jqn.Status.MAX_EVALS
            try:
                if stepped and listen is not None:
                    listen(solve.state.x, values[-1])
            except StopIteration:
                ended = jqn.Status.STOPPED
    result = solver.result(solve)
    if ended is not None:
        result = dataclasses.replace(result, status=jnp.int32(ended), success=jnp.asarray(False))
    return result
