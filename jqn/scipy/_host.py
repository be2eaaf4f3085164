"""An objective that JAX cannot trace, solved by ask and tell in float64."""

import concurrent.futures
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

import jqn
from jqn.scipy._differences import SCHEMES, Differences, typical_sizes

# Forward differences serve until a step gains less than this share of the descent so far, or a
# search needs more trials than this. Then their error begins to matter.
_LATE_GAIN, _MANY_TRIALS = 1e-6, 5


class _Objective:
    def __init__(
        self, fun: Callable, jac: Any, args: tuple, shape: tuple, mapping: Callable
    ) -> None:
        self.fun, self.jac, self.args, self.shape, self.mapping = fun, jac, args, shape, mapping
        self.calls, self.epsilon = 0, float(np.finfo(float).eps)

    def _scalar(self, value: Any) -> Any:
        array = np.asarray(value)
        if array.size != 1:
            raise ValueError(
                "The user-provided objective function must return a scalar value, not an array "
                f"of shape {array.shape}."
            )
        if array.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
        self.calls += 1
        return array.item()

    def values_at(self, points: list) -> list:
        call = functools.partial(_call, self.fun, self.args)
        return list(map(self._scalar, self.mapping(call, [x.reshape(self.shape) for x in points])))

    def evaluate(self, x: np.ndarray, differences: Differences) -> tuple[Any, np.ndarray]:
        value = self.fun(x.reshape(self.shape).copy(), *self.args)
        if self.jac is True:
            value, grad = value
        value = self._scalar(value)
        if callable(self.jac):
            grad = self.jac(x.reshape(self.shape).copy(), *self.args)
        elif self.jac is not True:
            finite = np.isfinite(value)
            grad = (
                differences.gradient(self.values_at, x, value, self.epsilon)
                if finite
                else x * np.nan
            )
        grad = np.asarray(grad, float)
        return value, grad.reshape(self.shape) if grad.size == x.size else grad


def _call(fun: Callable, args: tuple, x: np.ndarray) -> Any:
    return fun(x, *args)


def _mapping(workers: Any, stack: contextlib.ExitStack) -> Callable:
    if callable(workers) or workers in (None, 1):
        return workers if callable(workers) else map
    # Threads, because a process that has started JAX cannot be forked safely.
    pool = concurrent.futures.ThreadPoolExecutor(None if workers == -1 else workers)
    return stack.enter_context(pool).map


def solve_on_host(
    method: Any,
    fun: Callable,
    jac: Any,
    x0: np.ndarray,
    args: tuple,
    listen: Callable | None,
    ours: Mapping[str, Any],
    options: Mapping[str, Any],
) -> tuple[jqn.Result, int]:
    """The result, and the calls of `fun`. JAX must be in float64."""
    solver = method.solver(None, **ours)
    solve = solver.start(x0)
    lower, upper = (np.broadcast_to(v, x0.shape) for v in ours.get("bounds", (-np.inf, np.inf)))
    sides = lower.ravel(), upper.ravel()
    named = isinstance(jac, str) and jac in SCHEMES
    absolute = None if named else options.get("eps")
    relative = options.get("finite_diff_rel_step") if absolute is None else None
    scheme = jac if named else "2-point"
    differences = Differences(scheme, absolute, relative, typical_sizes(x0.ravel()), *sides)
    may_refine = not named and absolute is None and relative is None
    values: list[float] = []
    trials, ended = 0, None

    with contextlib.ExitStack() as stack:
        objective = _Objective(fun, jac, args, x0.shape, _mapping(options.get("workers"), stack))
        while not solve.done and ended is None:
            x, n_iter = np.array(solver.ask(solve)).ravel(), int(solve.n_iter)
            solve = solver.tell(solve, *objective.evaluate(x, differences))
            stepped = int(solve.n_iter) > n_iter
            trials = 0 if stepped else trials + 1
            if stepped or not values:
                values.append(float(solve.state.fun))
            late = stepped and values[-2] - values[-1] <= _LATE_GAIN * (values[0] - values[-1])
            if may_refine and (late or trials > _MANY_TRIALS):
                differences.scheme = "3-point"
            if not solve.done and objective.calls >= ours.get("max_evals", np.inf):
                ended = jqn.Status.MAX_EVALS
            try:
                if stepped and listen is not None:
                    listen(solve.state.x, values[-1])
            except StopIteration:
                ended = jqn.Status.STOPPED
    result = solver.result(solve)
    if not (callable(jac) or jac is True):  # No difference fits between equal bounds.
        result = dataclasses.replace(result, grad=jnp.where(lower == upper, jnp.nan, result.grad))
    if ended is not None:
        result = dataclasses.replace(result, status=jnp.int32(ended), success=jnp.asarray(False))
    return result, objective.calls
