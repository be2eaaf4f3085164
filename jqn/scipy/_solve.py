"""Choose between a compiled solve and a solve on the host.

The user's functions may be written for NumPy, and a trace of such code can silently compute
something else. So a compiled solve is used only if the traces agree with plain calls at the start,
near the start and at the solution. Otherwise `_host.py` calls the functions at each point.
"""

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
from jqn._objective.tracing import tracing_modes
from jqn._xla.numpy_copies import fresh_copies
from jqn.scipy._constraints import Constraints
from jqn.scipy._differences import Differences, Scheme
from jqn.scipy._function import UserFunction, is_about_types
from jqn.scipy._host import Host
from jqn.scipy._trace import TracedFunction, irregular_factors

# A start is often special, such as all zeros. So a trace is also checked at this relative distance
# from it.
_CHECK_DISTANCE = 1e-3
ADVICE = {
    jqn.bfgs: 'Use method="L-BFGS-B".',
    jqn.sqp: 'Use `jqn.sqp.run` with `size_limit=None`; with no constraints, method="L-BFGS-B".',
    jqn.least_squares: (
        'Pass `jac_sparsity` to `least_squares`, or `tr_solver="lsmr"` if JAX can trace the '
        'function. Or use `jqn.scipy.minimize` with method="L-BFGS-B" on the sum of squares.'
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
    """A result, and how it was obtained."""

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
    """One call of `minimize` or `least_squares`, translated to a jqn method and its options."""

    module: Any
    objective: UserFunction
    constraints: Constraints
    x0: Any
    options: dict[str, Any]  # those of the module
    scheme: Scheme
    on_iterate: Callable[[jqn.Iterate], None] | None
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
            raise TooLarge(error.fact, ADVICE.get(self.module, error.advice)) from None

    def _solve(self) -> Solved:
        arguments = (v for function in self._functions for v in function.args)
        if is_traced((self.x0, self.options, jax.device_put(0))) or any(
            map(is_traced_argument, arguments)
        ):
            return self._solve_under_transformation()
        try:
            outputs = [function.first_call(self._start) for function in self._functions]
        except Exception as error:
            # A function that passes pandas objects to JAX may fail in a plain call and yet be
            # traceable.
            if not (is_about_types(error) and (traces := self._unchecked_traces())):
                raise
            with jax.enable_x64(True):
                return Solved(
                    result=self._run(traces, self._start),
                    x64=True,
                    compiled=traces[0],
                    differences=None,
                    value=None,
                )
        if is_traced(outputs):
            return self._solve_under_transformation()

        host, before = self._host([np.size(output.value) for output in outputs]), None
        steps_are_given = self.scheme.absolute is not None or self.scheme.relative is not None
        if self.objective.supplies_derivative or not steps_are_given:
            solved = self._solve_compiled()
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
            return Solved(
                result=host.solve(self._start, before),
                x64=True,
                compiled=None,
                differences=host.differences[0],
                value=None,
            )

    def _needs_differences(self, result: jqn.Result) -> bool:
        """Whether the solve failed with a diagnosed cause, and used autodiff."""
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
        if self.on_iterate is not None:
            objective, aux_options = self.objective.for_callback(objective)
            options |= aux_options
        return self.module.run(
            objective, x0, value_and_grad=supplied, callback=self.on_iterate, **options
        )

    def _solve_under_transformation(self) -> Solved:
        """Solve under `jit`, `vmap` or `grad`, where no plain call can check the traces."""
        for name in self.needs_values:
            raise ValueError(f"jqn cannot honour `{name}` under `jit`, `vmap` or `grad`.")
        functions = [functools.partial(_trace_and_call, function) for function in self._functions]
        return Solved(
            result=self._run(functions, self.x0),
            x64=_x64_is_on(),
            compiled=functions[0],
            differences=None,
            value=None,
        )

    def _unchecked_traces(self) -> list[Any]:
        modes = [mode for mode in tracing_modes(traces_args_first=False) if mode.patches_pandas]
        with jax.enable_x64(True):
            traces = [
                TracedFunction.attempted(each, self._start, modes) for each in self._functions
            ]
        return traces if all(traces) else []

    def _host(self, sizes: list[int]) -> Host:
        """Prepare the solve on the host. This also checks the size limits for a compiled solve."""
        joined: Callable = operator.itemgetter(0)
        counts: dict[str, int] = {}
        if self.module is jqn.sqp:
            joined, counts = self.constraints.for_host(sizes[1:])
        with jax.enable_x64(True):
            self.module.solver(None, **self.options, **counts)._check_size(self._start, sizes[0])
        differences = [Differences(each, self.scheme, *self._box) for each in self._functions]
        options = self.options | counts
        return Host(
            module=self.module,
            options=options,
            differences=differences,
            joined=joined,
            on_iterate=self.on_iterate,
            workers=self.workers,
            most_calls=self.most_calls,
        )

    def _solve_compiled(self) -> Solved | None:
        """The compiled solve, if its traces agree with plain calls at the start and at the end."""
        x64 = _x64_is_on() or jnp.finfo(self.x0.dtype).bits == 64
        x64 &= all(function.convention.x64 for function in self._functions)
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
                return Solved(
                    result=result,
                    x64=x64,
                    compiled=traces[0],
                    differences=None,
                    value=functions[0](x).value,
                )
        return None

    def _traces(self, x64: bool) -> list[TracedFunction]:
        traces = []
        with jax.enable_x64(x64), fresh_copies():
            for function in self._functions:
                trace = self._checked_trace(function.in_precision(x64))
                if trace is None:
                    return []
                traces.append(trace)
        return traces

    def _checked_trace(self, function: UserFunction) -> TracedFunction | None:
        start, upper = self._start, self._box[1]
        step = (
            _CHECK_DISTANCE
            * np.where(start == 0, 1, np.abs(start))
            * irregular_factors(start.shape)
        )
        nearby = self._plain(np.where(start.real + step <= upper, start + step, start - step))
        for mode in tracing_modes(traces_args_first=function.convention.in_jax):
            trace = (
                None if mode.patches_pandas else TracedFunction.attempted(function, self.x0, [mode])
            )
            if trace is not None:
                with np.errstate(all="ignore"):
                    agrees = all(self._agrees(function, trace, x) for x in (start, nearby))
                return trace if agrees else None
        return None

    def _agrees(self, function: UserFunction, trace: TracedFunction, x: np.ndarray) -> bool:
        return trace.agrees(function(x), x, np.maximum(np.abs(x), np.abs(self._start)))


def is_traced_argument(argument: Any) -> bool:
    try:
        return is_traced(argument)
    except (TypeError, ValueError):  # It is no pytree, as a dict whose keys cannot be sorted.
        return False


def _trace_and_call(function: UserFunction, x: Array) -> Any:
    return TracedFunction.of(function, x, tracing_modes(traces_args_first=False))(x)
