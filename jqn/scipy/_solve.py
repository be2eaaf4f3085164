"""Who evaluates the user's functions: a compiled program, if it is proved the same, or the host."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jqn
from jqn._base.checks import TooLarge
from jqn._base.layout import Layout
from jqn._base.tree import is_traced
from jqn._interface.bounds import checked_box
from jqn._objective.tracing import ways_to_read
from jqn._xla.numpy_copies import fresh_copies
from jqn.scipy._constraints import Constraints
from jqn.scipy._differences import Differences, Scheme
from jqn.scipy._function import UserFunction, is_about_types
from jqn.scipy._host import Host
from jqn.scipy._trace import Trace, pattern

# A start is special, often all zeros. So a trace must also agree this far from it, relatively.
_ASIDE = 1e-3
_ADVICE = {
    jqn.bfgs: 'Use method="L-BFGS-B".',
    jqn.sqp: 'Use `jqn.sqp.run` with `size_limit=None`; with no constraints, method="L-BFGS-B".',
    jqn.least_squares: (
        'Use `jqn.scipy.minimize` with method="L-BFGS-B" on the sum of squares, or '
        "`jqn.least_squares.run` with `jacobian_limit=None`."
    ),
}


def library_of(tree: Any) -> Any:
    return jnp if any(isinstance(v, Array) for v in jax.tree.leaves(tree)) else np


def as_start(x0: Any) -> Any:
    library = library_of(x0)
    x0 = library.atleast_1d(library.asarray(x0))
    return x0 if jnp.issubdtype(x0.dtype, jnp.inexact) else x0.astype(float)


def _x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


class Solved(NamedTuple):
    result: jqn.Result
    x64: bool
    compiled: Callable | None  # the objective in JAX, if that is what was solved
    differences: Differences | None  # its derivative on the host, otherwise
    value: Any  # what a plain call gives at `result.x`, if one can be made

    @property
    def path(self) -> str:
        return "host" if self.compiled is None else "jax"


@dataclasses.dataclass
class Task:
    module: Any
    objective: UserFunction
    constraints: Constraints
    x0: Any
    options: dict[str, Any]  # those of the module
    scheme: Scheme
    listen: Callable[[jqn.Iterate], None] | None
    workers: Any
    most_calls: float = np.inf
    needs_values: Sequence[str] = ()  # the options that cannot be honoured under `jit`
    on_restart: Callable[[], Any] = lambda: None

    @property
    def _functions(self) -> list[UserFunction]:
        return [self.objective, *self.constraints.functions]

    def solve(self) -> Solved:
        try:
            with fresh_copies():
                return self._solve()
        except TooLarge as error:
            raise TooLarge(error.fact, _ADVICE.get(self.module, error.advice)) from None

    def _solve(self) -> Solved:
        arguments = (v for function in self._functions for v in function.args)
        if is_traced((self.x0, self.options, jax.device_put(0))) or any(map(_is_traced, arguments)):
            return self._as_written()
        try:
            outputs = [function.first_call(self._start) for function in self._functions]
        except Exception as error:
            # Where JAX's functions meet pandas no plain call is possible, and a trace is.
            if not (is_about_types(error) and (traces := self._unproved_traces())):
                raise
            with jax.enable_x64(True):
                return Solved(self._run(traces, self._start), True, traces[0], None, None)
        if is_traced(outputs):
            return self._as_written()

        host, before = self._host([np.size(output.value) for output in outputs]), None
        steps_are_given = self.scheme.absolute is not None or self.scheme.relative is not None
        if self.objective.supplies_derivative or not steps_are_given:
            solved = self._proved()
            if solved is not None and not self._needs_differences(solved.result):
                return solved
            before = solved and solved.result
        if np.iscomplexobj(self.x0):
            raise TypeError("Complex parameters need a `fun` that JAX can trace.")
        if before is None:
            self.on_restart()
        for each, function in zip(self.constraints.ranges, self._functions[1:], strict=True):
            function.take_derivative_from(each.jac)
        with jax.enable_x64(True):
            return Solved(host.solve(self._start, before), True, None, host.differences[0], None)

    def _needs_differences(self, result: jqn.Result) -> bool:
        autodiff = self.constraints.ranges or not self.objective.supplies_derivative
        return bool(autodiff and result._cause) and not np.iscomplexobj(self.x0)

    @functools.cached_property
    def _box(self) -> list[np.ndarray]:
        real = np.broadcast_to(0.0, self.x0.shape)
        with jax.enable_x64(True):
            box = checked_box(self.options.get("bounds"), Layout.of(real, "x0"))
        return [np.broadcast_to(v, real.size).reshape(real.shape) for v in (box.lower, box.upper)]

    @functools.cached_property
    def _start(self) -> np.ndarray:
        return self._plain(self.x0)

    def _plain(self, x: Any) -> np.ndarray:
        """`x` as the user's functions get it."""
        if np.iscomplexobj(x):
            return np.array(x, complex)
        return np.clip(np.array(x, float), *self._box)

    def _run(self, functions: Sequence[Callable], x0: Any) -> jqn.Result:
        objective, supplied = functions[0], self.objective.supplies_derivative
        options = self.options | self.constraints.for_jax(functions[1:])
        if self.listen is not None and self.objective.has_rows:
            objective, options["has_aux"] = functools.partial(_with_rows, objective), True
        return self.module.run(
            objective, x0, value_and_grad=supplied, callback=self.listen, **options
        )

    def _as_written(self) -> Solved:
        """Under `jit`, `vmap` or `grad` there are no values: the functions are their traces."""
        for name in self.needs_values:
            raise ValueError(f"jqn cannot honour `{name}` under `jit`, `vmap` or `grad`.")
        functions = [functools.partial(_read, function) for function in self._functions]
        return Solved(self._run(functions, self.x0), _x64_is_on(), functions[0], None, None)

    def _unproved_traces(self) -> list[Any]:
        ways = [way for way in ways_to_read(traces_args_first=False) if way.meets_pandas]
        with jax.enable_x64(True):
            traces = [Trace.attempted(each, self._start, ways) for each in self._functions]
        return traces if all(traces) else []

    def _host(self, sizes: list[int]) -> Host:
        """It refuses a problem that is too large, whoever is to solve it."""
        joined: Callable = operator.itemgetter(0)
        counts: dict[str, int] = {}
        if self.module is jqn.sqp:
            joined, counts = self.constraints.for_host(sizes[1:])
        with jax.enable_x64(True):
            self.module.solver(None, **self.options, **counts)._check_size(self._start, sizes[0])
        differences = [Differences(each, self.scheme, *self._box) for each in self._functions]
        options = self.options | counts
        return Host(
            self.module, options, differences, joined, self.listen, self.workers, self.most_calls
        )

    def _proved(self) -> Solved | None:
        """The compiled solve, if its traces agree with plain calls at the start and at the end."""
        x64 = _x64_is_on() or jnp.finfo(self.x0.dtype).bits == 64
        x64 &= all(function.dialect.x64 for function in self._functions)
        traces = self._traces(x64)
        if x64 and not _x64_is_on() and any(trace.narrows or trace.draws for trace in traces):
            traces = self._traces(x64 := False)
        if not traces:
            return None
        with jax.enable_x64(x64):
            result = self._run(traces, self.x0)
            x = self._plain(result.x)
            functions = [function.in_precision(x64) for function in self._functions]
            if all(self._agrees(f, t, x) for f, t in zip(functions, traces, strict=True)):
                return Solved(result, x64, traces[0], None, functions[0](x).value)
        return None

    def _traces(self, x64: bool) -> list[Trace]:
        traces = []
        with jax.enable_x64(x64), fresh_copies():
            for function in self._functions:
                trace = self._faithful_trace(function.in_precision(x64))
                if trace is None:
                    return []
                traces.append(trace)
        return traces

    def _faithful_trace(self, function: UserFunction) -> Trace | None:
        start, upper = self._start, self._box[1]
        step = _ASIDE * np.where(start == 0, 1, np.abs(start)) * pattern(start.shape)
        aside = self._plain(np.where(start.real + step <= upper, start + step, start - step))
        for way in ways_to_read(traces_args_first=function.dialect.in_jax):
            trace = None if way.meets_pandas else Trace.attempted(function, self.x0, [way])
            if trace is not None:
                with np.errstate(all="ignore"):
                    agrees = all(self._agrees(function, trace, x) for x in (start, aside))
                return trace if agrees else None
        return None

    def _agrees(self, function: UserFunction, trace: Trace, x: np.ndarray) -> bool:
        return trace.agrees(function(x), x, np.maximum(np.abs(x), np.abs(self._start)))


def _is_traced(argument: Any) -> bool:
    try:
        return is_traced(argument)
    except (TypeError, ValueError):  # It is no pytree, as a dict whose keys cannot be sorted.
        return False


def _read(function: UserFunction, x: Array) -> Any:
    return Trace.of(function, x, ways_to_read(traces_args_first=False))(x)


def _with_rows(residuals: Callable, x: Array) -> tuple:
    """With the residuals as `aux` too, for the callback."""
    found = residuals(x)
    return ((found[0], found[0]), found[1]) if isinstance(found, tuple) else (found, found)
