"""The rules that decide what the verification does next.

The first rule that holds decides. Its comment names the kind of problem that needs it.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.status import Status, first_that_holds, is_success, is_tolerance
from jqn._stopping.constants import MOST_WIDENINGS
from jqn._stopping.monitor import Progress
from jqn._stopping.phases import Counts
from jqn._stopping.rule import PAUSED, StoppingRule
from jqn._stopping.situation import Situation


class Action(enum.IntEnum):
    CONTINUE = 0  # The phase goes on.
    FINISH = 1  # The solve ends at the incumbent.
    ACCEPT = 2  # The current point is lower. It counts as an iteration, and the solve goes on.
    RESUME = 3  # The solve goes on from the incumbent.
    PERTURB = 4  # `f` is evaluated at a first perturbation,
    WIDEN = 5  # or at one that is longer in the parameters that had too little effect,
    SHORTEN = 6  # or at one that is reversed and shorter.
    DESCEND_AGAIN = 7  # A descent starts from a new perturbation,
    MIRROR = 8  # or from the opposite of what the last descent left of its perturbation.
    RESTART = 9
    EXTRAPOLATE = 10


class Decision(NamedTuple):
    action: Array
    status: Array  # the final one, if the action is `FINISH`
    counts: Counts  # with this action
    has_run_away: Array


def _first_of(rules: Sequence[tuple[Any, Any]], otherwise: Array) -> tuple[Array, Array]:
    """The outcome of each rule is an `Action`, or the status with which to finish."""
    rules = [(holds, outcome) for holds, outcome in rules if holds is not False]
    actions = [(holds, o if isinstance(o, Action) else Action.FINISH) for holds, o in rules]
    statuses = [(holds, o) for holds, o in rules if not isinstance(o, Action)]
    return first_that_holds(actions, Action.FINISH), first_that_holds(statuses, otherwise)


def after_descent(rule: StoppingRule, progress: Progress) -> Decision:
    """A failure is final at once. So is a user's tolerance, unless the gradient is supplied."""
    status, limits = progress.status, rule.limits
    needs_check = is_success(status) | (status == PAUSED)
    if not limits.is_default:
        is_exempt = is_tolerance(status)
        if rule.checks_gradient:
            is_exempt &= limits.out_of_evaluations(progress.n_evals)
        needs_check &= ~is_exempt
    rules = [
        # Any success may be a saddle, or a point in a valley that the model has missed.
        (needs_check, Action.PERTURB),
        # A long tail looks like separable data, but may end in a minimiser.
        ((status == Status.LEVELLED_OFF.value) & (progress.extrapolation > 0), Action.EXTRAPOLATE),
    ]
    return Decision(*_first_of(rules, status), Counts.zero(), jnp.asarray(False))


def while_verifying(now: Situation) -> Decision:
    local, tentative = now.local, now.verification.tentative_status
    rules = [
        # A supplied gradient that lacks a term vanishes in the wrong place.
        (now.is_mismatched, Status.GRADIENT_MISMATCH),
        # The incumbent is a saddle, or lies on a plateau or part of the way down a valley.
        (now.is_lower, Action.ACCEPT),
        # A parameter may be large beside its effect, as a date is.
        (now.must_shorten, Action.SHORTEN),
        # A user's tolerance keeps its meaning, and a nonsmooth method has made its own test.
        (now.is_settled, tentative),
        # `f` fell without bound along a valley, until the rounding of `x` was wider than that.
        (now.has_outgrown_valley, Status.UNBOUNDED),
        # A parameter on a ridge, or in larger units than the rest, may not have moved at all.
        (now.must_widen, Action.WIDEN),
        # An ill-conditioned problem takes several steps to show anything.
        (~now.is_over, Action.CONTINUE),
        # There is a minimiser before the far point, or a long descent had only paused.
        (now.resumes, Action.RESUME),
        # At a saddle, what is left of the perturbation may lead down in the opposite direction.
        (now.has_remainder, Action.MIRROR),
        # Rounding may hide a valley from one descent, and a kink must be met from both sides.
        (now.wants_descent, Action.DESCEND_AGAIN),
        # The model may have lost a direction, or a long step may have carried `x` to a plateau.
        (now.wants_restart, Action.RESTART),
        # Separable data, or a rate that has run to infinity: no way back has led anywhere lower.
        (now.is_on_a_tail, Status.LEVELLED_OFF),
        # The problem is too small or too ill-conditioned for the dtype.
        (local.is_unresolved | (now.is_doubted & now.is_mostly_unconfirmed), Status.IMPRECISE),
        # The point is on a jump, at the edge of the domain, or in a valley with a kink.
        (local.is_nonsmooth & now.is_unconfirmed, now.rule.failure_status(now.state)),
        # The descents have come back to a kink from both sides, as in a fit with a breakpoint.
        (local.is_nonsmooth, Status.CONVERGED_HULL),
    ]
    action, status = _first_of(rules, tentative)
    return Decision(action, status, _counts_after(now, action), now.has_run_away)


def _counts_after(now: Situation, action: Array) -> Counts:
    counts = now.verification.counts
    widens, shortens, restarts = (
        action == each.value for each in (Action.WIDEN, Action.SHORTEN, Action.RESTART)
    )
    # A widening that had to be shortened again is not repeated.
    has_overshot = shortens & (counts.widenings > 0)
    widenings = where(has_overshot, MOST_WIDENINGS, counts.widenings + widens.astype(jnp.int32))
    # The first restart is left out if only a recovery is due.
    next_restarts = where(now.is_suspect, 1, jnp.maximum(counts.restarts + 1, 2))
    return Counts(
        widenings=widenings,
        shortenings=counts.shortenings + shortens.astype(jnp.int32),
        descents=where(widens | shortens, counts.descents, now.descents),
        confirmations=where(widens | shortens, counts.confirmations, now.confirmations),
        restarts=where(restarts, next_restarts, counts.restarts),
    )
