"""The only test of a point is to run the same descent again, from a start that is chosen for it.

A descent that ends has made a claim. Its point is held and pushed aside, and the descent runs from
there. At a minimiser it comes back. At a saddle or in a hidden valley it does not, and the push is
mirrored. If doubt remains, it runs from the held point with a fresh model. Any leg that gains
replaces the held point, and the solve goes on.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.reductions import inner, none_of
from jqn._base.numerics import tiny, where
from jqn._base.status import Status, first_that_holds, is_success
from jqn._base.tree import select
from jqn._iteration.endings import far_step
from jqn._iteration.method import Method
from jqn._iteration.search import JUMP, RESTART, SEARCHING, Search
from jqn._iteration.state import State
from jqn._iteration.watch import RUNAWAY_GROWTH, Watch
from jqn._verdict import thresholds as at
from jqn._verdict.leg import DESCEND, LOOK, PUSH, RETRY, RETURN, Leg
from jqn._verdict.outcome import Outcome, outcome_of
from jqn._verdict.push import aside, first_lengths, generous_lengths, survey, widened

_RUNNING = Status.RUNNING.value


class _Next(NamedTuple):
    """What follows, where it is `due`: a status, or else a leg from the held point plus `push`."""

    due: Array
    status: Array | int = _RUNNING
    kind: Array | int = DESCEND
    push: Array | float = 0.0
    restarts: Array | bool = False


def judge(method: Method, state: State, search: Search, leg: Leg) -> tuple[State, Search, Leg]:
    """Called when a descent ends, and after each search of a test. A status that stays is final."""
    given, was = state, leg.kind
    held = select(leg.is_test, leg.held, state.point)
    state, search_seen, leg = lax.stop_gradient(
        (state, search, dataclasses.replace(leg, held=held))
    )
    generous = generous_lengths(method, state.watch, leg.held.x)

    leg, after_descent = _after_descent(method, state, search_seen, leg, generous)
    leg, after_push = _after_push(method, state, leg, was == PUSH, generous)
    outcome = outcome_of(method, state, search_seen, leg)
    leg, after_return = _after_return(method, state, search_seen, leg, outcome)
    is_over = state.done | (state.n_evals >= leg.last_evaluation)
    after_retry = _Next((was == RETRY) & is_over, _last_word(method, state.watch, leg))
    looked = (was == LOOK) & (is_over | outcome.has_levelled_off | ~outcome.is_far)
    after_look = _Next(looked, where(outcome.has_levelled_off, leg.claim, _RUNNING))

    # A lower value where the slopes promise none may only show that they are wrong.
    credible = ~leg.bowl.is_outside | ((outcome.implied < 0) & (not method.supplied_gradient))
    gains = (
        (was != DESCEND) & outcome.gains & (credible | (was == RETRY)) & ~_only_checks(leg.claim)
    )
    gains = where(was == LOOK, looked & ~outcome.has_levelled_off & (outcome.change < 0), gains)
    chosen = _Next(gains, kind=DESCEND)
    for other in (after_descent, after_push, after_return, after_retry, after_look):
        chosen = _Next(*(where(chosen.due, a, b) for a, b in zip(chosen, other, strict=True)))
    leg = dataclasses.replace(leg, held=held)
    return _followed(method, given, search, leg, chosen, gains, was)


def _only_checks(claim: Array) -> Array:
    """A tolerance that is met keeps its meaning. Only a supplied gradient is put to the test."""
    return is_success(claim) & (claim != Status.CONVERGED.value) & (claim != Status.ROUNDING.value)


def _after_descent(
    method: Method, state: State, search: Search, leg: Leg, generous: Array
) -> tuple[Leg, _Next]:
    claim, x, step = state.status, state.point.x, search.direction
    pushes, looks = is_success(claim), claim == Status.LEVELLED_OFF.value
    if method.supplied_gradient:
        pushes &= ~(_only_checks(claim) & method.limits.out_of_evaluations(state.n_evals))
    else:
        pushes &= ~_only_checks(claim)
    lengths = first_lengths(method, x, step, generous)
    push = aside(lengths, state.n_iter)
    if method.limits.is_default:
        far = far_step(state.watch, x, step, method.epsilon) * step
        lengths, push = select(looks, (far, far), (lengths, push))
    fresh = dataclasses.replace(
        Leg.first(state),
        held=leg.held,
        n_iter=state.n_iter,
        claim=claim,
        promise=-search.slope,
        last_evaluation=state.n_evals + at.SHORT_LEG,
        lengths=lengths,
        natural=leg.natural,
    )
    due, kind = ~leg.is_test, where(looks, LOOK, jnp.int32(PUSH))
    return select(due, fresh, leg), _Next(due, where(pushes | looks, _RUNNING, claim), kind, push)


def _after_push(
    method: Method, state: State, leg: Leg, due: Array, generous: Array
) -> tuple[Leg, _Next]:
    """Unless another start is due, the leg has become a return."""
    held, lengths = leg.held, leg.lengths
    bowl, natural = survey(method, state.watch, held, state.point, lengths, leg.bowl, leg.cuts)
    convicted = bowl.is_proportional & leg.bowl.is_proportional & method.supplied_gradient
    shortens = bowl.is_outside & (leg.cuts < at.MOST_SHORTENINGS) & ~convicted
    wider, is_unfelt = widened(lengths, natural, generous)
    # A point looks rough by chance if the push runs along a valley.
    repeats = (leg.pushes == 1) & ~shortens & (bowl.is_rough | is_unfelt) & ~_only_checks(leg.claim)
    shorter = jnp.minimum(lengths / at.SHORTENING, generous)
    new = where(shortens, shorter, where(repeats & ~bowl.is_rough, wider, lengths))
    push = where(shortens, (held.x - state.point.x) * (shorter / lengths), aside(new, _seed(leg)))

    again = shortens | repeats
    after = dataclasses.replace(
        leg,
        kind=where(again | bowl.is_rough, PUSH, jnp.int32(RETURN)),
        lengths=new,
        natural=where(natural < jnp.inf, natural, lengths),
        bowl=bowl,
        cuts=leg.cuts + shortens.astype(jnp.int32),
    )
    after = dataclasses.replace(after, last_evaluation=_last_evaluation(method, state, after))
    is_moot = _only_checks(leg.claim) | bowl.is_flat
    status = first_that_holds(
        [
            (convicted, Status.GRADIENT_MISMATCH),
            (~again & _only_checks(leg.claim), leg.claim),
            (~again & bowl.is_flat & _is_faint(state, after), Status.IMPRECISE),
            (~again & bowl.is_flat, leg.claim),
        ]
    )
    kind = where(again, PUSH, jnp.int32(RETRY))
    ends = due & (again | convicted | is_moot | bowl.is_rough)
    return select(due, after, leg), _Next(ends, status, kind, where(again, push, 0), ~again)


def _after_return(
    method: Method, state: State, search: Search, leg: Leg, outcome: Outcome
) -> tuple[Leg, _Next]:
    is_blurred, is_doubted = _doubts(method, state.watch, leg)
    is_spent = (state.n_evals >= leg.last_evaluation) & ~state.done
    due = (leg.kind == RETURN) & (outcome.is_back | state.done | is_spent)
    # With no doubt, a way back is too long to go to its end, and has only to gain nothing.
    is_back = outcome.is_back | (is_spent & ~is_doubted & (leg.claim != Status.ROUNDING.value))
    passes = is_back | (outcome.is_level & ~_has_lost_a_valley(method, state.watch, leg))
    after = dataclasses.replace(
        leg,
        # One that does not even end weighs twice.
        returns=leg.returns + 1 + (is_spent & ~passes).astype(jnp.int32),
        passed=leg.passed + passes.astype(jnp.int32),
        is_mirrored=~is_back & ~leg.is_mirrored & (outcome.reach > 0),
    )
    wanted = where(is_blurred, jnp.minimum(2 + state.watch.retries, at.MOST_PUSHES), 1)
    again = after.is_mirrored | (after.returns < wanted)
    push = where(after.is_mirrored, -outcome.left / outcome.reach, aside(leg.lengths, _seed(leg)))
    is_sure = ~again & (after.passed == after.returns) & ~leg.bowl.promises
    is_broken = (state.status == Status.ROUNDING.value) & ~(search.slope < 0)
    following = _Next(
        due,
        where(is_sure, leg.claim, _RUNNING),
        where(again, RETURN, jnp.int32(RETRY)),
        where(again, push, 0),
        ~again | is_broken,
    )
    return select(due, after, leg), following


def _last_word(method: Method, watch: Watch, leg: Leg) -> Array:
    """The status once a fresh model has gained nothing either."""
    is_unsure = _doubts(method, watch, leg)[1] & (2 * leg.passed < leg.returns)
    is_faint = jnp.abs(watch.start_value) + leg.bowl.rise.astype(watch.start_value.dtype)
    is_faint = is_faint < tiny(leg.lengths) / method.epsilon**2
    return first_that_holds(
        [
            (_has_lost_a_valley(method, watch, leg), Status.UNBOUNDED),
            (leg.bowl.is_rough & ~is_faint, Status.SEARCH_FAILED),
            (leg.bowl.is_rough | is_unsure, Status.IMPRECISE),
            (~is_unsure, leg.claim),
        ]
    )


def _doubts(method: Method, watch: Watch, leg: Leg) -> tuple[Array, Array]:
    """Whether a worthwhile slope may lie below rounding; and whether one may be left at all."""
    bowl, worthwhile = leg.bowl, at.worthwhile_share(method.epsilon) * watch.level(leg.held.value)
    is_exact = (bowl.grain > 0) & (leg.claim != Status.ROUNDING.value)
    is_blurred = (bowl.blur > worthwhile) & ~is_exact
    return is_blurred, is_blurred | (bowl.is_steep & ~is_exact)


def _has_lost_a_valley(method: Method, watch: Watch, leg: Leg) -> Array:
    """Whether a fall has gone on until the spacing of the parameters outgrew its valley."""
    value, root = leg.held.value, method.epsilon**0.5
    has_grown = ~none_of(watch.peak * root > watch.horizon / RUNAWAY_GROWTH)
    has_plunged = value < -root * jnp.abs(watch.start_value)
    return has_grown & has_plunged & ~(at.SCATTER * leg.bowl.blur <= watch.level(value))


def _is_faint(state: State, leg: Leg) -> Array:
    """Whether `f` has never been seen to change. It may have underflowed."""
    watch, held = state.watch, leg.held
    seen = (watch.start_value - held.value).astype(held.x.dtype) + inner(
        jnp.abs(held.grad), leg.lengths
    )
    return (seen < tiny(seen) / jnp.finfo(seen.dtype).eps ** 2) & ~none_of(state.point.x != held.x)


def _seed(leg: Leg) -> Array:
    return leg.n_iter + leg.pushes * leg.lengths.size


def _last_evaluation(method: Method, state: State, leg: Leg) -> Array:
    long = jnp.minimum(2 * at.SHORT_LEG + lax.div(state.n_evals, jnp.int32(2)), at.LONG_LEG)
    short = min(at.SHORT_LEG, leg.lengths.size + 2)
    return state.n_evals + where(_doubts(method, state.watch, leg)[1], long, short)


def _followed(
    method: Method, state: State, search: Search, leg: Leg, to: _Next, gains: Array, was: Array
) -> tuple[State, Search, Leg]:
    """The solve as it goes on. After a gain that has ended its leg too, `f` is evaluated anew."""
    region, held, watch = method.region, leg.held, state.watch
    resumes = to.due & (to.kind == DESCEND) & (to.status == _RUNNING)
    n_iter = leg.n_iter + gains.astype(jnp.int32)
    status = where(to.due, to.status, _RUNNING)
    # A test that the budget has cut short proves nothing.
    is_cut_short = (state.status == Status.MAX_EVALS.value) & ~_only_checks(leg.claim)
    spent = first_that_holds(method.limits.budget_tests(where(resumes, n_iter, -1), state.n_evals))
    status = where((status == _RUNNING) | is_cut_short, spent, status)
    usable = region.usable(held)
    is_flat = none_of(region.residual(usable.x, usable.grad) != 0)
    settled = Status.CONVERGED if method.limits.is_default else Status.ROUNDING
    settled = where(is_flat, Status.CONVERGED_GTOL.value, jnp.int32(settled.value))
    status = where(status == Status.CONVERGED.value, settled, status)
    starts = to.due & (status == _RUNNING) & (~gains | state.done)

    is_probe = (to.kind == PUSH) | (to.kind == RETURN)
    push = where(is_probe, region.open_part(held.x, held.grad, to.push), to.push)
    x = region.move(held.x, lax.stop_gradient(region.confine(held.x, push)))
    point = select(resumes & ~gains, held, state.point)
    point = dataclasses.replace(point, x=where(starts & ~gains, x, point.x))
    watch = dataclasses.replace(
        watch,
        audited_value=where(resumes, held.value, watch.audited_value),
        retries=watch.retries + (gains & (was != LOOK)).astype(jnp.int32),
    )
    state = dataclasses.replace(
        state,
        point=point,
        watch=watch,
        status=status,
        n_iter=where(resumes, n_iter, where(starts, 0, state.n_iter)),
    )
    search = dataclasses.replace(
        search,
        purpose=where(starts, where(to.restarts, RESTART, jnp.int32(JUMP)), search.purpose),
        outcome=where(starts, SEARCHING, search.outcome),
        direction=where(starts, where(to.restarts, leg.natural, push), search.direction),
    )
    last = _last_evaluation(method, state, leg) + where(to.kind == RETRY, at.SHORT_LEG, 1)
    leg = dataclasses.replace(
        leg,
        kind=where(starts | resumes, to.kind, where(to.due, was, leg.kind)),
        last_evaluation=where(starts & (to.kind != LOOK), last, leg.last_evaluation),
        pushes=leg.pushes + starts.astype(jnp.int32),
    )
    return state, search, leg
