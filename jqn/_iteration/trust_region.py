"""Minimise the model within a radius, try that step once, and let the outcome set the radius.

With the Gauss-Newton model this is the method of Levenberg and Marquardt.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import inner
from jqn._base.point import Point
from jqn._base.tree import pytree
from jqn._iteration.descent import Descent
from jqn._iteration.endings import reviewed, step_tolerance
from jqn._iteration.search import Search
from jqn._iteration.state import State


@pytree
class TrustRegion(Descent):
    @property
    def tolerance(self) -> float:
        return step_tolerance(self.epsilon)

    def first_search(self, state: State) -> Search:
        return Search.blank(state.point, ())

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        point = self.usable(state)
        step = self.region.direction(self.model, state.curvature, point, self.flow)
        residual = self.region.residual(point.x, point.grad)
        slope = inner(residual, step)
        search = search.along(step, slope, jnp.ones_like(slope))
        return reviewed(self, state, search, residual, self.tolerance)

    def tell(self, state: State, search: Search, trial: Point) -> Search:
        point, seen = self.measure(state, search, trial)
        change = self.change(state, search, seen)
        after = search.after(point, change, (change < 0) | search.is_start, jnp.asarray(True))
        return dataclasses.replace(after, noise=self.noise(state, search, seen, change))

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        """A rejected step teaches the model too, and shrinks the radius."""
        tried = search.is_due & ~search.is_start & ~state.done
        pair = self.secant_pair(state, search, valid=tried)
        collapsed = tried & ~pair.taken & ~(self.lengths_of(state, search)[1] > 1)
        return self.moved(state, search, pair, stalled=collapsed)


@pytree
class LevenbergMarquardt(TrustRegion):
    @property
    def tolerance(self) -> float:
        """Its last steps converge only linearly, and stay far within any error bar."""
        return self.epsilon**0.55

    def first_bundle(self, x: Array, value: Array) -> Any:
        return jnp.zeros((x.size, x.size), x.dtype)  # Unused, but saved states have this leaf.
