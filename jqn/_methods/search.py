"""The trials along one direction, or the one evaluation with which a descent starts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.step import Purpose
from jqn._base.tree import pytree, select, zeros


@pytree
class Search:
    purpose: Array
    ended: Array
    accepted: Array
    direction: Array
    slope: Array  # the directional derivative at the origin
    noise_level: Array  # A smaller change in the values may be rounding.
    noise: Array  # the error in the values that these trials have shown
    n_trials: Array  # those that `n_evals` does not count yet
    step: Array  # the step length to try next
    line_search: Any  # the state of the line search
    best: Point  # the accepted trial, or else the lowest
    best_step: Array
    best_change: Array
    trials: Any = None  # what else a method keeps of the trials

    @staticmethod
    def at(point: Point, line_search: Any) -> "Search":
        """It evaluates `f` at the state's point. Its arguments give only their shapes."""
        zero, no = jnp.zeros((), point.x.dtype), jnp.asarray(False)
        return Search(
            purpose=jnp.int32(Purpose.BEGIN.value),
            ended=no,
            accepted=no,
            direction=zeros(point.x),
            slope=zero,
            noise_level=zero,
            noise=zero,
            n_trials=jnp.int32(0),
            step=zero,
            line_search=zeros(line_search),
            best=zeros(point),
            best_step=zero,
            best_change=zero,
        )

    def is_to(self, purpose: Purpose) -> Array:
        return self.purpose == purpose.value

    @property
    def is_start(self) -> Array:
        return self.purpose != Purpose.STEP.value

    def along(self, direction: Array, slope: Array, step: Array, line_search: Any = ()) -> "Search":
        """A new search if this one has ended. If not, `direction` and `slope` must be its own."""
        step, line_search = select(self.ended, (step, line_search), (self.step, self.line_search))
        return dataclasses.replace(
            self,
            purpose=jnp.int32(Purpose.STEP.value),
            ended=jnp.asarray(False),
            direction=direction,
            slope=slope,
            step=step,
            line_search=line_search,
        )

    def after(self, trial: Point, change: Array, accepted: Array, failed: Array) -> "Search":
        """With one more trial, at which the merit function has made this `change`."""
        best, best_step, best_change = select(
            accepted | (self.n_trials == 0) | (change < self.best_change),
            (trial, self.step, change),
            (self.best, self.best_step, self.best_change),
        )
        return dataclasses.replace(
            self,
            ended=accepted | failed,
            accepted=accepted,
            n_trials=self.n_trials + 1,
            best=best,
            best_step=best_step,
            best_change=best_change,
        )

    def without_trials(self) -> "Search":
        """For a search that has made no trial, this states in constants what is known of it."""
        zero, no = jnp.zeros_like(self.slope), jnp.asarray(False)
        return dataclasses.replace(
            self,
            ended=no,
            accepted=no,
            noise=zero,
            n_trials=jnp.int32(0),
            best_step=zero,
            best_change=zero,
        )

    def counted(self) -> "Search":
        """Once it has ended, its trials and their noise have been taken into account."""
        n_trials, noise = where(self.ended, 0, self.n_trials), where(self.ended, 0, self.noise)
        return dataclasses.replace(self, n_trials=n_trials, noise=noise)
