"""The state of a solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.layout import Layout
from jqn._base.points import Point
from jqn._base.status import Status, is_success
from jqn._base.tree import PyTree, pytree, static
from jqn._methods.least_squares.model import Structured
from jqn._methods.quasi_newton.deferred import FactoredInverse
from jqn._stopping.monitor import Watch

# Raise this, and add to `_calls/migration.py`, whenever a leaf outside `watch` changes.
FORMAT = 2


@pytree
class State:
    """All that a solver carries between steps: a pytree of arrays that never holds `args`.

    Read `status`, `done`, `success`, `n_iter`, `n_evals`, `x`, `fun`, `grad` and `aux`. The other
    fields can be saved and restored, but are no interface.
    """

    point: Point
    curvature: Any
    watch: Watch
    bundle: Any  # the gradients near a kink, or what else a method remembers
    best: Point | None  # kept apart only where the solve may go uphill
    status: Array
    n_iter: Array
    n_evals: Array
    format: Array
    layout: Layout = static()
    method: str = static()

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return self.status != Status.RUNNING.value

    @property
    def success(self) -> Array:
        """Whether the solve has ended at a minimiser."""
        return is_success(self.status)

    @property
    def x(self) -> PyTree:
        """The current parameters."""
        return self.layout.unflatten(self.point.x)

    @property
    def fun(self) -> Array:
        """The objective at `x`."""
        return self.point.value

    @property
    def grad(self) -> PyTree:
        """The gradient of `f` at `x`, as `jax.grad` gives it."""
        return self.layout.unflatten(self.point.grad, conjugate=True)

    @property
    def aux(self) -> PyTree:
        """What `f` returned beside its value at `x`, or `None`."""
        return self.point.aux


def format_of(curvature: Any) -> Array:
    """The oldest format that holds such a state. Format 2 added these two models."""
    return jnp.int32(2 if isinstance(curvature, FactoredInverse | Structured) else 1)


def state_among(tree: PyTree) -> State:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, State))
    return next(node for node in nodes if isinstance(node, State))
