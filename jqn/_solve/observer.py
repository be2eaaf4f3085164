"""Watching a solve: the trace, the callback and the progress bar."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.status import Status
from jqn._base.tree import PyTree, pytree, static
from jqn._feasible.feasible_set import FeasibleSet
from jqn._solve.progress_bar import Bar
from jqn._storage.state import State
from jqn._xla.fingerprint import Same
from jqn._xla.reductions import max_abs


class Trace(NamedTuple):
    """One row for the start and one for each iteration, `max_iter + 1` in all.

    The rows after `n_iter` repeat the last.

    Attributes:
        fun: The objective.
        grad_norm: The largest absolute entry of the gradient, projected if there are bounds.
        n_evals: The evaluations so far.
        x: The parameters, with `trace="full"`; otherwise `None`.
    """

    fun: Array
    grad_norm: Array
    n_evals: Array
    x: PyTree


class Iterate(NamedTuple):
    """What `callback` receives after each iteration, as NumPy values.

    `position` is the problem's place in the batch, one entry for each `vmap`; `()` outside one.
    """

    x: PyTree
    fun: Any
    grad: PyTree
    aux: PyTree
    status: Any
    n_iter: Any
    n_evals: Any
    position: tuple[int, ...]


def iterate_of(state: State) -> Iterate:
    numbers = state.status, state.n_iter, state.n_evals
    return Iterate(state.x, state.fun, state.grad, state.aux, *numbers, ())


def hear(callback: Callable, iterate: Iterate, position: tuple[int, ...] = ()) -> bool:
    """Call `callback`, and say whether it stops the solve."""
    try:
        callback(jax.tree.map(lambda v: np.array(v)[()], iterate)._replace(position=position))
    except StopIteration:
        return True
    return False


def _hear_each(
    callback: Callable, shape: tuple[int, ...], lanes: Iterate, index: Array, stepped: Array
) -> np.ndarray:
    lanes, stops = jax.tree.map(np.asarray, lanes), np.zeros(stepped.shape, bool)
    for lane in np.flatnonzero(stepped):
        place = tuple(map(int, np.unravel_index(np.asarray(index)[lane], shape))) if shape else ()
        stops[lane] = hear(callback, jax.tree.map(lambda leaf, i=lane: leaf[i], lanes), place)
    return stops


@pytree
class Observer:
    """Works on states with a leading axis of lanes; one solve is a batch of one."""

    rows: int = static(default=0)  # of the trace
    with_x: bool = static(default=False)
    callback: Same | None = static(default=None)
    progress: bool = static(default=False)
    stop_at: Array | None = None  # the iteration at which the callback is known to stop the solve

    @property
    def calls_host(self) -> bool:
        return self.callback is not None or self.progress

    @property
    def is_on(self) -> bool:
        return bool(self.rows) or self.calls_host or self.stop_at is not None

    def blank_trace(self, state: Any, problems: int) -> Trace | None:
        """`state` gives the dtypes."""
        if not self.rows:
            return None
        shape, dtype = (problems, self.rows), state.layout.dtype
        return Trace(
            jnp.zeros(shape, state.point.value.dtype),
            jnp.zeros(shape, dtype),
            jnp.zeros(shape, jnp.int32),
            jnp.zeros((*shape, state.layout.size), dtype) if self.with_x else None,
        )

    def observe(
        self,
        trace: Trace | None,
        before: State,
        after: State,
        gradient: Array,
        index: Array,
        shape: tuple[int, ...],
    ) -> tuple[Array, Trace | None]:
        """The statuses and the trace. Lane `i` holds problem `index[i]` of a batch of `shape`."""
        stepped, status = after.n_iter > before.n_iter, after.status
        if self.callback is not None:
            each = functools.partial(_hear_each, self.callback.value, shape)
            stops = jax.pure_callback(
                each, stepped, iterate_of(after), index, stepped, vmap_method="sequential"
            )
            # An `io_callback` cannot stand inside a custom derivative. This effect keeps the call
            # even where the result of the solve goes unused.
            jax.debug.callback(lambda _: None, stops)
            status = jnp.where(stops, Status.STOPPED.value, status)
        if trace is None:
            return status, None
        row = jnp.where(stepped | (before.n_evals == 0) & ~before.done, after.n_iter, self.rows)
        new = Trace(after.fun, gradient, after.n_evals, after.point.x if self.with_x else None)
        return status, jax.tree.map(
            lambda old, new: old.at[index, row].set(new, mode="drop"), trace, new
        )

    def observe_one(
        self, region: FeasibleSet, trace: Trace | None, before: State, after: State
    ) -> tuple[Array, Trace | None]:
        status = after.status
        if trace is not None or self.callback is not None:
            one = before, after, gradient_size(region, after), jnp.int32(0)
            statuses, trace = self.observe(trace, *jax.tree.map(lambda v: v[None], one), shape=())  # type: ignore[misc]
            status = statuses[0]
        if self.stop_at is not None:
            status = jnp.where(after.n_iter == self.stop_at, Status.STOPPED.value, status)
        after = dataclasses.replace(after, status=status)
        if self.progress:
            jax.debug.callback(
                Bar(None).show, before.n_evals == 0, after.n_iter, after.done, after.fun
            )
        return status, trace


def gradient_size(region: FeasibleSet, state: State) -> Array:
    return max_abs(region.residual(state.point.x, state.point.net_grad))


def finish_trace(trace: Trace, state: State) -> Trace:
    """One problem's trace as the user sees it."""
    rows = jnp.minimum(jnp.arange(trace.fun.shape[0], dtype=jnp.int32), state.n_iter)
    trace = jax.tree.map(lambda column: column[rows], trace)
    return trace._replace(x=None if trace.x is None else state.layout.unflatten(trace.x))
