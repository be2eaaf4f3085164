"""An objective with equality and inequality constraints, and its points."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.checks import TooLarge
from jqn._base.numerics import dot, where
from jqn._base.points import Point
from jqn._base.tree import PyTree, pytree, static
from jqn._objective.function import Evaluation, VectorFunction, as_vector
from jqn._objective.problem_type import ProblemType
from jqn._xla.reductions import max_keeping_nan


class Multipliers(NamedTuple):
    """The Lagrange multipliers, in the shapes that `eq` and `ineq` return; `None` for no function.

    At a solution the gradient of `f` is the sum of each multiplier times the gradient of its
    constraint, apart from variables on their bounds. Those of inequalities are not negative.
    """

    eq: PyTree
    ineq: PyTree


@pytree
class QPSolution:
    """The solution of the quadratic subproblem at a point, and the merit function for its step."""

    direction: Array
    multipliers: Array
    model_grad: Array  # The direction is `−H` times this.
    curvature: Array  # dᵀBd
    slope: Array  # of the merit function along the direction
    penalties: Array  # the weights of the violations in the merit function
    spans: Array  # how far each constraint could change over a step of this length in `B`'s norm
    largest_violations: Array  # that a step may cause
    is_restoring: Array  # The merit function measures the violation alone.
    restoration_goal: Array  # the violation at which that ends; zero before the first restoration


@pytree
class Constrained(Point):
    constraints: Array  # the values of the equalities, then of the inequalities
    jacobian: Array
    qp: QPSolution
    equalities: int = static()
    structure: Any = static()  # of the `Multipliers`
    shapes: tuple[tuple[int, ...], ...] = static()  # of its leaves

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.constraints)) < self.equalities

    def shortfall_of(self, constraints: Array) -> Array:
        """What must be added to these values of the constraints for them to be met."""
        return where(self.is_equality | (constraints < 0), -constraints, 0)

    @property
    def shortfall(self) -> Array:
        return self.shortfall_of(self.constraints)

    @property
    def violations(self) -> Array:
        return jnp.abs(self.shortfall)

    @property
    def violation(self) -> Array:
        return max_keeping_nan(self.violations)

    @property
    def evaluations(self) -> tuple[Array, ...]:
        return self.value, self.grad, self.constraints, self.jacobian

    def constraint_scales(self, sizes: Array) -> Array:
        """The size of the terms in each constraint, as far as its derivatives show them."""
        return dot(jnp.abs(self.jacobian), sizes)

    def lagrangian_grad_for(self, multipliers: Array) -> Array:
        return self.grad - dot(multipliers, self.jacobian)

    @property
    def lagrangian_grad(self) -> Array:
        return self.lagrangian_grad_for(self.qp.multipliers)

    @property
    def multipliers(self) -> Multipliers:
        flat, ends = self.qp.multipliers, np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return jax.tree.unflatten(self.structure, [flat[a:b].reshape(s) for a, b, s in parts])

    def with_finite_derivatives(self, active: Array, lower: Array, upper: Array) -> Self:
        """In the Jacobian, only the columns of fixed variables are known to play no part."""
        is_fixed = jnp.broadcast_to(lower == upper, self.x.shape)
        jacobian = where(is_fixed[None, :] & ~jnp.isfinite(self.jacobian), 0, self.jacobian)
        point = super().with_finite_derivatives(active, lower, upper)
        return dataclasses.replace(point, jacobian=jacobian)


def stacked_constraints(outputs: list[PyTree], dtype: Any) -> Array:
    """With no constraint at all, one that always holds is added, as arrays may not be empty."""
    values = as_vector(outputs, dtype)
    return values if values.size else jnp.ones(1, dtype)


@pytree
class WithConstraints(ProblemType):
    kinds: tuple[str, ...] = static()  # of the constraint functions: "eq", "ineq" or both
    size_limit: int | None = static()
    counts: tuple[int, ...] = static(default=())  # of their values, for `tell`

    told_type = VectorFunction

    def check_size(self, n: int, sizes: list[int]) -> None:
        m = sum(sizes[1:] or self.counts)
        if self.size_limit is not None and n + m > self.size_limit:
            lift = "Lift it with `size_limit=None`: the time of an iteration grows as the cube."
            raise TooLarge(
                f"`jqn.sqp` is for dense problems, and {n:,} variables with {m:,} "
                f"constraints exceed its `size_limit` of {self.size_limit:,} together.",
                lift if m else "Without constraints other than bounds, use `jqn.lbfgsb`.",
            )

    def point(self, x: Array, evaluation: Evaluation, *constraints: Evaluation) -> Constrained:
        outputs = {kind: c.outputs for kind, c in zip(self.kinds, constraints, strict=True)}
        leaves, structure = jax.tree.flatten(Multipliers(outputs.get("eq"), outputs.get("ineq")))
        if any(map(jnp.iscomplexobj, leaves)):
            raise TypeError("`eq` and `ineq` must return real values; split complex ones in two.")
        values = stacked_constraints(leaves, x.dtype)
        blocks = [c.derivative for c in constraints if c.derivative.size]
        per_constraint, per_variable = jnp.zeros_like(values), jnp.zeros_like(x)
        zero = jnp.zeros_like(x, shape=())
        unsolved = QPSolution(
            direction=per_variable,
            multipliers=per_constraint,
            model_grad=per_variable,
            curvature=zero,
            slope=zero,
            penalties=per_constraint,
            spans=per_constraint,
            largest_violations=per_constraint,
            is_restoring=jnp.asarray(False),
            restoration_goal=zero,
        )
        return Constrained(
            x=x,
            value=evaluation.outputs,
            grad=evaluation.derivative,
            aux=evaluation.aux,
            constraints=values,
            jacobian=jnp.concatenate(blocks or [per_variable[None, :]]),
            qp=unsolved,
            equalities=sum(leaf.size for leaf in jax.tree.leaves(outputs.get("eq"))),
            structure=structure,
            shapes=tuple(leaf.shape for leaf in leaves),
        )

    def told_evaluations(self, value: Array, derivative: Array) -> list[Evaluation]:
        ends = np.cumsum([1, *self.counts])
        if len(value) != ends[-1]:
            raise TypeError(
                f"In `tell`, the values must be those of `f`, the equalities and the inequalities: "
                f"{ends[-1]} in all, got {len(value)}."
            )
        parts = [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        return [Evaluation(value[i], derivative[i], None) for i in (0, *parts)]

    def told_shape(self) -> tuple[int, ...]:
        return (1 + sum(self.counts),)
