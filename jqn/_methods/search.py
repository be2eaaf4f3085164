"""The trials along one direction, or the one evaluation with which a descent starts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.tree import pytree, select, zeros

# What a search is for. A descent starts at the caller's point, which may be NEW, or after a JUMP
# that keeps the curvature, or with a RESTART that drops it.
NEW, JUMP, RESTART, STEP = range(4)


@pytree
class Search:
    """With all its leaves zero, it evaluates `f` where the state stands."""

    purpose: Array
    ended: Array
    accepted: Array
    direction: Array  # at a JUMP or RESTART: how far each parameter may be from the answer
    slope: Array  # at the origin
    blur: Array  # a smaller change in the values may be rounding
    far: Array  # the step that leads far ahead, if `f` may be levelling off
    noise: Array  # the error in the values that these trials have shown
    count: Array  # of the trials that the state has not counted yet
    step: Array  # the next to try
    line: Any  # the state of the line search
    best: Point  # the accepted trial, or else the lowest
    best_step: Array
    best_change: Array
    seen: Any = None  # what else a method keeps of the trials

    @staticmethod
    def blank(point: Point, line: Any) -> "Search":
        none, zero = jnp.int32(0), jnp.zeros((), point.x.dtype)
        direction, line, best = zeros((point.x, line, point))
        no = jnp.asarray(False)
        return Search(
            none, no, no, direction, zero, zero, zero, zero, none, zero, line, best, zero, zero
        )

    @property
    def is_start(self) -> Array:
        return self.purpose != STEP

    @property
    def is_due(self) -> Array:
        """Whether it has ended, and the state has not taken it in yet."""
        return self.ended & (self.count > 0)

    @property
    def went_down(self) -> Array:
        return self.is_due & ~self.is_start & (self.accepted | (self.best_change < 0))

    def along(self, direction: Array, slope: Array, step: Array, line: Any = ()) -> "Search":
        """A new search if this one has ended. If not, `direction` and `slope` are its own again."""
        step, line = select(self.ended, (step, line), (self.step, self.line))
        return dataclasses.replace(
            self,
            purpose=jnp.int32(STEP),
            ended=jnp.asarray(False),
            direction=direction,
            slope=slope,
            step=step,
            line=line,
        )

    def after(self, trial: Point, change: Array, accepted: Array, failed: Array) -> "Search":
        """With one more trial."""
        best, best_step, best_change = select(
            accepted | (self.count == 0) | (change < self.best_change),
            (trial, self.step, change),
            (self.best, self.best_step, self.best_change),
        )
        return dataclasses.replace(
            self,
            ended=accepted | failed,
            accepted=accepted,
            count=self.count + 1,
            best=best,
            best_step=best_step,
            best_change=best_change,
        )

    def untried(self) -> "Search":
        """The same, if it has made no trial."""
        fresh = Search.blank(self.best, self.line)
        kept = "purpose", "direction", "slope", "blur", "far", "step", "line", "best", "seen"
        return dataclasses.replace(fresh, **{name: getattr(self, name) for name in kept})

    def taken_in(self) -> "Search":
        count, noise = where(self.ended, 0, self.count), where(self.ended, 0, self.noise)
        return dataclasses.replace(self, count=count, noise=noise)
