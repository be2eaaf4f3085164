"""The derivative of the iterations that ran."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jqn._control import REVERSIBLE
from jqn._derivatives.perturbed import perturbed
from jqn._tree import T


def unrolled(fast: Callable[[Any], T], plain: Callable[[Any], T], task: Any) -> T:
    """`fast(task)`, differentiated as `plain` on loops that reverse mode can follow.

    `task` has a `problem` and an `observer`. An undifferentiated call pays nothing for this.
    """

    def differentiate(primals: tuple[Any], tangents: tuple[Any]) -> tuple[T, T]:
        values, changes, rebuild = perturbed(primals[0], tangents[0])

        def replay(values: list) -> T:
            task = rebuild(values)
            problem = dataclasses.replace(task.problem, flow=REVERSIBLE)
            # Checkpoints run iterations more than once, and the host must hear of each only once.
            observer = dataclasses.replace(task.observer, callback=None, progress=False)
            return plain(dataclasses.replace(task, problem=problem, observer=observer))

        if primals[0].observer.calls_host:
            fast(jax.lax.stop_gradient(primals[0]))
        return jax.jvp(jax.checkpoint(replay), (values,), (changes,))

    run = jax.custom_jvp(fast)
    run.defjvp(differentiate, symbolic_zeros=True)
    return run(task)
