"""The derivative of the iterations that ran."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jqn._base.status import Status
from jqn._base.tree import T
from jqn._solve.problem import Problem
from jqn._xla.control import REVERSIBLE
from jqn._xla.perturbed import perturbed


def unrolled(fast: Callable[..., T], plain: Callable[..., T], problem: Problem, *rest: Any) -> T:
    """`fast(problem, *rest)`, differentiated as `plain` on loops that reverse mode can follow.

    Both return a snapshot and a trace. A call that is not differentiated pays nothing for this.
    """

    def differentiate(primals: tuple, tangents: tuple) -> tuple[T, T]:
        values, changes, rebuild = perturbed(primals, tangents)
        # Checkpoints run iterations more than once, and the host must be called only once for each.
        observer = dataclasses.replace(primals[0].observer, callback=None, progress=False)
        if primals[0].observer.calls_host:
            outputs: Any = fast(*jax.lax.stop_gradient(primals))
            progress = outputs[0].progress
            last = jnp.where(progress.status == Status.STOPPED.value, progress.n_iter, -1)
            observer = dataclasses.replace(observer, stop_at=last)

        def replay(values: list) -> T:
            problem, *rest = rebuild(values)
            algorithm = problem.algorithm.with_method(control=REVERSIBLE)
            return plain(
                dataclasses.replace(problem, algorithm=algorithm, observer=observer), *rest
            )

        return jax.jvp(jax.checkpoint(replay), (values,), (changes,))

    run = jax.custom_jvp(fast)
    run.defjvp(differentiate, symbolic_zeros=True)
    return run(problem, *rest)
