"""The conditions that the rules in `decisions.py` test during a verification.

A condition that cannot hold with these options is the Python value `False`, and costs nothing.
"""

import dataclasses
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.status import Status, is_tolerance
from jqn._stopping import constants, evidence
from jqn._stopping.evidence import LocalCurvature, Secant
from jqn._stopping.monitor import Progress
from jqn._stopping.perturbation import Balance
from jqn._stopping.phases import Phase, Verification
from jqn._stopping.rule import PAUSED, Recovery, StoppingRule


def _unless(exception: Array | bool, condition: Array) -> Array:
    return condition if exception is False else condition & ~exception


@dataclasses.dataclass
class Situation:
    rule: StoppingRule
    state: Any  # the method's, at the current point of the phase
    progress: Progress
    verification: Verification
    secant: Secant  # from the incumbent to the current point
    balance: Balance
    recovery: Recovery  # the next attempt to leave a plateau
    is_perturbed: Array
    levels_off: Array  # That is why the descent has stopped.
    was_proportional: Array  # as the previous perturbation showed
    extent: Array  # the size of the incumbent's largest parameter
    has_insensitive: Array  # Some parameter has moved, and has no effect on `f`.
    has_fading: Array  # It lies on a tail, and not in a flat region or at a degenerate minimiser.

    @property
    def local(self) -> LocalCurvature:
        return self.verification.curvature

    @cached_property
    def level(self) -> Array:
        return self.progress.monitor.level(self.verification.incumbent.value)

    @cached_property
    def is_restart(self) -> Array:
        return self.verification.is_in(Phase.RESTART)

    @cached_property
    def is_far(self) -> Array:
        return self.verification.is_in(Phase.EXTRAPOLATE)

    # --- How the descent stopped

    @cached_property
    def has_paused(self) -> Array:
        return self.verification.tentative_status == PAUSED

    @cached_property
    def has_met_tolerance(self) -> Array | bool:
        status = self.verification.tentative_status
        return not self.rule.limits.is_default and is_tolerance(status)

    @cached_property
    def is_on_a_kink(self) -> Array | bool:
        """The gradients around it cancel, so it need not be smooth. It may still be a saddle."""
        status = self.verification.tentative_status
        return self.rule.allows_kinks and status == Status.CONVERGED_HULL.value

    @cached_property
    def is_settled(self) -> Array | bool:
        if not self.rule.allows_kinks:
            return self.has_met_tolerance
        return self.has_met_tolerance | (self.is_on_a_kink & self.is_over)

    # --- What a perturbation has shown

    @cached_property
    def is_mismatched(self) -> Array | bool:
        is_proportional = self.is_perturbed & self.local.is_proportional & self.was_proportional
        return self.rule.checks_gradient and is_proportional

    @cached_property
    def must_shorten(self) -> Array:
        is_too_long = _unless(self.has_met_tolerance, self.balance.is_too_long)
        found = self.is_perturbed & (self.local.is_nonquadratic | is_too_long)
        found &= self.verification.counts.shortenings < constants.MOST_SHORTENINGS
        return _unless(self.is_on_a_kink, found)

    @cached_property
    def must_widen(self) -> Array:
        # A parameter with no effect at all gives no hint of its scale, so it gets one try.
        most = where(
            self.secant.inverse_least_weight < jnp.inf, jnp.int32(constants.MOST_WIDENINGS), 1
        )
        return self.balance.is_too_short & (self.verification.counts.widenings < most)

    @cached_property
    def is_inexact(self) -> Array:
        """`f` is not zero, so it might still fall."""
        return self.local.zero_residual_floor == 0

    @cached_property
    def is_noisy(self) -> Array:
        """Rounding may hide a worthwhile decrease."""
        worthwhile = constants.worthwhile_share(self.rule.epsilon) * self.level
        return (self.local.noise_level > worthwhile) & self.is_inexact

    @cached_property
    def is_doubted(self) -> Array:
        """A worthwhile decrease may be left."""
        return self.is_noisy | (self.local.is_steep & self.is_inexact)

    @cached_property
    def has_outgrown_valley(self) -> Array:
        monitor, root = self.progress.monitor, self.rule.epsilon**0.5
        has_grown = self.extent * (root * constants.RUNAWAY_GROWTH) > monitor.runaway_size
        has_plunged = self.verification.incumbent.value < -root * jnp.abs(monitor.first_value)
        rounding = constants.SCATTER * self.rule.epsilon * self.secant.weight_of_sizes
        return self.is_perturbed & has_grown & has_plunged & ~(rounding <= self.level)

    # --- What the current descent has shown

    @cached_property
    def has_lower_point(self) -> Array:
        return _unless(self.has_met_tolerance, evidence.is_lower(self.secant, self.local))

    @cached_property
    def is_suspiciously_lower(self) -> Array | bool:
        """A wrong gradient leaves lower points all around, so its check goes on."""
        is_suspect = self.must_shorten & self.local.is_nonquadratic
        return self.rule.checks_gradient and self.has_lower_point & is_suspect

    @cached_property
    def is_lower(self) -> Array:
        return _unless(self.is_suspiciously_lower, self.has_lower_point)

    @cached_property
    def n_evals(self) -> Array:
        """Those of this phase."""
        return self.progress.n_evals - self.verification.first_evaluation

    @cached_property
    def has_left_grown(self) -> Array:
        """What is left of the perturbation involves a parameter grown out of all proportion."""
        left = jnp.minimum(self.secant.largest_share, 1)
        return self.secant.grown_share > constants.RETURNED_SHARE * left

    @cached_property
    def is_back(self) -> Array:
        """The descent has come back to the incumbent, or is on its way and nothing is in doubt."""
        n, left = self.verification.lengths.size, self.secant.next_largest_share
        near = min(constants.RETURNED_SHARE, constants.RETURNED_SHARE_OF_DIRECTION / n**0.5)
        is_on_its_way = ((left < 1) & (self.secant.implied_change > 0)) | ~self.is_inexact
        is_on_its_way &= self.n_evals > min(constants.SHORT_PHASE, n + 2)
        is_on_its_way &= ~(self.is_doubted | self.local.is_nonsmooth | self.is_restart)
        is_on_its_way &= ~self.has_left_grown
        # A restart begins at the incumbent, unless it has taken parameters back.
        has_left = ~self.is_restart | (self.verification.has_run_away & self.has_insensitive)
        return ((left < near) & has_left) | is_on_its_way

    @cached_property
    def has_levelled_off(self) -> Array:
        values = self.verification.incumbent.value, self.state.point.value
        is_still_far = self.is_far & (self.secant.largest_share > 1 / 2)
        return is_still_far & evidence.has_levelled_off(self.secant, self.progress.monitor, values)

    @cached_property
    def skips_descent(self) -> Array:
        """Where the gradient has not vanished, a new model is more likely to make progress."""
        return self.is_perturbed & (self.local.is_nonsmooth | self.has_paused)

    @cached_property
    def is_over(self) -> Array:
        first, short = self.verification.first_evaluation, constants.SHORT_PHASE
        allowed = where(
            self.is_far, short, jnp.minimum((first >> 1) + 2 * short, constants.LONG_PHASE)
        )
        is_over = self.progress.done | self.is_back | (self.n_evals > allowed)
        return is_over | self.has_levelled_off | self.skips_descent

    @cached_property
    def has_ended_descent(self) -> Array:
        """A descent from a perturbed point is over."""
        return self.is_over & ~(self.is_restart | self.is_far | self.skips_descent)

    @cached_property
    def has_ended_level(self) -> Array:
        """It has ended elsewhere on a level floor, as where the data leave `x` open."""
        is_level = evidence.is_level(self.secant, self.local, self.level, self.rule.epsilon)
        return self.has_ended_descent & is_level & ~self.is_back

    # --- What all the descents have shown

    @cached_property
    def descents(self) -> Array:
        return self.verification.counts.descents + self.has_ended_descent.astype(jnp.int32)

    @cached_property
    def confirmations(self) -> Array:
        is_new = (self.has_ended_descent & self.is_back) | self.has_ended_level
        return self.verification.counts.confirmations + is_new.astype(jnp.int32)

    @cached_property
    def is_unconfirmed(self) -> Array:
        return self.confirmations < self.descents

    @cached_property
    def is_mostly_unconfirmed(self) -> Array:
        return (2 * self.confirmations < self.descents) & ~self.local.is_nonsmooth

    @cached_property
    def has_run_away(self) -> Array:
        """The insensitive parameters raised `f` when taken back, or the floor is an asymptote."""
        is_taken_back = self.is_restart & (self.verification.counts.restarts == 1)
        has_risen = self.has_insensitive & (self.secant.change > self.local.least_decrease)
        is_asymptote = self.has_ended_level & self.has_left_grown
        # On a level floor a descent may drift back by chance, so only a restart clears the doubt.
        is_cleared = self.is_back & (self.verification.counts.restarts > 0)
        has_stayed_away = self.verification.has_run_away & ~is_cleared
        return has_stayed_away | (is_taken_back & has_risen) | is_asymptote

    @cached_property
    def is_on_a_tail(self) -> Array:
        return self.levels_off | (self.has_run_away & (self.has_fading | ~self.has_insensitive))

    # --- What is left to try

    @cached_property
    def resumes(self) -> Array:
        return (self.is_far & ~self.has_levelled_off) | (self.has_paused & self.is_restart)

    @cached_property
    def has_remainder(self) -> Array:
        is_odd, is_left = (self.descents & 1) == 1, ~self.is_back & (self.secant.largest_share > 0)
        if not self.rule.mirrors_every_remainder:
            is_left &= ~(self.has_ended_level & (self.progress.n_iter <= 1))
        return self.has_ended_descent & is_odd & is_left & ~self.local.is_nonsmooth

    @cached_property
    def wants_descent(self) -> Array:
        premature_stops = self.progress.monitor.premature_stops
        wanted = where(self.is_noisy, jnp.minimum(2 + premature_stops, constants.MOST_DESCENTS), 1)
        wanted = where(self.local.is_nonsmooth, 2, wanted)
        return (self.descents < wanted) & ~(self.skips_descent | self.levels_off)

    @cached_property
    def is_suspect(self) -> Array:
        """The first restart is due. It takes back only the insensitive parameters."""
        found = self.is_unconfirmed | self.skips_descent
        found |= self.local.predicts_decrease | self.has_insensitive
        return found & (self.verification.counts.restarts == 0)

    @cached_property
    def wants_restart(self) -> Array:
        may_recover = self.recovery.is_due
        if self.recovery.needs_evidence:
            may_recover &= self.has_run_away | self.levels_off
        return self.is_suspect | may_recover
