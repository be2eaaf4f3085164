"""Solve on the host: a Python loop of ask and tell in float64 that calls the user's functions."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

import jqn
from jqn._solve.observer import call_back
from jqn.scipy._differences import Differences

# Forward differences are used until a step decreases f by less than this fraction of the total
# decrease so far, or a line search needs more than this many trials. Their error then begins to
# matter, and central differences take over.
_SMALL_DECREASE, _MANY_TRIALS = 1e-6, 5
# The solve is restarted when its finite differences have been improved. More than one restart is
# rarely needed.
_MOST_DESCENTS = 4
_MAY_BE_DUE_TO_DIFFERENCES = (
    jqn.Status.SEARCH_FAILED,
    jqn.Status.GRADIENT_MISMATCH,
    jqn.Status.CONVERGED_HULL,
)
# The message of the `ValueError` that Python's `math` functions raise outside their domain.
_DOMAIN = "math domain error"
_ENDED_FROM_OUTSIDE = jqn.Status.MAX_ITER, jqn.Status.MAX_EVALS, jqn.Status.STOPPED


@contextlib.contextmanager
def _mapping(workers: Any) -> Iterator[Callable]:
    if callable(workers) or workers in (None, 1):
        yield workers if callable(workers) else map
        return
    # Threads, because a process that has started JAX cannot be forked safely.
    with concurrent.futures.ThreadPoolExecutor(None if workers == -1 else workers) as pool:
        yield pool.map


@dataclasses.dataclass
class Host:
    """A solve on the host, restarted if its finite differences turn out to be too inaccurate."""

    module: Any
    options: Mapping[str, Any]
    differences: list[Differences]  # of the objective, then of the constraints
    joined: Callable[[list[tuple]], tuple]  # joins their evaluations into the arguments of `tell`
    on_iterate: Callable[[jqn.Iterate], None] | None
    workers: Any
    most_calls: float  # the limit on calls of the objective, including those for differences
    # Python's arithmetic raises an error where NumPy gives NaN or infinity. Our trial points differ
    # from SciPy's, so the line search treats such an error as NaN and backtracks. The error is kept
    # here, and raised only if the search then fails.
    _undefined: Exception | None = None

    def solve(self, x0: np.ndarray, before: jqn.Result | None = None) -> jqn.Result:
        """Continue from the result `before` if there is one, and otherwise start from `x0`."""
        x = x0 if before is None else np.array(before.x, float)
        with _mapping(self.workers) as mapping:
            for each in self.differences:
                each.mapping = mapping
            for _ in range(_MOST_DESCENTS):
                result = before = self._descend(x, before)
                if (restart := self._restart(result)) is None:
                    break
                x = restart
            else:
                result = _ended(result, jqn.Status.SEARCH_FAILED)
        for each in self.differences:
            each.mapping = map
        if self._undefined is not None and int(result.status) == jqn.Status.SEARCH_FAILED:
            raise self._undefined
        return result

    def _restart(self, result: jqn.Result) -> np.ndarray | None:
        """The point to restart from if the differences have just been improved, or else `None`."""
        x, status = np.array(result.x), int(result.status)
        if status in _ENDED_FROM_OUTSIDE:
            return None
        improved = [each.replace_inaccurate_steps(x) for each in self.differences]
        if status in _MAY_BE_DUE_TO_DIFFERENCES:
            improved += [each.refine(x) for each in self.differences]
        return x if any(improved) else None

    def _descend(self, x0: np.ndarray, before: jqn.Result | None) -> jqn.Result:
        n_iter, n_evals = (0, 0) if before is None else (int(before.n_iter), int(before.n_evals))
        options = dict(self.options)
        for name, spent, least in (("max_iter", n_iter, 0), ("max_evals", n_evals, 1)):
            if spent and options.get(name) is not None:
                options[name] = max(options[name] - spent, least)
        solver, objective = self.module.solver(None, **options), self.differences[0].function
        if self.module is not jqn.sqp:  # SQP would apply this noise level to constraint values too.
            solver._gradient_noise = self.differences[0].noise
        solve = solver.start(x0)
        values: list[float] = []
        steps, trials, ended = 0, 0, None

        while not solve.done and ended is None:
            asked = np.array(solver.ask(solve))
            try:
                told = self.joined([each.evaluate(asked) for each in self.differences])
            except (ZeroDivisionError, OverflowError, ValueError) as error:
                if not values or (isinstance(error, ValueError) and _DOMAIN not in str(error)):
                    raise
                self._undefined, told = error, tuple(np.full(np.shape(v), np.nan) for v in told)
            solve = solver.tell(solve, *told)
            x = np.array(solve.state.point.x).reshape(asked.shape)
            stepped, steps = int(solve.n_iter) > steps, int(solve.n_iter)
            trials = 0 if stepped else trials + 1
            if stepped or not values:
                values.append(float(solve.state.fun))
            if not solve.done and objective.calls >= self.most_calls:
                ended = jqn.Status.MAX_EVALS
            if stepped and self._stops(x, values[-1], n_iter + steps, n_evals + solve.n_evals):
                ended = jqn.Status.STOPPED
            for each in self.differences:
                if np.array_equal(x, asked):
                    each.keep_steps()
                if ended is None and stepped and _has_slowed(values):
                    each.refine(x)
                elif ended is None and trials > _MANY_TRIALS:
                    each.after_a_long_search(x, values[-1])

        result = solver.result(solve)
        counts = jnp.int32(int(result.n_iter) + n_iter), jnp.int32(int(result.n_evals) + n_evals)
        result = dataclasses.replace(result, n_iter=counts[0], n_evals=counts[1])
        return result if ended is None else _ended(result, ended)

    def _stops(self, x: np.ndarray, value: float, n_iter: int, n_evals: Any) -> bool:
        if self.on_iterate is None:
            return False
        iterate = jqn.Iterate(
            x=x,
            fun=value,
            grad=None,
            aux=self.differences[0].function.callback_aux(x),
            status=None,
            n_iter=n_iter,
            n_evals=n_evals,
            position=(),
        )
        return call_back(self.on_iterate, iterate)


def _has_slowed(values: list[float]) -> bool:
    return abs(values[-2] - values[-1]) <= _SMALL_DECREASE * abs(values[0] - values[-1])


def _ended(result: jqn.Result, status: jqn.Status) -> jqn.Result:
    return dataclasses.replace(result, status=jnp.int32(status), success=jnp.asarray(False))
