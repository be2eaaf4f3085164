"""Levenberg and Marquardt's method: a trust region around the Gauss-Newton model.

The Jacobian shows each parameter's effect, so this method can tell when one has lost it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, diagonal_of, length, where
from jqn._base.points import Point
from jqn._base.status import Status
from jqn._base.tree import pytree
from jqn._methods.least_squares.subproblem import Linear
from jqn._methods.search import Search
from jqn._methods.trust_region import TrustRegion
from jqn._stopping.monitor import LAST_BITS
from jqn._stopping.rule import step_tolerance
from jqn._storage.state import State
from jqn._xla.control import branch
from jqn._xla.reductions import column_norms

# One parameter may switch others off, as an amplitude does, so all go this share of their way back.
_LIFT = 1e-2
# The last tries change each lost parameter about threefold.
_FURTHER = 1.5


@pytree
class LevenbergMarquardt(TrustRegion):
    @property
    def tolerance(self) -> float:
        """Its last steps converge only linearly, and stay far within any error bar."""
        return self.epsilon**0.55

    def first_bundle(self, x: Array, value: Array) -> Any:
        """The start, in each row: saved states have a square here."""
        return jnp.broadcast_to(lax.stop_gradient(x), (x.size, x.size))

    def credited(self, state: State, trial: Point, change: Array) -> Array:
        fades, swells = state.curvature.distortions(state.point, trial)
        return where(fades | swells, jnp.maximum(change, 0), change)

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        state, search = super().aim(state, search)
        claims = (state.status == Status.CONVERGED.value) | (state.status == Status.ROUNDING.value)
        hidden = branch(claims, lambda _: self._hides_rows(lax.stop_gradient(state)), claims)
        status = where(hidden, jnp.int32(Status.IMPRECISE.value), state.status)
        return dataclasses.replace(state, status=status), search

    def _hides_rows(self, state: State) -> Array:
        """Whether `f` is down to the rounding of large rows, while small ones want a long step."""
        point: Any = state.point
        eps, columns = self.epsilon, column_norms(point.factor)
        step = Linear(point.factor[:-1], point.projected[:-1]).minimiser()
        step, terms = jnp.abs(self.region.confine(point.x, step)), length(columns * point.x)
        is_long = (step > eps**0.25 * state.watch.extents(point.x)) & (
            columns * step > eps**0.5 * terms
        )
        return is_long.any() & (length(point.projected) < LAST_BITS * step_tolerance(eps) * terms)

    def way_back(self, state: State, point: Any, attempt: Array) -> Array:
        """To the start; to either side of it, about twofold; then all up, and all down."""
        start = state.bundle[0]
        back = start - point.x
        least = self.epsilon ** (1 / 3) * length(point.projected)
        reach = jnp.maximum(jnp.abs(back), jnp.abs(point.x))
        # One is lost if it adds nothing to those before it, over its own size or its way.
        lost, idle = (
            (slopes * reach < least) & (back != 0)
            for slopes in (diagonal_of(point.factor[:-1]), column_norms(point.factor))
        )
        # A single one that repeats the effect of another, as where two decays merge, gets one try.
        lost = where((attempt > 0) & (lost.sum(dtype=jnp.int32) == 1), idle, lost)
        side = where(
            attempt < 3, asymmetric_vector(start), _FURTHER * jnp.abs(asymmetric_vector(start))
        )
        side = where(lax.rem(attempt, jnp.int32(2)) == 1, side, -side)
        aside = where(attempt > 0, start * jnp.expm1(side), 0)
        return where(lost, back + aside, where(lost.any(), _LIFT * back, 0))
