"""One whole solve, from its start."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._loops.observer import Observer, Trace
from jqn._loops.problem import Problem
from jqn._loops.single import iterate
from jqn._state import State
from jqn._tree import pytree, static


@pytree
class Job:
    problem: Problem
    x0: Array
    warm_curvature: Any
    observer: Observer
    lanes: int | str = static(default="auto")
    most_evaluations: int = static(default=0)  # the loop that an unrolled derivative needs

    def first_state(self) -> State:
        return self.problem.first_state(self.x0, self.warm_curvature)

    def start(self) -> State:
        """The state after the first evaluation."""
        state = self.first_state()
        return iterate(
            self.problem, state, True, lambda s: s.n_evals > 0, None, lambda *_: None, 1
        )[0]

    def solve(self) -> tuple[State, Trace | None]:
        state = self.first_state()
        state, trace = iterate(
            self.problem,
            state,
            True,
            lambda _: jnp.asarray(False),
            self.observer.blank_trace(state, 1),
            functools.partial(self.observer.observe_one, self.problem.method.region),
            self.most_evaluations,
        )
        return state, jax.tree.map(lambda column: column[0], trace)
