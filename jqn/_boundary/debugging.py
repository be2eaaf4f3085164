"""`jax.disable_jit` and `jax.debug_nans`: the same loop, with `f` called on values."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._backend.compiling import jit_is_disabled
from jqn._base.point import Point
from jqn._base.status import Status
from jqn._base.tree import T, pytree, static
from jqn._boundary.pandas_bridge import pandas_as_arrays
from jqn._boundary.tracing import is_data
from jqn._drivers.objective import Objective
from jqn._iteration.state import state_among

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
        with pandas_as_arrays():
            return self._call(x, self._args)


@pytree
class Plain(Objective):
    function: Any = static()

    @staticmethod
    def of(call: Callable, args: tuple, x: Array, options: Any) -> "Plain":
        function = _Untraced(call, args, x)
        return Plain(function, [], options["value_and_grad"], options["autodiff"] == "forward")

    def evaluate(self, x: Array) -> Point:
        with jax.debug_nans(self.function.checks_nans):
            value, grad, aux = self.function(x, [])  # Autodiff shows `f` only tracers.
            if grad is None:
                differentiate = jax.jacfwd if self.forward else jax.grad
                grad = differentiate(dataclasses.replace(self, forward=False).value)(x)
        return Point(x, value, grad, jax.tree.map(jnp.asarray, aux))

    def hessian(self, x: Array) -> Array:
        return Objective(self.function, [], self.supplies_gradient, self.forward).hessian(x)

    def work(self, n: int) -> float:
        return math.inf

    def shared_for_solving(self, x: Any, with_hessian: bool) -> Objective:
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
