"""The objective as a driver evaluates it: on one vector."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jqn._backend.fingerprint import has_rules
from jqn._backend.forward import through_jacobians
from jqn._backend.rewriting import rewritten
from jqn._backend.traced import Traced, work
from jqn._base.point import Point
from jqn._base.tree import PyTree, pytree, static

_REVERSE_PASSES = 3  # a value and its gradient, in evaluations of the value


@pytree
class Objective:
    """`function(x, args)` gives the value, the gradient or `None`, and `aux`."""

    function: Traced
    args: list[Any]
    supplies_gradient: bool = static()
    forward: bool = static()
    for_kernel: bool = static(default=False)  # evaluate it in operations that fit one kernel
    second: Traced | None = None  # the Hessian, where it has been traced already

    def _outputs(self, x: Array) -> tuple[Array, Array, PyTree]:
        if not self.forward:
            return self.function(x, self.args)
        return through_jacobians(lambda parts: parts[0](*parts[1:]), (self.function, x, self.args))

    def value(self, x: Array) -> Array:
        return self._outputs(x)[0]

    def aux(self, x: Array) -> PyTree:
        return self._outputs(x)[2]

    def gradient(self, x: Array) -> Array:
        return self.evaluate(x).grad

    def hessian(self, x: Array) -> Array:
        return jax.jacrev(self.gradient)(x) if self.second is None else self.second(x, self.args)

    def evaluate(self, x: Array) -> Point:
        if self.for_kernel:
            return rewritten(Objective.evaluate, dataclasses.replace(self, for_kernel=False), x)
        if self.supplies_gradient:
            return Point(x, *self._outputs(x))
        try:
            (value, aux), grad = jax.value_and_grad(lambda x: self._outputs(x)[::2], has_aux=True)(
                x
            )
        except ValueError as error:
            if "Reverse-mode" not in str(error):
                raise
            raise ValueError(
                "JAX cannot differentiate `f` in reverse mode, as it holds a loop of unknown "
                'length, such as a `lax.while_loop`. Pass `autodiff="forward"`.'
            ) from error
        return Point(x, value, grad, aux)

    def work(self, n: int) -> float:
        """That of one evaluation, on `n` parameters."""
        passes = 1 if self.supplies_gradient else n + 1 if self.forward else _REVERSE_PASSES
        return passes * work(self.function.jaxpr)

    def shared_for_solving(self, x: Any, with_hessian: bool) -> "Objective":
        """Shared as `Traced.shared` is, for a solve that nothing will transform.

        Custom rules are applied here, so that what they read becomes data and they can be dropped.
        """
        if not has_rules(self.function.jaxpr):
            return dataclasses.replace(self, function=self.function.shared(keeps_rules=False))

        def traced(part: Any) -> Traced:
            def of_args(x: Array, args: list[Any]) -> Any:
                return part(dataclasses.replace(self, args=args), x)

            return Traced.of(of_args, x, self.args).shared(keeps_rules=False)

        def outputs(objective: Objective, x: Array) -> tuple[Array, Array, PyTree]:
            point = objective.evaluate(x)
            return point.value, point.grad, point.aux

        second = traced(Objective.hessian) if with_hessian else None
        return Objective(traced(outputs), self.args, True, False, second=second)
