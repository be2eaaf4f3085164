"""The derivative of the iterations that ran."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jqn._backend.control import REVERSIBLE
from jqn._backend.perturbed import perturbed
from jqn._base.status import Status
from jqn._base.tree import T
from jqn._drivers.problem import Problem
from jqn._iteration.state import state_among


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
            method = dataclasses.replace(problem.method, flow=REVERSIBLE)
            return plain(dataclasses.replace(problem, method=method, observer=observer), *rest)

        return jax.jvp(jax.checkpoint(replay), (values,), (changes,))

    run = jax.custom_jvp(fast)
    run.defjvp(differentiate, symbolic_zeros=True)
    return run(problem, *rest)
