"""The outcome of a search, as a method and its stopping rule both read it.

In a batch, every problem passes through the same code after every evaluation, whether its search
has ended or not. While a search is under way, all the flags here are false, and whatever reads
them must then change nothing.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array


class Purpose(enum.IntEnum):
    """What a search is for. The first three make one evaluation, with which a descent starts."""

    BEGIN = 0  # at the caller's point
    JUMP = 1  # at a point that the verification has chosen, with the model as it is
    RESTART = 2  # at such a point, with a new model
    STEP = 3  # along a direction


class Start(NamedTuple):
    """The evaluation with which a descent starts."""

    has_occurred: Array
    is_finite: Array  # It is also true if no start has occurred.
    is_new_problem: Array  # The caller's point, or the data, is not that of the last evaluation.
    is_jump: Array  # The point is not the caller's, and no secant pair leads to it.
    is_restart: Array  # The model is to be discarded.
    distances: Array  # After a jump: how far each parameter may be from the solution.


class Step(NamedTuple):
    """A search from `origin` along `direction`, whose best trial is `origin.x + s`."""

    origin: Any  # a `Point`
    trial: Any
    s: Array  # It is zero if the trial is not finite.
    direction: Array
    slope: Array  # the directional derivative at the origin
    length: Array  # `s = length·direction`, apart from rounding and bounds
    change: Array  # of the merit function, which without constraints is `f`
    noise: Array  # the error in the values of `f` that the trials have shown

    was_tried: Array  # A search along a direction has ended.
    is_accepted: Array  # It met the conditions of the search.
    is_taken: Array  # The trial is the new iterate, as it is accepted or at least lower.
    is_cut_short: Array  # The budget of evaluations is spent.
    start: Start

    trials: Any  # what else the method has kept of the trials
    n_iter: Array  # the iterations of this descent before the step
    is_provisional: Array  # The descent serves only to check a point, so cheap steps will do.
    hessian: Callable[[Array], Array] | None  # of `f`; ask and tell have none

    @property
    def has_ended(self) -> Array:
        return self.was_tried | self.start.has_occurred
