"""The state of a solve."""

from typing import Any

from jax import Array

from jqn._boundary.layout import Layout
from jqn._point import Point
from jqn._status import Status, is_success
from jqn._stopping.hull import Bundle
from jqn._stopping.watch import Watch
from jqn._tree import PyTree, pytree, static

# Raise this, and add a migration to `jqn.load`, whenever a leaf of any state changes.
FORMAT = 1


@pytree
class State:
    """All that a solver carries between steps: a pytree of arrays that never holds `args`.

    Read `status`, `done`, `success`, `n_iter`, `n_evals`, `x`, `fun`, `grad` and `aux`. The other
    fields can be saved and restored, but are no interface.
    """

    point: Point
    curvature: Any
    watch: Watch
    bundle: Bundle | None  # for the nonsmooth test
    best: Point | None  # kept apart only under a search that may go uphill
    status: Array
    n_iter: Array
    n_evals: Array
    format: Array
    layout: Layout = static()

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
