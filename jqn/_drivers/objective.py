"""The objective as a driver evaluates it: on one vector."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jqn._backend.fingerprint import has_rules
from jqn._backend.forward import through_jacobians
from jqn._backend.jacobians import jacobian, lacks_forward_mode, mended
from jqn._backend.platforms import for_cpu
from jqn._backend.rewriting import rewritten
from jqn._backend.traced import Traced, work
from jqn._base.numerics import dot
from jqn._base.point import Point
from jqn._base.tree import PyTree, pytree, static
from jqn._forms.form import Form, Reading, as_vector, row_count

_REVERSE_PASSES = 3  # a value and its gradient, in evaluations of the value


@pytree
class Function:
    """One of the user's functions. `traced(x, args)` gives the three parts of a `Reading`."""

    traced: Traced
    args: list[Any]
    has_rows: bool = static()
    supplies_derivative: bool = static()
    forward: bool = static()  # it has no reverse mode
    meets_bounds: bool = static(default=False)  # where a slope may be infinite

    def __call__(self, x: Array) -> Reading:
        if not self.forward:
            call = self.traced.saturating if self.has_rows else self.traced
            return Reading(*call(x, self.args))
        parts = self.traced, x, self.args
        return Reading(*through_jacobians(lambda parts: parts[0](*parts[1:]), parts))

    @property
    def rows(self) -> int:
        return row_count(self.traced.output_shapes()[0])

    @property
    def has_rules(self) -> bool:
        return has_rules(self.traced.jaxpr)

    def shapes(self, x: Any) -> Reading:
        outputs, _, aux = self.traced.output_shapes()
        shape = (self.rows, x.size) if self.has_rows else (x.size,)
        return Reading(outputs, jax.ShapeDtypeStruct(shape, x.dtype), aux)

    def _goes_by_columns(self, n: int) -> bool:
        is_tall = n <= self.rows and not lacks_forward_mode(self.traced.jaxpr)
        return self.forward or is_tall or not self.rows

    def differentiated(self, x: Array) -> Reading:
        if self.supplies_derivative:
            return self(x)

        def call(x: Array) -> tuple[Array, Reading]:
            reading = self(x)
            return as_vector(reading.outputs, x.dtype) if self.has_rows else reading[0], reading

        try:
            if self.has_rows:
                derivative, reading = jacobian(call, x, by_columns := self._goes_by_columns(x.size))
                if by_columns and self.meets_bounds and not self.forward:
                    rows = as_vector(reading.outputs, x.dtype)
                    derivative = mended(lambda x: call(x)[0], x, rows, derivative)
            else:
                derivative, reading = jax.grad(call, has_aux=True)(x)
        except ValueError as error:
            if "Reverse-mode" not in str(error):
                raise
            raise ValueError(
                "JAX cannot differentiate `f` in reverse mode, as it holds a loop of unknown "
                'length, such as a `lax.while_loop`. Pass `autodiff="forward"`.'
            ) from error
        return reading._replace(derivative=derivative)

    def work(self, n: int) -> float:
        """That of one evaluation with its derivative, on `n` parameters."""
        passes = n + 1 if self.forward else _REVERSE_PASSES
        if self.has_rows:
            passes = n + 1 if self._goes_by_columns(n) else 2 * self.rows + 1
        factoring = self.rows * n * n if self.has_rows else 0
        return (1 if self.supplies_derivative else passes) * work(self.traced.jaxpr) + factoring

    def shared(self, keeps_rules: bool) -> "Function":
        return dataclasses.replace(self, traced=self.traced.shared(keeps_rules))

    def shared_for_solving(self, x: Any) -> "Function":
        """Shared as `Traced.shared` is, for a solve that nothing will transform.

        Custom rules are applied here, so that what they read becomes data and they can be dropped.
        """
        if not self.has_rules:
            return self.shared(keeps_rules=False)

        def of_args(x: Array, args: list[Any]) -> tuple:
            return tuple(dataclasses.replace(self, args=args).differentiated(x))

        traced = Traced.of(of_args, x, self.args).shared(keeps_rules=False)
        return Function(traced, self.args, self.has_rows, True, False)


@pytree
class Objective:
    f: Function
    constraints: tuple[Function, ...]
    form: Form
    for_kernel: bool = static(default=False)  # on a CPU, take the operations that suit one kernel
    second: Traced | None = None  # the Hessian, where it has been traced already

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.f, *self.constraints

    def with_each(self, change: Any) -> "Objective":
        f, *constraints = map(change, self.functions)
        return dataclasses.replace(self, f=f, constraints=tuple(constraints))

    def value(self, x: Array) -> Array:
        return self.form.value(self.f(x).outputs)

    def aux(self, x: Array) -> PyTree:
        return self.f(x).aux

    def gradient(self, x: Array) -> Array:
        if not self.f.has_rows:
            return self.f.differentiated(x).derivative
        if not self.f.supplies_derivative:
            return jax.grad(self.value)(x)
        rows, matrix, _ = self.f(x)
        pull = jax.tree.map(jax.numpy.conj, jax.grad(self.form.value)(rows))
        return dot(as_vector(pull, x.dtype), matrix)

    def hessian(self, x: Array) -> Array:
        return jax.jacrev(self.gradient)(x) if self.second is None else self.second(x, self.f.args)

    def evaluate(self, x: Array) -> Point:
        if self.for_kernel and for_cpu():
            return rewritten(Objective.evaluate, dataclasses.replace(self, for_kernel=False), x)
        return self.form.point(x, *(function.differentiated(x) for function in self.functions))

    def blank_point(self, x: Array) -> Point:
        return self.form.blank_point(x, *(function.shapes(x) for function in self.functions))

    def work(self, n: int) -> float:
        return sum(function.work(n) for function in self.functions)

    def shared_for_solving(self, x: Any, with_hessian: bool) -> "Objective":
        shared = self.with_each(lambda function: function.shared_for_solving(x))
        if not (with_hessian and self.f.has_rules):
            return shared

        def hessian(x: Array, args: list[Any]) -> Array:
            return self.with_each(lambda f: dataclasses.replace(f, args=args)).hessian(x)

        second = Traced.of(hessian, x, self.f.args).shared(keeps_rules=False)
        return dataclasses.replace(shared, second=second)
