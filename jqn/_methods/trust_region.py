"""Minimise the model within a radius, try that step once, and let the outcome set the radius."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._methods.descent import Descent
from jqn._methods.search import Search
from jqn._stopping.rule import reviewed, step_tolerance
from jqn._storage.state import State
from jqn._xla.reductions import inner


@pytree
class TrustRegion(Descent):
    tries_once = True

    @property
    def tolerance(self) -> float:
        return step_tolerance(self.epsilon)

    def first_search(self, state: State) -> Search:
        return Search.blank(state.point, ())

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        point = self.usable(state)
        step = self.region.direction(self.model, state.curvature, point, self.control)
        residual = self.region.residual(point.x, point.grad)
        slope = inner(residual, step)
        search = search.along(step, slope, jnp.ones_like(slope))
        return reviewed(self, state, search, residual, self.tolerance)

    def tell(self, state: State, search: Search, trial: Point) -> Search:
        point, seen = self.measure(state, search, trial)
        change = self.change(state, search, seen)
        change = self.credited(state, point, change)
        after = search.after(point, change, (change < 0) | search.is_start, jnp.asarray(True))
        return dataclasses.replace(after, noise=self.noise(state, search, seen, change))

    def credited(self, state: State, trial: Point, change: Array) -> Array:
        """The change in `f` that counts for a step."""
        return change

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        """A rejected step teaches the model too, and shrinks the radius.

        It counts no iteration. A run of rejected steps still ends, because every two of them shrink
        the radius by a fixed factor, until the step is below the last bit of each parameter.
        """
        tried = search.is_due & ~search.is_start & ~state.done
        pair = self.secant_pair(state, search, valid=tried)
        collapsed = tried & ~pair.taken & ~(self.lengths_of(state, search)[1] > 1)
        return self.moved(state, search, pair, stalled=collapsed)
