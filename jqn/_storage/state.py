"""`jqn.State` and `jqn.Solve`: what users hold between two calls, and what files contain.

The core never works on them. `conversion.py` turns them into its own records, and back.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.layout import Layout, with_static
from jqn._base.status import Status, is_success
from jqn._base.tree import PyTree, pytree, static
from jqn._storage import records
from jqn._storage.exporting import exportable

# Raise this, and add to `migration.py`, whenever a leaf outside `watch` changes.
FORMAT = 2


@exportable
@pytree
class State:
    """All that a solver carries between steps: a pytree of arrays that never holds `args`.

    Read `status`, `done`, `success`, `n_iter`, `n_evals`, `x`, `fun`, `grad` and `aux`. The other
    fields can be saved and restored, but are no interface.
    """

    point: Any
    curvature: Any
    watch: Any
    bundle: Any
    best: Any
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


@pytree
class Solve:
    """A solve that waits for an evaluation: a pytree of arrays, which `jqn.save` can write.

    Read `done`, `status`, `n_iter` and `n_evals`. `state` is the `jqn.State` after the last search.
    """

    state: State
    _search: tuple  # the records of the search under way, and of the verification
    _asked: PyTree
    _functions: Any = static(default=None)  # those among the parameters: (structure, leaves)
    _constants: PyTree = None  # the arrays among them that are not optimised

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return self.state.done

    @property
    def status(self) -> Array:
        """A `jqn.Status` value."""
        return self.state.status

    @property
    def n_iter(self) -> Array:
        """The steps taken."""
        return self.state.n_iter

    @property
    def n_evals(self) -> Array:
        """The evaluations told so far."""
        return self.state.n_evals + self._search[0].count

    def _with_static(self, arrays: PyTree) -> PyTree:
        functions = self._functions and jax.tree.unflatten(self._functions[0], self._functions[1:])
        return with_static(with_static(arrays, functions), self._constants)

    def _keeping(self, others: PyTree) -> "Solve":
        functions = jax.tree.map(lambda leaf: leaf if callable(leaf) else None, others)
        constants = jax.tree.map(lambda leaf: None if callable(leaf) else leaf, others)
        leaves, structure = jax.tree.flatten(functions)
        return dataclasses.replace(
            self,
            _functions=(structure, *leaves) if leaves else None,
            _constants=constants if jax.tree.leaves(constants) else None,
        )


def format_of(curvature: Any) -> Array:
    """The oldest format that holds such a state. Format 2 added these two models."""
    is_newer = isinstance(curvature, records.FactoredInverse | records.Structured)
    return jnp.int32(2 if is_newer else 1)


def state_among(tree: PyTree) -> State:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, State))
    return next(node for node in nodes if isinstance(node, State))
