"""Solve on the host, in float64: the loop of a plain call, with the user's functions as written."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from jqn._solve.observer import call_back
from jqn.scipy._callbacks import is_undefined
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
_ENDED_FROM_OUTSIDE = jqn.Status.MAX_ITER, jqn.Status.MAX_EVALS, jqn.Status.STOPPED


@contextlib.contextmanager
def mapping_for(workers: Any) -> Iterator[Callable]:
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
        with mapping_for(self.workers) as mapping:
            for each in self.differences:
                each.mapping = mapping
            for _ in range(_MOST_DESCENTS):
                result = before = self._descend(x, before)
                if (restart := self._restart(result)) is None:
                    break
                x = restart
            else:
                status, success = jnp.int32(jqn.Status.SEARCH_FAILED), jnp.asarray(False)
                result = dataclasses.replace(result, status=status, success=success)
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
        objective = self.differences[0].function
        # SQP would apply this noise level to constraint values too.
        noise = 0.0 if self.module is jqn.sqp else self.differences[0].noise
        solve = self.module.solver(None, **options)._told_solve(x0, noise)
        values: list[float] = []
        counts, trials, ended = solve.counts(), 0, jqn.Status.RUNNING

        while not counts.done and ended is jqn.Status.RUNNING:
            asked = np.array(solve.x).reshape(x0.shape)
            try:
                told = self.joined([each.evaluate(asked) for each in self.differences])
            except Exception as error:
                if not (values and is_undefined(error)):
                    raise
                self._undefined, told = error, tuple(np.full(np.shape(v), np.nan) for v in told)
            solve.tell_evaluation(*told)
            old, counts = counts, solve.counts()
            stepped = counts.n_iter > old.n_iter
            trials = 0 if stepped else trials + 1
            if stepped or not values:
                iterate = solve.iterate()
                x = np.array(iterate.x)
                values.append(float(iterate.fun))
            if not counts.done and objective.calls >= self.most_calls:
                ended = jqn.Status.MAX_EVALS
            if stepped and self._stops(
                x, values[-1], n_iter + counts.n_iter, n_evals + counts.n_evals
            ):
                ended = jqn.Status.STOPPED
            goes_on = ended is jqn.Status.RUNNING
            for each in self.differences:
                if np.array_equal(x, asked):
                    each.keep_steps()
                if goes_on and stepped and _has_slowed(values):
                    each.refine(x)
                elif goes_on and trials > _MANY_TRIALS:
                    each.after_a_long_search(x, values[-1])

        totals: Any = {"n_iter": counts.n_iter + n_iter, "n_evals": counts.n_evals + n_evals}
        totals = jax.device_put(jax.tree.map(np.int32, totals))
        return dataclasses.replace(solve.result(ended), **totals)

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
