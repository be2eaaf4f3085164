"""The derivative of the iterations that ran."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jqn._base.status import Status
from jqn._base.tree import T
from jqn._solve.problem import Problem
from jqn._storage.state import state_among
from jqn._xla.control import REVERSIBLE
from jqn._xla.perturbed import perturbed


def unrolled(fast: Callable[..., T], plain: Callable[..., T], problem: Problem, *rest: Any) -> T:
    """`fast(problem, *rest)`, differentiated as `plain` on loops that reverse mode can follow.

    An undifferentiated call pays nothing for this.
    """

    def differentiate(primals: tuple, tangents: tuple) -> tuple[T, T]:
        values, changes, rebuild = perturbed(primals, tangents)
        # Checkpoints run iterations more than once, and the host must hear of each only once.
        observer = dataclasses.replace(primals[0].observer, callback=None, progress=False)
        if primals[0].observer.calls_host:
            heard = state_among(fast(*jax.lax.stop_gradient(primals)))
            last = jnp.where(heard.status == Status.STOPPED.value, heard.n_iter, -1)
            observer = dataclasses.replace(observer, stop_at=last)

        def replay(values: list) -> T:
            problem, *rest = rebuild(values)
            method = dataclasses.replace(problem.method, control=REVERSIBLE)
            return plain(dataclasses.replace(problem, method=method, observer=observer), *rest)

        return jax.jvp(jax.checkpoint(replay), (values,), (changes,))

    run = jax.custom_jvp(fast)
    run.defjvp(differentiate, symbolic_zeros=True)
    return run(problem, *rest)
