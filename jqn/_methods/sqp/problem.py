"""An objective with equality and inequality constraints."""

import dataclasses
import math
from typing import Any, NamedTuple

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
class Plan:
    """What the quadratic subproblem at a point gave."""

    direction: Array
    multipliers: Array
    model_grad: Array  # the direction is −H times this
    curvature: Array  # dᵀBd
    slope: Array  # of the merit function
    weights: Array  # of the violations in it
    spans: Array  # how far each constraint could change over a step as long as this, in H's metric
    leeway: Array  # the violations that a step may not exceed
    restoring: Array  # the merit function is the violation alone
    goal: Array  # the violation at which that ends; zero before the first time


@pytree
class Constrained(Point):
    """The rows are the equalities, then the inequalities."""

    rows: Array
    jacobian: Array
    plan: Plan
    equalities: int = static()
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.rows)) < self.equalities

    def shortfall(self, rows: Array) -> Array:
        """What `rows` lack, with its sign."""
        return where(self.is_equality | (rows < 0), -rows, 0)

    @property
    def violation(self) -> Array:
        return max_keeping_nan(jnp.abs(self.shortfall(self.rows)))

    @property
    def evaluations(self) -> tuple[Array, ...]:
        return self.value, self.grad, self.rows, self.jacobian

    def row_scales(self, sizes: Array) -> Array:
        """The size of the terms in each constraint, as far as its slopes show them."""
        return dot(jnp.abs(self.jacobian), sizes)

    def lagrangian_grad(self, multipliers: Array) -> Array:
        return self.grad - dot(multipliers, self.jacobian)

    @property
    def net_grad(self) -> Array:
        return self.lagrangian_grad(self.plan.multipliers)

    @property
    def multipliers(self) -> Multipliers:
        flat, ends = self.plan.multipliers, np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return jax.tree.unflatten(self.structure, [flat[a:b].reshape(s) for a, b, s in parts])

    def with_multipliers(self, multipliers: Any) -> "Constrained":
        return dataclasses.replace(
            self, plan=dataclasses.replace(self.plan, multipliers=multipliers)
        )


def stacked_rows(outputs: list[PyTree], dtype: Any) -> Array:
    """With no constraint at all, one that always holds stands in: arrays may not be empty."""
    rows = as_vector(outputs, dtype)
    return rows if rows.size else jnp.ones(1, dtype)


@pytree
class WithConstraints(ProblemType):
    kinds: tuple[str, ...] = static()  # of the constraint functions: "eq", "ineq" or both
    size_limit: int | None = static()
    counts: tuple[int, ...] = static(default=())  # of their rows, for `tell`

    told_type = VectorFunction

    def check_size(self, n: int, rows: list[int]) -> None:
        m = sum(rows[1:] or self.counts)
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
        rows = stacked_rows(leaves, x.dtype)
        blocks = [c.derivative for c in constraints if c.derivative.size]
        jacobian = jnp.concatenate(blocks or [jnp.zeros_like(x)[None, :]])
        none, zeros, zero = jnp.zeros_like(rows), jnp.zeros_like(x), jnp.zeros_like(x[0])
        plan = Plan(zeros, none, zeros, zero, zero, none, none, none, jnp.asarray(False), zero)
        equalities = sum(leaf.size for leaf in jax.tree.leaves(outputs.get("eq")))
        shapes = tuple(leaf.shape for leaf in leaves)
        return Constrained(x, *evaluation, rows, jacobian, plan, equalities, structure, shapes)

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
