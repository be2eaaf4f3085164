"""For each phase of the verification, the rules that decide what happens next.

Each function lists its rules in order, and the first that holds decides.
"""

import dataclasses
import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import epsilon, where
from jqn._base.status import Status, first_that_holds, is_success
from jqn._stopping import constants, evidence
from jqn._stopping.evidence import Secant
from jqn._stopping.monitor import Progress
from jqn._stopping.phases import Counts, Verification
from jqn._stopping.rule import PAUSED, StoppingRule


class Action(enum.IntEnum):
    CONTINUE = 0  # The phase goes on.
    FINISH = 1  # The solve ends at the incumbent.
    ACCEPT = 2  # The current point is lower. It counts as an iteration, and the solve goes on.
    RESUME = 3  # The solve goes on from the incumbent.
    PERTURB = 4  # `f` is evaluated at a new perturbation,
    WIDEN = 5  # or at one that is longer in the parameters that had no effect,
    SHORTEN = 6  # or at one that is reversed and shorter.
    DESCEND_AGAIN = 7  # A descent starts from a new perturbation,
    MIRROR = 8  # or from the opposite of what the last descent left of its perturbation.
    RESTART = 9
    EXTRAPOLATE = 10


class Decision(NamedTuple):
    action: Array
    status: Array  # the final one, if the action is `FINISH`
    counts: Counts

    def is_to(self, *actions: Action) -> Array:
        return functools.reduce(operator.or_, (self.action == each.value for each in actions))


def _decide(rules: Sequence[tuple[Array, Any]], otherwise: Any, counts: Counts) -> Decision:
    """The outcome of each rule is an `Action`, or the status with which to finish."""

    def action_of(outcome: Any) -> Action:
        return outcome if isinstance(outcome, Action) else Action.FINISH

    statuses = [rule for rule in (*rules, (None, otherwise)) if not isinstance(rule[1], Action)]
    return Decision(
        action=first_that_holds([(c, action_of(o)) for c, o in rules], action_of(otherwise)),
        status=first_that_holds(statuses[:-1], statuses[-1][1]),  # type: ignore[arg-type]
        counts=counts,
    )


@dataclasses.dataclass
class Situation:
    """All that the rules look at."""

    rule: StoppingRule
    state: Any  # the method's, at the current point of the phase
    progress: Progress
    verification: Verification
    secant: Secant  # from the incumbent to the current point
    extent: Array  # the size of the incumbent's largest parameter
    has_insensitive: Array | bool  # Some parameter has lost its effect on `f` since the start.

    @property
    def tentative(self) -> Array:
        return self.verification.tentative_status

    def has_met_tolerance(self) -> Array:
        """A user's tolerance keeps its meaning, so then only a supplied gradient is checked."""
        status = self.tentative
        return (status > Status.CONVERGED.value) & (status < Status.CONVERGED_HULL.value)

    def is_on_a_kink(self) -> Array:
        """The gradients around it cancel, so it need not be smooth. It may still be a saddle."""
        return self.tentative == Status.CONVERGED_HULL.value

    def is_lower(self) -> Array:
        return evidence.is_lower(self.secant, self.verification.curvature)

    def level(self) -> Array:
        return self.progress.monitor.level(self.verification.incumbent.value)

    def range_of_values(self) -> Array:
        """A bound on both the size of `f` and its change since the start."""
        return self.level() + self.progress.monitor.level(self.progress.monitor.first_value)

    def doubts(self) -> tuple[Array, Array]:
        """Whether rounding may hide a worthwhile decrease, and whether one may be left at all."""
        local = self.verification.curvature
        is_exact = (local.zero_residual_floor > 0) & (self.tentative < Status.ROUNDING.value)
        is_noisy = local.noise_level > constants.worthwhile_share(self.rule.epsilon) * self.level()
        return is_noisy & ~is_exact, (is_noisy | local.is_steep) & ~is_exact

    def is_out_of_evaluations(self, is_doubted: Array, is_restart: bool = False) -> Array:
        """Whether the phase has had its share. It gets a long one if a decrease may be left."""
        first, short = self.verification.first_evaluation, constants.SHORT_PHASE
        long = jnp.minimum(2 * short + lax.div(first, jnp.int32(2)), constants.LONG_PHASE)
        is_long = is_doubted | (self.has_insensitive & is_restart)
        allowed = where(is_long, long, min(short, self.verification.lengths.size + 2))
        return self.progress.n_evals > first + (allowed + short if is_restart else allowed)

    def has_outgrown_valley(self) -> Array:
        """Whether `f` fell without bound until the rounding of `x` was wider than its valley."""
        monitor, root = self.progress.monitor, self.rule.epsilon**0.5
        has_grown = self.extent * root > monitor.runaway_size / constants.RUNAWAY_GROWTH
        has_plunged = self.verification.incumbent.value < -root * jnp.abs(monitor.first_value)
        is_resolved = constants.SCATTER * self.verification.curvature.noise_level <= self.level()
        return has_grown & has_plunged & ~is_resolved


def after_descent(now: Situation) -> Decision:
    """A success, or a levelling off, is checked. Any other status is final at once."""
    rule, status = now.rule, now.tentative
    checks_gradient = ~rule.limits.out_of_evaluations(now.progress.n_evals) & rule.checks_gradient
    needs_check = checks_gradient | ~now.has_met_tolerance()
    may_extrapolate = now.progress.extrapolation > 0
    rules = [
        ((is_success(status) | (status == PAUSED)) & needs_check, Action.PERTURB),
        ((status == Status.LEVELLED_OFF.value) & may_extrapolate, Action.EXTRAPOLATE),
    ]
    return _decide(rules, status, now.verification.counts)


def after_perturbation(now: Situation, was_proportional: Array) -> Decision:
    """If no rule holds, the method descends from the perturbed point."""
    secant, local, counts = now.secant, now.verification.curvature, now.verification.counts
    eps, has_met_tolerance = now.rule.epsilon, now.has_met_tolerance()
    weight, is_flat = secant.typical_weight(now.verification.lengths.size), secant.is_flat(eps)
    may_shorten = counts.shortenings < constants.most_shortenings(eps, epsilon(weight))
    may_widen = (counts.starts == 1 + counts.shortenings) & ~local.is_nonsmooth
    is_too_short = ~(weight * secant.inverse_least_weight <= constants.INSENSITIVE_RATIO)
    rules = [
        (now.is_lower() & ~local.is_nonquadratic & ~has_met_tolerance, Action.ACCEPT),
        (now.is_on_a_kink() & local.is_nonsmooth, now.tentative),
        (local.is_proportional & was_proportional, Status.GRADIENT_MISMATCH),
        (local.is_nonquadratic & may_shorten, Action.SHORTEN),
        (has_met_tolerance, now.tentative),
        # If the perturbation of a parameter outweighs all of `f`, that parameter does not tend to
        # zero, as its past suggested. It is only small.
        ((secant.greatest_weight > now.range_of_values()) & may_shorten, Action.SHORTEN),
        # A minimiser looks nonsmooth by chance if the perturbation runs along a valley.
        ((counts.starts == 1) & local.is_nonsmooth, Action.PERTURB),
        # A parameter may be small only because it has not moved yet, or by chance.
        (may_widen & is_too_short, Action.WIDEN),
        (is_flat & local.may_underflow, Status.IMPRECISE),
        (is_flat & ~jnp.asarray(now.has_insensitive), now.tentative),
        (is_flat | local.is_nonsmooth, Action.RESTART),
    ]
    decision = _decide(rules, Action.CONTINUE, counts)
    shortenings = counts.shortenings + decision.is_to(Action.SHORTEN).astype(jnp.int32)
    return decision._replace(counts=counts._replace(shortenings=shortenings))


def while_descending_again(now: Situation) -> Decision:
    """The descent confirms the incumbent if it comes back to it, or ends on a level floor."""
    secant, local, counts = now.secant, now.verification.curvature, now.verification.counts
    done, n = now.progress.done, now.verification.lengths.size
    is_noisy, is_doubted = now.doubts()
    is_spent = now.is_out_of_evaluations(is_doubted) & ~done
    near = min(constants.RETURNED_SHARE, constants.RETURNED_SHARE_OF_DIRECTION / n**0.5)
    is_back = secant.next_largest_share < near
    # If nothing is in doubt, a slow descent has only to find no lower point.
    is_back |= is_spent & ~is_doubted & (now.tentative < Status.ROUNDING.value)
    is_level = evidence.is_level(secant, local, now.level(), now.rule.epsilon)
    confirms, is_over = is_back | (is_level & ~now.has_outgrown_valley()), is_back | done | is_spent
    # A descent that neither confirms nor ends counts twice.
    descents = counts.descents + is_over.astype(jnp.int32)
    descents += (is_spent & ~confirms).astype(jnp.int32)
    confirmations = counts.confirmations + (is_over & confirms).astype(jnp.int32)
    # At a saddle, what is left of the perturbation may lead down in the opposite direction only.
    mirrors = ~is_back & ~counts.is_mirrored & (secant.largest_share > 0)
    wanted = jnp.minimum(2 + now.progress.monitor.premature_stops, constants.MOST_PERTURBATIONS)
    rules = [
        (now.is_lower(), Action.ACCEPT),
        (~is_over, Action.CONTINUE),
        (now.is_on_a_kink(), now.tentative),
        (mirrors, Action.MIRROR),
        (descents < where(is_noisy, wanted, 1), Action.DESCEND_AGAIN),
        (
            (confirmations < descents) | local.predicts_decrease | now.has_insensitive,
            Action.RESTART,
        ),
    ]
    is_mirrored = where(is_over, mirrors, counts.is_mirrored)
    counts = counts._replace(
        descents=descents, confirmations=confirmations, is_mirrored=is_mirrored
    )
    return _decide(rules, now.tentative, counts)


def while_restarting(now: Situation) -> Decision:
    """This is the last resort, so if it finds no lower point, the evidence so far decides."""
    local, counts = now.verification.curvature, now.verification.counts
    is_doubted = now.doubts()[1]
    is_unconfirmed = is_doubted & (2 * counts.confirmations < counts.descents)
    rules = [
        (now.is_lower(), Action.ACCEPT),
        (
            ~now.progress.done & ~now.is_out_of_evaluations(is_doubted, is_restart=True),
            Action.CONTINUE,
        ),
        (now.has_insensitive & (counts.restarts < constants.MOST_RECOVERIES), Action.RESTART),
        (now.has_outgrown_valley(), Status.UNBOUNDED),
        (local.is_nonsmooth & ~local.may_underflow, now.rule.failure_status(now.state)),
        (local.is_nonsmooth | is_unconfirmed, Status.IMPRECISE),
    ]
    return _decide(rules, now.tentative, counts)


def while_extrapolating(now: Situation) -> Decision:
    """The descent starts far ahead. If it turns back, there is a minimiser in between."""
    progress, verification, secant = now.progress, now.verification, now.secant
    values = verification.incumbent.value, now.state.point.value
    is_level = evidence.has_levelled_off(secant, progress.monitor, values, verification.prediction)
    is_spent = progress.n_evals > verification.first_evaluation + constants.SHORT_PHASE
    rules = [
        (is_level, now.tentative),
        (~progress.done & ~is_spent & (secant.progress_along > 1 / 2), Action.CONTINUE),
        ((secant.change < 0) & jnp.isfinite(secant.change + secant.implied_change), Action.ACCEPT),
    ]
    return _decide(rules, Action.RESUME, verification.counts)
