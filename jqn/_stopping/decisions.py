"""For each kind of leg, what follows from how it stands: a status, another start, or nothing."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import epsilon, where
from jqn._base.status import Status, first_that_holds, is_success
from jqn._methods.method import Method
from jqn._stopping import constants as at
from jqn._stopping import evidence
from jqn._stopping.evidence import Chord
from jqn._stopping.monitor import RUNAWAY_GROWTH
from jqn._stopping.phases import Leg, Tally
from jqn._stopping.rule import PAUSED
from jqn._storage.state import State

# What may follow, beside a status. The leg may GO_ON. Its point may be a GAIN, or the descent may
# RESUME from the held one. The held point may be pushed ASIDE, pushed WIDER, or the other way and
# SHORTER; a return may start ANEW, or MIRRORED; or there may be a RESTART, or a look AHEAD.
GO_ON, GAIN, RESUME, ASIDE, WIDER, SHORTER, ANEW, MIRRORED, RESTART, AHEAD = range(0, -10, -1)


@dataclasses.dataclass
class Case:
    method: Method
    state: State
    leg: Leg
    chord: Chord
    extent: Array  # the largest of the held point's parameters
    far: Array  # the step that leads far ahead, if the descent has named one
    is_stranded: Array | bool  # some parameter has lost its effect on the way

    def only_checks(self) -> Array:
        """A tolerance that is met keeps its meaning. Only a supplied gradient is tested."""
        claim = self.leg.claim
        return (claim > Status.CONVERGED.value) & (claim < Status.CONVERGED_HULL.value)

    def is_on_a_kink(self) -> Array:
        """Its gradients cancel, so it need not be smooth. It may still be a saddle."""
        return self.leg.claim == Status.CONVERGED_HULL.value

    def level(self) -> Array:
        return self.state.watch.level(self.leg.held.value)

    def span(self) -> Array:
        """The most that `f` has been seen to change by, or to be."""
        return self.level() + self.state.watch.level(self.state.watch.start_value)

    def doubts(self) -> tuple[Array, Array]:
        """Whether a worthwhile slope may lie below rounding; and whether one may be left at all."""
        bowl = self.leg.bowl
        is_exact = (bowl.grain > 0) & (self.leg.claim < Status.ROUNDING.value)
        is_blurred = bowl.blur > at.worthwhile_share(self.method.epsilon) * self.level()
        return is_blurred & ~is_exact, (is_blurred | bowl.is_steep) & ~is_exact

    def is_spent(self, more: int = 0) -> Array:
        first, n = self.leg.first_evaluation, self.leg.lengths.size
        long = jnp.minimum(2 * at.SHORT_LEG + lax.div(first, jnp.int32(2)), at.LONG_LEG)
        allowed = where(
            self.doubts()[1] | (self.is_stranded & (more > 0)), long, min(at.SHORT_LEG, n + 2)
        )
        return self.state.n_evals > first + allowed + more

    def has_lost_a_valley(self) -> Array:
        """Whether a fall has gone on until the spacing of the parameters outgrew its valley."""
        watch, root = self.state.watch, self.method.epsilon**0.5
        has_grown = self.extent * root > watch.horizon / RUNAWAY_GROWTH
        has_plunged = self.leg.held.value < -root * jnp.abs(watch.start_value)
        return has_grown & has_plunged & ~(at.SCATTER * self.leg.bowl.blur <= self.level())


class Ruling(NamedTuple):
    order: Array  # a status, or one of the negative numbers above
    tally: Tally


def after_descent(case: Case) -> Ruling:
    method, claim = case.method, case.leg.claim
    checks = ~method.limits.out_of_evaluations(case.state.n_evals) & method.supplied_gradient
    tests = [
        ((is_success(claim) | (claim == PAUSED)) & (checks | ~case.only_checks()), ASIDE),
        ((claim == Status.LEVELLED_OFF.value) & (case.far > 0), AHEAD),
    ]
    return Ruling(first_that_holds(tests, claim), case.leg.tally)


def after_push(case: Case, was_proportional: Array) -> Ruling:
    """Unless it orders otherwise, the leg goes on as a return."""
    method, leg, chord = case.method, case.leg, case.chord
    bowl, tally, only_checks = leg.bowl, leg.tally, case.only_checks()
    weight = evidence.typical_weight(chord, leg.lengths.size)
    is_first, is_flat = tally.pushes == 1 + tally.cuts, evidence.is_flat(chord, method.epsilon)
    most_cuts = at.most_shortenings(method.epsilon, epsilon(weight))
    order = first_that_holds(
        [
            (evidence.gains(chord, bowl) & ~bowl.is_outside & ~only_checks, GAIN),
            (case.is_on_a_kink() & bowl.is_rough, leg.claim),
            (bowl.is_proportional & was_proportional, Status.GRADIENT_MISMATCH),
            (bowl.is_outside & (tally.cuts < most_cuts), SHORTER),
            (only_checks, leg.claim),
            # A parameter that seemed to tend to zero is only small, if its push outweighs all else.
            ((chord.strongest > case.span()) & (tally.cuts < most_cuts), SHORTER),
            # A point looks rough by chance if the push runs along a valley.
            ((tally.pushes == 1) & bowl.is_rough, ASIDE),
            # A parameter may be small only because it has not moved yet, or by chance.
            (is_first & ~bowl.is_rough & ~(weight * chord.weakest <= at.UNFELT), WIDER),
            (is_flat & bowl.is_faint, Status.IMPRECISE),
            (is_flat & ~jnp.asarray(case.is_stranded), leg.claim),
            (is_flat | bowl.is_rough, RESTART),
        ]
    )
    return Ruling(order, tally._replace(cuts=tally.cuts + (order == SHORTER).astype(jnp.int32)))


def during_return(case: Case) -> Ruling:
    leg, chord, tally, done = case.leg, case.chord, case.leg.tally, case.state.done
    (is_blurred, is_doubted), is_spent = case.doubts(), case.is_spent() & ~done
    is_back = chord.miss < min(at.BACK[0], at.BACK[1] / leg.lengths.size**0.5)
    # With no doubt, a way back that is long has only to gain nothing.
    is_back |= is_spent & ~is_doubted & (leg.claim < Status.ROUNDING.value)
    is_level = evidence.is_level(chord, leg.bowl, case.level(), case.method.epsilon)
    passes, is_over = is_back | (is_level & ~case.has_lost_a_valley()), is_back | done | is_spent
    # One that does not even end weighs twice.
    returns = tally.returns + is_over.astype(jnp.int32) + (is_spent & ~passes).astype(jnp.int32)
    passed = tally.passed + (is_over & passes).astype(jnp.int32)
    mirrors = ~is_back & ~tally.is_mirrored & (chord.reach > 0)
    wanted = where(is_blurred, jnp.minimum(2 + case.state.watch.retries, at.MOST_PUSHES), 1)
    order = first_that_holds(
        [
            (evidence.gains(chord, leg.bowl), GAIN),
            (~is_over, GO_ON),
            (case.is_on_a_kink(), leg.claim),
            (mirrors, MIRRORED),
            (returns < wanted, ANEW),
            ((passed < returns) | leg.bowl.promises | case.is_stranded, RESTART),
        ],
        leg.claim,
    )
    is_mirrored = where(is_over, mirrors, tally.is_mirrored)
    return Ruling(order, tally._replace(returns=returns, passed=passed, is_mirrored=is_mirrored))


def during_retry(case: Case) -> Ruling:
    bowl, tally = case.leg.bowl, case.leg.tally
    is_unsure = case.doubts()[1] & (2 * tally.passed < tally.returns)
    tests = [
        (evidence.gains(case.chord, bowl), GAIN),
        (~case.state.done & ~case.is_spent(at.SHORT_LEG), GO_ON),
        (case.is_stranded & (tally.retries < at.WAYS_BACK), RESTART),
        (case.has_lost_a_valley(), Status.UNBOUNDED),
        (bowl.is_rough & ~bowl.is_faint, case.method.failure(case.state)),
        (bowl.is_rough | is_unsure, Status.IMPRECISE),
    ]
    return Ruling(first_that_holds(tests, case.leg.claim), tally)


def during_look(case: Case) -> Ruling:
    state, leg, chord = case.state, case.leg, case.chord
    is_spent = state.n_evals > leg.first_evaluation + at.SHORT_LEG
    tests = [
        (
            evidence.has_levelled_off(
                chord, state.watch, leg.held.value, state.point.value, leg.promise
            ),
            leg.claim,
        ),
        (~state.done & ~is_spent & (chord.along > 1 / 2), GO_ON),
        ((chord.change < 0) & jnp.isfinite(chord.change + chord.implied), GAIN),
    ]
    return Ruling(first_that_holds(tests, RESUME), leg.tally)
