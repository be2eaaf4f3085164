"""A compiled loop run from Python in short spells, so that Ctrl-C and callbacks get their turn."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.status import Status
from jqn._base.tree import select
from jqn._drivers.loop import Carry, iterate
from jqn._drivers.problem import Problem
from jqn._drivers.progress import Bar

_SPELL_SECONDS = 0.1
_GROWTH = 32  # A short spell says little about how long an evaluation takes.
_NO_LIMIT = np.iinfo(np.int32).max


def spell(problem: Problem, carry: Carry, orders: Array) -> tuple[Carry, Array]:
    """Follow `orders`: the most evaluations and iterations in all, and whether to stop instead.

    It also returns the evaluations and iterations so far, and whether the solve is done.
    """
    run = carry.run.with_status(
        jnp.where(orders[2] > 0, Status.STOPPED.value, carry.run.state.status)
    )
    carry = iterate(
        problem, Carry(run, carry.trace), lambda run: run.shown.n_iter >= orders[1], orders[0]
    )
    state, count = carry.run.shown, carry.run.search.count
    carry = Carry(select(state.done, carry.run.finished, carry.run), carry.trace)
    return carry, jnp.stack([state.n_evals + count, state.n_iter, state.done.astype(jnp.int32)])


@contextlib.contextmanager
def _passing_on_interrupts() -> Iterator[None]:
    """Ctrl-C may strike in a callback inside `f`, which JAX reports as a failure of its own."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def drive(
    advance: Callable[[Carry, np.ndarray], tuple[Carry, Array, Any]],
    carry: Carry,
    length: int,
    stops: Callable[[Carry], bool] | None,
    progress: bool,
) -> tuple[Carry, Any]:
    """Call `advance`, a `spell` that also returns a result, first for `length` evaluations.

    `stops` is asked after each iteration.
    """
    spent, n_iter, stop = 0, 0, False
    with Bar(None) as bar:
        while True:
            began, before = time.perf_counter(), (spent, n_iter)
            limits = min(spent + length, _NO_LIMIT), n_iter + 1 if stops else _NO_LIMIT
            with _passing_on_interrupts():
                carry, tally, result = advance(carry, np.array([*limits, stop], np.int32))
                spent, n_iter, done = np.asarray(tally).tolist()
            fitting = (spent - before[0]) * _SPELL_SECONDS / (time.perf_counter() - began)
            length = max(1, min(int(fitting), _GROWTH * length))
            if progress:
                bar.show(False, n_iter, False, result.fun)
            stop = stops is not None and n_iter > before[1] and stops(carry)
            if done and not stop:
                return carry, result
