"""Reporting on a solve: the trace, the callback and the progress bar."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.layout import Layout
from jqn._base.points import Point
from jqn._base.status import Status
from jqn._base.tree import PyTree, pytree, static
from jqn._solve.algorithm import Algorithm
from jqn._solve.progress_bar import Bar
from jqn._solve.run import Snapshot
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


def iterate_of(snapshot: Snapshot, layout: Layout) -> Iterate:
    point, progress = snapshot.point, snapshot.progress
    return Iterate(
        x=layout.unflatten(point.x),
        fun=point.value,
        grad=layout.unflatten(point.grad, conjugate=True),
        aux=point.aux,
        status=progress.status,
        n_iter=progress.n_iter,
        n_evals=progress.n_evals,
        position=(),
    )


def call_back(callback: Callable, iterate: Iterate, position: tuple[int, ...] = ()) -> bool:
    """Call `callback`, and say whether it stops the solve."""
    try:
        callback(jax.tree.map(lambda v: np.array(v)[()], iterate)._replace(position=position))
    except StopIteration:
        return True
    return False


def _call_back_each(
    callback: Callable, shape: tuple[int, ...], lanes: Iterate, index: Array, stepped: Array
) -> np.ndarray:
    lanes, stops = jax.tree.map(np.asarray, lanes), np.zeros(stepped.shape, bool)
    for lane in np.flatnonzero(stepped):
        place = tuple(map(int, np.unravel_index(np.asarray(index)[lane], shape))) if shape else ()
        stops[lane] = call_back(callback, jax.tree.map(lambda leaf, i=lane: leaf[i], lanes), place)
    return stops


@pytree
class Observer:
    """It works on snapshots with a leading axis of lanes. One solve is a batch of one."""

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

    def empty_trace(self, point: Point, problems: int) -> Trace | None:
        """`point` gives the shapes and dtypes."""
        if not self.rows:
            return None
        shape, dtype = (problems, self.rows), point.x.dtype
        return Trace(
            fun=jnp.zeros(shape, point.value.dtype),
            grad_norm=jnp.zeros(shape, dtype),
            n_evals=jnp.zeros(shape, jnp.int32),
            x=jnp.zeros((*shape, point.x.size), dtype) if self.with_x else None,
        )

    def observe(
        self, trace: Trace | None, seen: "Observation", index: Array, shape: tuple[int, ...]
    ) -> tuple[Array, Trace | None]:
        """The statuses and the trace. Lane `i` holds problem `index[i]` of a batch of `shape`."""
        now, status = seen.iterate, seen.iterate.status
        if self.callback is not None:
            each = functools.partial(_call_back_each, self.callback.value, shape)
            stops = jax.pure_callback(
                each, seen.has_stepped, now, index, seen.has_stepped, vmap_method="sequential"
            )
            # An `io_callback` cannot stand inside a custom derivative. This effect keeps the call
            # even where the result of the solve goes unused.
            jax.debug.callback(lambda _: None, stops)
            status = jnp.where(stops, Status.STOPPED.value, status)
        if trace is None:
            return status, None
        row = jnp.where(seen.has_stepped | seen.has_begun, now.n_iter, self.rows)
        new = Trace(now.fun, seen.grad_norm, now.n_evals, seen.flat_x if self.with_x else None)
        return status, jax.tree.map(
            lambda old, new: old.at[index, row].set(new, mode="drop"), trace, new
        )

    def observe_one(
        self, algorithm: Algorithm, trace: Trace | None, before: Snapshot, after: Snapshot
    ) -> tuple[Array, Trace | None]:
        status, n_iter = after.progress.status, after.progress.n_iter
        if trace is not None or self.callback is not None:
            seen = jax.tree.map(lambda v: v[None], Observation.of(algorithm, before, after))
            statuses, trace = self.observe(trace, seen, jnp.zeros(1, jnp.int32), shape=())
            status = statuses[0]
        if self.stop_at is not None:
            status = jnp.where(n_iter == self.stop_at, Status.STOPPED.value, status)
        if self.progress:
            is_first, done = before.progress.n_evals == 0, status != Status.RUNNING.value
            jax.debug.callback(Bar(None).show, is_first, n_iter, done, after.point.value)
        return status, trace


class Observation(NamedTuple):
    """What an observer needs to know of one problem, after one pass of a driver's loop."""

    iterate: Iterate
    flat_x: Array
    grad_norm: Array
    has_begun: Array
    has_stepped: Array

    @staticmethod
    def of(algorithm: Algorithm, before: Snapshot, after: Snapshot) -> "Observation":
        point, feasible_set = after.point, algorithm.method.feasible_set
        return Observation(
            iterate=iterate_of(after, algorithm.layout),
            flat_x=point.x,
            grad_norm=max_abs(feasible_set.projected_gradient(point.x, point.lagrangian_grad)),
            has_begun=(before.progress.n_evals == 0) & ~before.progress.done,
            has_stepped=after.progress.n_iter > before.progress.n_iter,
        )


def finish_trace(trace: Trace, n_iter: Array, layout: Layout) -> Trace:
    """One problem's trace as the user sees it."""
    rows = jnp.minimum(jnp.arange(trace.fun.shape[0], dtype=jnp.int32), n_iter)
    trace = jax.tree.map(lambda column: column[rows], trace)
    return trace._replace(x=None if trace.x is None else layout.unflatten(trace.x))
