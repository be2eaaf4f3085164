"""`jax.disable_jit` and `jax.debug_nans`: the same loop, with `f` called on values."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._backend.compiling import jit_is_disabled
from jqn._base.status import Status
from jqn._base.tree import T, is_traced, pytree, static
from jqn._drivers.objective import Function
from jqn._forms.form import Reading
from jqn._iteration.state import state_among
from jqn._reading.tracing import Role, is_data
from jqn._tables.lending import pandas_meeting_jax

_MAY_FOLLOW_NAN = (Status.NONFINITE_START, Status.SEARCH_FAILED)


class _Untraced:
    """Stands for a `Traced`. Only `f` is checked for NaN: the solver makes some on purpose."""

    def __init__(self, call: Callable, args: tuple, x: Array) -> None:
        self._call, self.checks_nans = call, jax.debug_nans.value
        self._args = jax.tree.map(lambda v: jnp.asarray(v) if is_data(v) else v, args)
        self._outputs = self(x, [])

    def output_shapes(self) -> Any:
        return jax.tree.map(jax.typeof, self._outputs)

    def __call__(self, x: Array, _: list) -> Any:
        with pandas_meeting_jax():
            return self._call(x, self._args)


@pytree
class Plain(Function):
    traced: Any = static()

    has_rules = False

    @staticmethod
    def of(call: Callable, args: tuple, x: Array, role: Role) -> "Plain":
        untraced = _Untraced(call, args, x)
        return Plain(untraced, [], role.has_rows, role.supplies_derivative, role.forward)

    def _goes_by_columns(self, n: int) -> bool:
        return self.forward

    def differentiated(self, x: Array) -> Reading:
        if is_traced(x):
            return super().differentiated(x)
        with jax.debug_nans(self.traced.checks_nans):
            outputs, derivative, aux = self.traced(x, [])  # Autodiff shows `f` only tracers.
            if derivative is None:
                derivative = super().differentiated(x).derivative
        return Reading(outputs, derivative, jax.tree.map(jnp.asarray, aux))

    def work(self, n: int) -> float:
        return math.inf

    def shared_for_solving(self, x: Any) -> Function:
        return self


def blaming_f(call: Callable[[], T], again: Callable[[], Any]) -> T:
    """`call()`. If it fails under `jax.debug_nans`, it is run `again` so that `f` itself raises."""
    if not jax.debug_nans.value:
        return call()
    with jax.debug_nans(False):
        outputs = call()
    if not jit_is_disabled() and int(state_among(outputs).status) in _MAY_FOLLOW_NAN:
        with jax.disable_jit():
            again()
    return outputs
