"""An iteration of SQP: search the merit function along the subproblem's step, update the model with
the change in the Lagrangian's gradient, and solve the subproblem at the new point.

A search that fails at a feasible point ends the descent. Elsewhere it turns to restoration.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, divide, dot, where
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, select, zeros
from jqn._methods.line_search import Line
from jqn._methods.method import Contrast, Method
from jqn._methods.quasi_newton.model import SecantPair
from jqn._methods.search import NEW, Search
from jqn._methods.sqp import best_point as fallback
from jqn._methods.sqp import constants as at
from jqn._methods.sqp import kkt_test as stopping
from jqn._methods.sqp.merit import change_in_gradient, merit_change, merit_level
from jqn._methods.sqp.optimality import Balance, lagrangians, nearness, sizes_of, usable
from jqn._methods.sqp.record import Record, after_search
from jqn._methods.sqp.subproblem import planned
from jqn._methods.sqp.suspect import suspect_of
from jqn._stopping.monitor import LAST_BITS, Watch, scales
from jqn._storage.state import State
from jqn._xla.reductions import max_abs
from jqn.linesearch._protocol import MOST_TRIALS

# Powell's damping keeps this share of the model's curvature along a step.
_LEAST_CURVATURE = 0.2


class Seen(NamedTuple):
    """What a search keeps of all its trials, the refused ones too."""

    best: Any
    suspect: Array


@pytree
class SQP(Method):
    ctol: Any = None

    allows_constants = True

    @property
    def may_go_uphill(self) -> bool:
        return True

    @property
    def coarsest_share(self) -> float:
        return at.balance(self.epsilon)

    def returns_best(self, state: State) -> Array:
        state, eps = lax.stop_gradient(state), self.epsilon
        point, best = usable(self.region, state.point), usable(self.region, state.best)
        near = nearness(point, sizes := sizes_of(state.watch, point.x, eps), self.ctol, eps)
        is_met = jnp.all(jnp.abs(point.shortfall(point.rows)) <= near)
        is_outdone = fallback.outdoes(best, point, is_met, sizes, eps) & (state.n_evals > 0)
        return (state.status == Status.INFEASIBLE.value) | (is_outdone & ~state.success)

    def failure(self, state: State) -> Array:
        is_misled = (state.bundle.suspect > 0) & self.supplied_gradient
        return first_that_holds([(is_misled, Status.GRADIENT_MISMATCH)], Status.SEARCH_FAILED)

    def first_search(self, state: State) -> Search:
        search = super().first_search(state)
        return dataclasses.replace(search, seen=Seen(search.best, search.slope))

    def first_bundle(self, x: Array, value: Array) -> Record:
        return Record.blank(x, value)

    def contrast(self, watch: Watch, first: Any, second: Any, lengths: Array) -> Contrast:
        box: Any = self.region
        first, second, eps = usable(box, first), usable(box, second), self.epsilon
        sizes = sizes_of(watch, first.x, eps)
        balance = Balance.of(box, first, sizes, nearness(first, sizes, self.ctol, eps))
        found = lagrangians(first, second, balance, sizes, lengths, eps)
        # What a feasible point gains is its own.
        astray = where(fallback.outdoes(second, first, True, sizes, eps), 0, found.astray)
        return found._replace(astray=astray)

    def aim(self, state: State, search: Search) -> tuple[State, Search]:
        """Along the plan, unless a stuck point is to go back to the best, or be nudged aside."""
        point: Any = state.point
        x, nudged, one = point.x, state.bundle.push, jnp.ones_like(search.slope)
        aside = at.NUDGE_SHARE * scales(state.watch.extents(x)) * asymmetric_vector(x)
        aside = self.region.open_part(x, jnp.zeros_like(x), aside)
        aside = self.region.confine(x, where(nudged, aside, 0))
        best: Any = state.best
        aside = where(stopping.may_go_back(state.watch, best), best.x - x, aside)
        direction, slope = select(
            nudged.any(), (aside, -one), (point.plan.direction, point.plan.slope)
        )
        opened = Line(self.line_search).opened(search, direction, slope, one, one)
        return state, dataclasses.replace(
            opened, step=where(nudged.any() & search.ended, one, opened.step)
        )

    def tell(self, state: State, search: Search, trial: Any) -> Search:
        origin, step, eps = usable(self.region, state.point), search.step, self.epsilon
        seen = usable(self.region, trial)
        changes = merit_change(origin, seen, step, search.direction)
        finite = jnp.isfinite(jnp.stack(changes)).all()
        if self.reversible:
            seen = select(finite, seen, zeros(seen))
            changes = merit_change(origin, seen, step, search.direction)
        measured, slope, smooth = (where(finite, v, 0) for v in changes)

        sizes = lax.stop_gradient(scales(sizes_of(state.watch, origin.x, eps)))
        reach, is_nudge = step * max_abs(search.direction / sizes), state.bundle.push.any()
        is_blind = jnp.maximum(jnp.abs(measured), -step * search.slope) <= self._blur(state, reach)
        is_spent = ~(reach > eps) | ~(search.slope < 0) | (state.watch.idle > at.BLIND_STEPS)
        change = where(is_blind, step * (search.slope + smooth) / 2, measured)
        # A shortened step must flatten the true slope, which takes it across a kink.
        slope = where(is_blind | (step == 1), smooth, slope)
        change = where(is_nudge, -step, where(is_spent, jnp.abs(search.slope) + 1, change))
        change = where(finite, change, jnp.inf)

        proposal = Line(self.line_search).advance(search, change, slope, 1.0)
        failed = ~is_nudge & (is_spent | (finite & is_blind & (step < at.SHORTEST_BLIND_STEP)))
        failed |= proposal.fail | (search.count + 1 >= MOST_TRIALS)
        failed |= self.limits.out_of_evaluations(state.n_evals + search.count + 1)
        accepted = search.is_start | (proposal.accept & finite)
        after, step = (
            search.after(trial, change, accepted, failed),
            jnp.asarray(proposal.step, step.dtype),
        )
        before = select(search.is_start, usable(self.region, state.best), origin)
        suspect = suspect_of(*lax.stop_gradient((before, seen)), sizes, eps)
        kept = self._seen(search, trial, where(finite & (search.purpose != NEW), suspect, 0))
        return dataclasses.replace(after, step=step, line=proposal.state, seen=kept)

    def _seen(self, search: Search, trial: Any, suspect: Array) -> Seen:
        (best, earlier), is_first = search.seen, search.count == 0
        best = select(is_first | fallback.is_no_worse(trial, best, self.epsilon), trial, best)
        return Seen(best, where(is_first | (suspect != 0), suspect, earlier))

    def _blur(self, state: State, reach: Array) -> Array:
        """How much of a change in the merit function may be rounding."""
        origin, eps = usable(self.region, state.point), self.epsilon
        level, restoring = merit_level(origin), origin.plan.restoring
        descent = where(restoring, 0, jnp.abs(state.watch.descent(origin.value)))
        wide = eps**0.5 * level + eps * descent
        return where(reach <= at.straight_length(eps), wide, LAST_BITS * eps * level)

    def conclude(self, state: State, search: Search) -> tuple[State, Search]:
        box: Any = self.region
        control, due = self.control, search.is_due & ~state.done
        started, searched = due & search.is_start, due & ~search.is_start
        moved, nudged = due & search.went_down, searched & state.bundle.push.any()
        origin, trial = usable(box, state.point), usable(box, search.best)
        pair = self._damped_pair(origin, trial, search, moved & ~nudged, state.curvature.blank)
        curvature = self.model.update(state.curvature, pair, control)
        point: Any = select(moved | started, search.best, state.point)
        n_iter = state.n_iter + moved.astype(jnp.int32)
        n_evals = state.n_evals + where(due, search.count, 0)

        jumped = started & (search.purpose != NEW)
        is_new = started & ~jumped & search.best.differs_from(state.point)
        fresh = Watch.starting(point.x, point.value), Record.blank(point.x, point.value)
        watch, record = select(is_new, fresh, (state.watch, state.bundle))
        here, flags = usable(box, point), (searched, pair.valid)
        watch, record = lax.stop_gradient(
            after_search(watch, record, (origin, trial, here), search, flags, self.epsilon)
        )
        record = record.suspecting(lax.stop_gradient(where(due, search.seen.suspect, 0)))
        failed = searched & ~nudged & ~search.accepted
        failed &= ~self.limits.out_of_evaluations(n_evals)
        old = select(is_new, point.plan, origin.plan)
        went_back = nudged & stopping.may_go_back(state.watch, state.best)
        happened = stopping.Happened(
            searched, nudged, went_back, failed, jumped, searched | is_new | jumped
        )
        watch, record, asked, stall = stopping.reviewed(
            self, watch, record, here, old, search, happened
        )

        curvature, plan = planned(self.model, box, curvature, here, old, asked, control)
        point = dataclasses.replace(point, plan=plan)
        noise = LAST_BITS * self.epsilon * merit_level(dataclasses.replace(here, plan=plan))
        best: Any = state.best
        is_best = is_new | (due & fallback.is_no_worse(search.seen.best, best, self.epsilon))
        best = select(is_best, search.seen.best, best)
        lowest = where(is_new, jnp.inf, watch.low_value)
        lowest = where(is_best & fallback.is_feasible(best, self.epsilon), best.value, lowest)
        lowest = where(went_back | jumped, jnp.inf, lowest)
        noise, lowest = lax.stop_gradient((noise, lowest))
        watch = dataclasses.replace(watch, noise=noise, low_value=lowest)
        best = select((point.x == best.x).all(), point, best)  # with its multipliers
        after = dataclasses.replace(
            state,
            point=point,
            curvature=curvature,
            watch=watch,
            bundle=record,
            best=best,
            n_iter=n_iter,
            n_evals=n_evals,
        )
        status, goes_back = stopping.status_of(self, after, search, pair, asked, stall)
        record = dataclasses.replace(record, push=record.push | (due & goes_back))
        after = dataclasses.replace(after, bundle=record, status=where(due, status, state.status))
        return after, search.taken_in()

    def _damped_pair(
        self, origin: Any, trial: Any, search: Search, valid: Array, blank: Array
    ) -> SecantPair:
        """That of the Lagrangian, damped as Powell does, for it need not curve upwards."""
        box: Any = self.region
        plan, step = origin.plan, search.best_step
        s = where(jnp.isfinite(search.best_change), trial.x - origin.x, 0)
        y = where(valid & (box.lower < box.upper), change_in_gradient(origin, trial), 0)
        sbs, sy = step**2 * plan.curvature, dot(s, y)
        # A blank model has no scale to keep, and a downward bend shows one as well as any.
        least = jnp.maximum(_LEAST_CURVATURE * sbs, where(blank, -sy, 0))
        kept = where(sy < least, divide(sbs - least, sbs - sy), 1)
        y = kept * y - (1 - kept) * step * plan.model_grad
        return SecantPair(
            s=s,
            y=y,
            sy=dot(s, y),
            step=step,
            predicted=-step * plan.curvature,
            change=search.best_change,
            grad=trial.grad,
            old_grad=plan.model_grad,
            origin=origin,
            trial=trial,
            is_early=jnp.asarray(False),
            valid=valid,
            taken=valid,
        )
