"""What the iteration and a verdict say to each other. Like a line search, it never calls `f`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jqn._backend.control import Flow
from jqn._base.point import Point
from jqn._base.status import is_success
from jqn._curvature.model import Restart, SecantPair
from jqn._regions.region import Region

# What a search is for. An audit begins with a search along the scaled gradient, because the model's
# step is negligible (SETTLED) or no use (STUCK). The rest are probes, of one trial each: to EXPLORE
# other directions, to CHECK a supplied gradient, and to look FAR ahead of a runaway.
START, STEP, SETTLED, STUCK, EXPLORE, CHECK, FAR = range(7)
# How a search stands. One that has PASSED has told an audit what it wanted to know.
SEARCHING, ACCEPTED, FAILED, PASSED = range(4)


class Course(NamedTuple):
    """What stays fixed during a search."""

    purpose: Array
    direction: Array
    slope: Array  # at the origin
    reach: Array  # the largest relative change in a parameter, per unit step

    @property
    def is_audit(self) -> Array:
        return self.purpose >= SETTLED

    @property
    def is_probe(self) -> Array:
        return self.purpose >= EXPLORE


class Trial(NamedTuple):
    """One trial of a search, as scalars. They are zero unless it is `finite`."""

    step: Array
    slope: Array
    measured: Array  # the change in f, from its values
    implied: Array  # the same from the two slopes, by the trapezoid rule
    finite: Array


class Ending(NamedTuple):
    """How a search ended, if it has."""

    ended: Array
    moved: Array
    outcome: Array
    course: Course
    origin: Any
    point: Any  # where the solve now stands
    pair: SecantPair
    n_iter: Array
    n_evals: Array

    @property
    def is_afresh(self) -> Array:
        """Whether it was a first evaluation that found the point or the data to be new."""
        pairs = zip(self.point.readings, self.origin.readings, strict=True)
        new = functools.reduce(jnp.logical_or, [jnp.any(a != b) for a, b in pairs])
        return self.ended & (self.course.purpose == START) & new


class Memory(NamedTuple):
    """What a verdict remembers. The audit is no part of a saved state."""

    watch: Any
    bundle: Any
    audit: Any
    n_iter: Array


class Verdict(Protocol):
    allows_kinks: bool = False
    keeps_best: bool = False  # even under a search that only goes down

    def returns_best(self, status: Array) -> Array:
        """Whether the result is the best point, where one is kept, in place of the last."""
        return ~is_success(status)

    def orders(self, measures: Any) -> Any:
        """What the region needs to `settle` at a point."""
        return None

    def remember(self, x: Array, value: Array) -> Memory:
        """The memory of a solve that starts at `x`."""

    def review(
        self,
        memory: Memory,
        region: Region,
        point: Point,
        direction: Array,
        live: Array,
        flow: Flow,
    ) -> Course:
        """Before a search: follow the model's `direction`, or audit the point."""

    def change(self, memory: Memory, origin: Point, course: Course, trial: Trial) -> Array:
        """At each trial: the change in `f` that the line search should believe."""

    def examine(
        self, memory: Memory, origin: Point, course: Course, trial: Trial, steps: tuple
    ) -> tuple[Array, Array, Any]:
        """At a trial that was rejected or is an audit's, given the next step and the best so far.

        It returns the step to try next, an outcome that is final unless `SEARCHING`, and the audit.
        """

    def out_of_evaluations(self, n_evals: Array) -> Array:
        """At such a trial: whether the budget ends the search."""

    def is_groping(self, memory: Memory, origin: Point, change: Array) -> Array:
        """After a search: whether it met only rounding, and should teach the model all the same."""

    def withholds(self, audit: Any) -> Array:
        """After a search: whether a status is waiting for one more evaluation."""

    def note(self, memory: Memory, region: Region, end: Ending) -> tuple[Memory, Any]:
        """After each search: the memory, and measures for `decide`."""

    def recover(
        self, memory: Memory, region: Region, end: Ending, inverse: Callable | None, flow: Flow
    ) -> tuple[Memory, Array, Restart]:
        """After a first evaluation, a failed search or an audit: a status, or how to go on.

        `inverse` applies the model's inverse Hessian, if that is positive definite.
        """

    def decide(
        self, memory: Memory, measures: Any, end: Ending, found: Array
    ) -> tuple[Memory, Array]:
        """The status, given the one that `recover` has `found`."""
