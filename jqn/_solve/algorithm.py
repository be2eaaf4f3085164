"""All that defines how a problem is solved, apart from the user's functions."""

import dataclasses
from typing import Any

from jax import Array

from jqn._base.layout import Layout
from jqn._base.tree import pytree, static
from jqn._feasible.subspace import with_fixed
from jqn._methods.method import Method
from jqn._objective.problem_type import ProblemType
from jqn._stopping.limits import Limits
from jqn._stopping.rule import StoppingRule


@pytree
class Algorithm:
    """A public module such as `jqn.bfgs` chooses the first fields, and the interface the rest."""

    method: Method
    problem_type: ProblemType = dataclasses.field(default_factory=ProblemType)
    limits: Limits = dataclasses.field(default_factory=Limits)
    rule_type: type[StoppingRule] = static(default=StoppingRule)
    result_type: Any = static(default=None)  # a subclass of `jqn.Result`, if it has one

    is_fixed: Array | None = None  # The feasible set takes account of it once it is `anchored`.
    layout: Layout = static(default=None)
    name: str = static(default="")  # of the public module, which saved files record
    supplies_gradient: bool = static(default=False)

    @property
    def rule(self) -> StoppingRule:
        return self.rule_type(
            limits=self.limits,
            feasible_set=self.method.feasible_set,
            epsilon=self.method.epsilon,
            # At a kink, even a correct gradient disagrees with the values.
            checks_gradient=self.supplies_gradient and not self.rule_type.allows_kinks,
        )

    def anchored(self, x: Array) -> "Algorithm":
        """With a feasible set in which the fixed parameters keep their values in `x`."""
        if self.is_fixed is None:
            return self
        return self.with_method(feasible_set=with_fixed(self.method.feasible_set, self.is_fixed, x))

    def with_method(self, **changes: Any) -> "Algorithm":
        return dataclasses.replace(self, method=dataclasses.replace(self.method, **changes))
