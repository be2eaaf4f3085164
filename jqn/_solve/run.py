"""A solve under way: the descent, its search, and the leg that the verdict has sent it on."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._methods.method import Method
from jqn._methods.search import Search
from jqn._stopping.phases import DESCEND, Leg, swapped
from jqn._stopping.verification import judge
from jqn._storage.state import State


class Run(NamedTuple):
    state: State  # of the descent, which may stand at a pushed point
    search: Search
    leg: Leg

    @staticmethod
    def at(method: Method, state: State) -> "Run":
        """It begins by evaluating `f` where `state` stands."""
        return Run(state, method.first_search(state), Leg.first(state))

    @property
    def is_test(self) -> Array:
        return self.leg.is_test

    @property
    def shown(self) -> State:
        """The state as users see it."""
        return swapped(self.state, self.leg)[0]

    @property
    def finished(self) -> "Run":
        """With the state that users see as its own."""
        leg = dataclasses.replace(self.leg, kind=jnp.int32(DESCEND))
        return Run(self.shown, self.search, leg)

    def with_status(self, status: Array) -> "Run":
        return self._replace(state=dataclasses.replace(self.state, status=status))

    def concluded(self, method: Method) -> "Run":
        return Run(*method.conclude(self.state, self.search), self.leg)

    def aimed(self, method: Method, last_iteration: Array | None = None) -> "Run":
        """With its next search, unless the descent has taken its `last_iteration`."""
        moves = self.state, self.search
        if last_iteration is None:
            return Run(*method.aim(*moves), self.leg)
        wanted = self.is_test | self.state.done | (self.state.n_iter < last_iteration)
        state, search = method.control.when(wanted, lambda moves: method.aim(*moves), moves)
        return Run(state, search, self.leg)

    @property
    def awaits_verdict(self) -> Array:
        return self.state.done | self.is_test

    def judged(self, method: Method, live: Array | None = None) -> "Run":
        """With the verdict's word. If it is `live`, it may not await one; otherwise it must."""
        if live is None:
            return Run(*judge(method, self.state, self.search, self.leg))
        return method.control.when(live & self.awaits_verdict, lambda run: run.judged(method), self)
