"""Support for `jax.disable_jit` and `jax.debug_nans`, under which `f` gets concrete arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.tree import is_traced, pytree, static
from jqn._objective.function import (
    Evaluation,
    Function,
    ScalarFunction,
    ValuesFunction,
    VectorFunction,
)
from jqn._objective.tables.patching import patched_pandas
from jqn._objective.tracing import Role, is_data


class _Untraced:
    """A substitute for `Traced` that calls `f` directly.

    Only `f` is checked for NaN, because the solver produces some on purpose.
    """

    def __init__(self, call: Callable, args: tuple, x: Array) -> None:
        self._call, self.checks_nans = call, jax.debug_nans.value
        self._args = jax.tree.map(lambda v: jnp.asarray(v) if is_data(v) else v, args)
        self._outputs = self(x, [])

    def output_shapes(self) -> Any:
        return jax.tree.map(jax.typeof, self._outputs)

    def __call__(self, x: Array, _: list) -> Any:
        with patched_pandas():
            return self._call(x, self._args)


class _OnValues(Function):
    """The overrides that scalar and vector functions share when they are not traced."""

    traced: Any
    has_rules = False

    def _evaluate(self, x: Array) -> tuple:
        return self.traced(x, [])

    def _goes_by_columns(self, n: int) -> bool:
        return self.forward_only

    def differentiated(self, x: Array) -> Evaluation:
        if is_traced(x):
            return super().differentiated(x)
        with jax.debug_nans(self.traced.checks_nans):
            # Autodiff passes only tracers to `f`, so it is first called on concrete values.
            outputs, derivative, aux = self.traced(x, [])
            if derivative is None:
                derivative = super().differentiated(x).derivative
        return Evaluation(outputs, derivative, jax.tree.map(jnp.asarray, aux))

    def work(self, n: int) -> float:
        return math.inf

    def shared_for_solving(self, x: Any) -> Function:
        return self


@pytree
class _ScalarOnValues(_OnValues, ScalarFunction):
    traced: Any = static()


@pytree
class _VectorOnValues(_OnValues, VectorFunction):
    traced: Any = static()


@pytree
class _WithoutJacobian(_OnValues, ValuesFunction):
    traced: Any = static()


def untraced_function(call: Callable, args: tuple, x: Array, role: Role) -> Function:
    """A `Function` that runs `call` on concrete arrays, so that `print` and breakpoints work."""
    kinds = {ScalarFunction: _ScalarOnValues, VectorFunction: _VectorOnValues}
    return kinds.get(role.function_type, _WithoutJacobian)(
        traced=_Untraced(call, args, x),
        args=[],
        supplies_derivative=role.supplies_derivative,
        forward_only=role.forward_only,
    )
