"""The objective and the constraints, as a driver evaluates them."""

import dataclasses
from typing import Any

from jax import Array

from jqn._base.points import Point
from jqn._base.tree import PyTree, pytree, static
from jqn._objective.function import Evaluation, Function, VectorFunction
from jqn._objective.problem_type import ProblemType
from jqn._xla.platforms import for_cpu
from jqn._xla.rewriting import rewritten
from jqn._xla.traced import Traced


@pytree
class Objective:
    f: Function
    constraints: tuple[Function, ...]
    problem_type: ProblemType
    # On a CPU, rewrite its operations to fit a single kernel.
    for_kernel: bool = static(default=False)
    second: Traced | None = None  # the Hessian, where it has been traced already

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.f, *self.constraints

    @property
    def has_jacobian(self) -> bool:
        return any(isinstance(function, VectorFunction) for function in self.functions)

    def with_each(self, change: Any) -> "Objective":
        f, *constraints = map(change, self.functions)
        return dataclasses.replace(self, f=f, constraints=tuple(constraints))

    def value(self, x: Array) -> Array:
        return self.problem_type.value(self.f(x).outputs)

    def aux(self, x: Array) -> PyTree:
        return self.f(x).aux

    def gradient(self, x: Array) -> Array:
        return self.problem_type.gradient(self.f, x)

    def hessian(self, x: Array) -> Array:
        if self.second is not None:
            return self.second(x, self.f.args)
        return self.problem_type.hessian(self.gradient, x)

    def differentiated(self, x: Array) -> list[Evaluation]:
        """What each function gives at `x`."""
        if self.for_kernel and for_cpu():
            plain = dataclasses.replace(self, for_kernel=False)
            return rewritten(Objective.differentiated, plain, x)
        return [function.differentiated(x) for function in self.functions]

    def evaluate(self, x: Array) -> Point:
        if self.for_kernel and for_cpu():
            return rewritten(Objective.evaluate, dataclasses.replace(self, for_kernel=False), x)
        return self.problem_type.point(x, *self.differentiated(x))

    def zero_point(self, x: Array) -> Point:
        return self.problem_type.zero_point(x, *(function.shapes(x) for function in self.functions))

    def work(self, n: int) -> float:
        return sum(function.work(n) for function in self.functions)

    def shared_for_solving(self, x: Any, with_hessian: bool) -> "Objective":
        shared = self.with_each(lambda function: function.shared_for_solving(x))
        if not (with_hessian and self.problem_type.forms_hessian and self.f.has_rules):
            return shared

        def hessian(x: Array, args: list[Any]) -> Array:
            return self.with_each(lambda f: dataclasses.replace(f, args=args)).hessian(x)

        second = Traced.of(hessian, x, self.f.args).shared(keeps_rules=False)
        return dataclasses.replace(shared, second=second)
