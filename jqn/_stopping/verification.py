"""The only test of a point is to run the same descent again, from a start that is chosen for it.

A descent that ends has made a claim. Its point is held and pushed aside, and the descent runs from
there. At a minimiser it comes back. At a saddle or in a hidden valley it does not, and the push is
mirrored. If doubt remains, it runs from the held point with a fresh model. Any leg that gains
replaces the held point, and the solve goes on.

The test must end, because these four numbers fall in lexicographic order at every evaluation:

1. the iterations that are left. Every gain counts as one.
2. whether the descent may resume from the held point without a gain. It may do so once, since it
   cannot pause again before it has taken a step, nor level off before `f` has fallen.
3. the legs that are left for the held point. Its `Tally` only rises, and `thresholds.py` bounds
   the shortenings, the returns and the retries in it.
4. the evaluations that are left to the leg, which `Case.is_spent` bounds.

Beside that argument, every solve and every `step` has a limit on its evaluations.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, where
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import select, zeros
from jqn._methods import search as searches
from jqn._methods.method import Method
from jqn._methods.search import Search
from jqn._stopping import constants as at
from jqn._stopping import decisions as rules
from jqn._stopping.evidence import bowl_of, chord_of, gains, typical_weight, weights_beyond
from jqn._stopping.monitor import least_size
from jqn._stopping.phases import DESCEND, LOOK, PUSH, RETRY, RETURN, Leg
from jqn._stopping.rule import PAUSED
from jqn._storage.state import State
from jqn._xla.control import branch, one_of
from jqn._xla.reductions import totals


def judge(method: Method, state: State, search: Search, leg: Leg) -> tuple[State, Search, Leg]:
    """Called when a descent ends, and after each search of a test. A status that stays is final."""
    kind, eps = leg.kind, method.epsilon
    ended = state.point, state.n_iter, state.status, -search.slope, zeros(leg.tally)
    kept = leg.held, leg.n_iter, leg.claim, leg.promise, leg.tally
    held, n_iter, claim, promise, tally = select(leg.is_test, kept, ended)
    leg = dataclasses.replace(
        leg, held=held, n_iter=n_iter, claim=claim, promise=promise, tally=tally
    )
    seen, step, (held, lengths) = lax.stop_gradient((state, search.direction, (held, leg.lengths)))

    # A parameter that tends to zero takes a size from its past, and one that is zero from the rest.
    sizes, usable = jnp.abs(held.x) + least_size(eps) * seen.watch.peak, method.region.usable(held)
    extent, gradient = totals([], [sizes, jnp.abs(method.region.residual(held.x, usable.grad))])
    longest = at.push_share(eps) * where(extent > 0, extent, 1)
    generous = where(
        sizes > 0, at.push_share(eps) * sizes, jnp.minimum(longest, at.push_share(eps))
    )
    chord, felt = chord_of(method, seen, held, step, lengths, longest)

    surveyed = functools.partial(bowl_of, method, seen.watch, held.value, chord, cuts=tally.cuts)
    last, bowl = leg.bowl, branch(kind == PUSH, surveyed, leg.bowl)
    leg = dataclasses.replace(leg, bowl=bowl)
    back = method.way_back(seen, held, tally.retries)
    is_stranded = back is not None and (back != 0).any()
    case = rules.Case(method, seen, lax.stop_gradient(leg), chord, extent, search.far, is_stranded)
    pushed = functools.partial(rules.after_push, was_proportional=last.is_proportional)
    ruling = rules.Ruling(jnp.int32(rules.GO_ON), tally)
    ruling = branch(kind == PUSH, lambda _: pushed(case), ruling)
    now = where((kind == PUSH) & (ruling.order == rules.GO_ON), RETURN, kind)
    each = [rules.after_descent, lambda _: ruling, rules.during_return, rules.during_retry]
    each += [rules.during_look] if method.limits.is_default else []
    order, tally = one_of(now, [functools.partial(rule, case) for rule in each])
    order = where((claim == PAUSED) & (order > rules.GO_ON), rules.RESUME, order)

    natural = typical_weight(chord, felt.size) / felt
    natural = where((natural < jnp.inf) & ~bowl.is_outside, natural, lengths)
    natural = where(kind == PUSH, natural, leg.natural)
    own = at.push_share(eps) * jnp.abs(held.x)
    wider = jnp.maximum(jnp.fmin(typical_weight(chord, felt.size) / felt, longest), lengths)
    is_small = weights_beyond(held.x, lengths, felt) > case.span()
    shorter = jnp.minimum(where(is_small, own, lengths) / at.SHORTENING, generous)
    new = where(order == rules.SHORTER, shorter, lengths)
    new = where(order == rules.WIDER, wider, new)
    # A parameter that the last step hardly moves has its own size, however small.
    new = where(
        kind == DESCEND, where(jnp.abs(step) * at.push_share(eps) ** 0.5 < own, own, generous), new
    )
    new = where(order == rules.AHEAD, lax.stop_gradient(search.far) * step, new)
    # A model learns the way back from one push, so each has another pattern.
    shares = where(
        order == rules.AHEAD, 1, asymmetric_vector(new, n_iter + tally.pushes * new.size)
    )
    left = (held.x - seen.point.x) / (lengths * where(order == rules.MIRRORED, chord.reach, 1))
    shares = where((order == rules.SHORTER) | (order == rules.MIRRORED), left, shares)
    # Values that fall where the slopes do not show it lead nowhere, but the lowest point is held.
    is_lower = (kind == PUSH) & bowl.is_outside & gains(chord, bowl) & ~case.only_checks()
    is_lower &= ~case.is_on_a_kink() & ~method.limits.out_of_iterations(n_iter + 1)
    held, n_iter = select(is_lower, (state.point, n_iter + 1), (leg.held, n_iter))
    leg = dataclasses.replace(
        leg, kind=now, held=held, n_iter=n_iter, lengths=new, natural=natural, tally=tally
    )
    push, stays = new * shares, (order == rules.GAIN) | (order == rules.RESUME)
    push = where(order == rules.AHEAD, push, method.region.open_part(held.x, held.grad, push))
    push = where(order == rules.RESTART, 0 if back is None else back, where(stays, 0, push))
    return _carried_out(method, state, search, leg, order, push, gradient == 0)


def _carried_out(
    method: Method,
    state: State,
    search: Search,
    leg: Leg,
    order: Array,
    push: Array,
    is_flat: Array,
) -> tuple[State, Search, Leg]:
    region, held, watch, limits = method.region, leg.held, state.watch, method.limits
    gained, resumes = order == rules.GAIN, (order == rules.GAIN) | (order == rules.RESUME)
    n_iter = leg.n_iter + gained.astype(jnp.int32)
    usual = Status.CONVERGED if limits.is_default else Status.ROUNDING
    settled = first_that_holds([(is_flat, Status.CONVERGED_GTOL)], usual)
    status = where(order == Status.CONVERGED.value, settled, order)
    # A test that the budget has cut short proves nothing.
    is_open = (order <= rules.GO_ON) | (
        (state.status == Status.MAX_EVALS.value) & (leg.kind != PUSH)
    )
    spent = first_that_holds(limits.budget_tests(where(resumes, n_iter, -1), state.n_evals))
    status = where(is_open, spent, status)
    # Where a leg gains just as it ends, `f` is evaluated anew, so that it ends as a descent.
    starts = (status == Status.RUNNING.value) & (order != rules.GO_ON) & (state.done | ~gained)

    push = lax.stop_gradient(region.confine(held.x, push))
    point = select(order == rules.RESUME, held, state.point)
    x = where(starts & ~gained, region.move(held.x, push), point.x)
    watch = dataclasses.replace(
        watch,
        audited_value=where(resumes, lax.stop_gradient(held.value), watch.audited_value),
        retries=watch.retries + (gained & (leg.kind != LOOK)).astype(jnp.int32),
    )
    returns = (order == rules.ANEW) | (order == rules.MIRRORED)
    is_broken = (state.status == Status.ROUNDING.value) & ~(search.slope < 0)
    restarts = (order == rules.RESTART) | (returns & is_broken)
    state = dataclasses.replace(
        state,
        point=dataclasses.replace(point, x=x),
        watch=watch,
        status=status,
        n_iter=where(resumes, n_iter, where(starts, 0, state.n_iter)),
    )
    purpose = where(restarts, searches.RESTART, jnp.int32(searches.JUMP))
    search = dataclasses.replace(
        search,
        purpose=where(starts, purpose, search.purpose),
        ended=search.ended & ~starts,
        direction=where(starts, where(restarts, leg.natural, push), search.direction),
    )
    kinds = [(resumes, DESCEND), (~starts, leg.kind), (returns, RETURN), (restarts, RETRY)]
    leg = dataclasses.replace(
        leg,
        kind=first_that_holds([*kinds, (order == rules.AHEAD, LOOK)], PUSH),
        first_evaluation=where(starts, state.n_evals, leg.first_evaluation),
        tally=leg.tally._replace(
            pushes=leg.tally.pushes + starts.astype(jnp.int32),
            retries=leg.tally.retries + (order == rules.RESTART).astype(jnp.int32),
        ),
    )
    return state, search, leg
