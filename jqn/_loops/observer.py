"""Watching a solve: the trace, the callback and the progress bar."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._loops.progress import report_progress
from jqn._numerics import max_abs
from jqn._regions.region import Region
from jqn._state import State
from jqn._tree import PyTree, pytree, static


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


def _call_for_each(
    callback: Callable, shape: tuple[int, ...], lanes: Iterate, stepped: Array
) -> None:
    lanes = jax.tree.map(np.asarray, lanes)
    for lane in np.flatnonzero(stepped):
        iterate = jax.tree.map(lambda leaf, lane=lane: leaf[lane], lanes)
        place = tuple(map(int, np.unravel_index(iterate.position, shape))) if shape else ()
        callback(iterate._replace(position=place))


@pytree
class Observer:
    """Works on states with a leading axis of lanes; one solve is a batch of one."""

    rows: int = static(default=0)  # of the trace
    with_x: bool = static(default=False)
    callback: Callable | None = static(default=None)
    progress: bool = static(default=False)

    @property
    def calls_host(self) -> bool:
        return self.callback is not None or self.progress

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
    ) -> Trace | None:
        """Lane `i` holds problem `index[i]` of a batch of `shape`."""
        stepped = after.n_iter > before.n_iter
        if self.callback is not None:
            lanes = Iterate(
                after.x,
                after.fun,
                after.grad,
                after.aux,
                after.status,
                after.n_iter,
                after.n_evals,
                index,  # type: ignore[arg-type]
            )
            report = functools.partial(_call_for_each, self.callback, shape)
            jax.debug.callback(report, lanes, stepped)
        if trace is None:
            return None
        row = jnp.where(stepped | (before.n_evals == 0) & ~before.done, after.n_iter, self.rows)
        new = Trace(after.fun, gradient, after.n_evals, after.point.x if self.with_x else None)
        return jax.tree.map(lambda old, new: old.at[index, row].set(new, mode="drop"), trace, new)

    def observe_one(
        self, region: Region, trace: Trace | None, before: State, after: State
    ) -> Trace | None:
        if self.progress:
            report_progress(before.n_evals == 0, after.n_iter, after.done, None, after.fun)
        if trace is None and self.callback is None:
            return None
        lanes = jax.tree.map(lambda leaf: leaf[None], (before, after, gradient_size(region, after)))
        return self.observe(trace, *lanes, jnp.zeros(1, jnp.int32), ())  # type: ignore[call-arg]


def gradient_size(region: Region, state: State) -> Array:
    return max_abs(region.residual(state.point.x, state.point.grad))


def finish_trace(trace: Trace, state: State) -> Trace:
    """One problem's trace as the user sees it."""
    rows = jnp.minimum(jnp.arange(trace.fun.shape[0], dtype=jnp.int32), state.n_iter)
    trace = jax.tree.map(lambda column: column[rows], trace)
    return trace._replace(x=None if trace.x is None else state.layout.unflatten(trace.x))
