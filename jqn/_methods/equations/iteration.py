"""What all methods for equations share: the order of their work, and the state that it needs.

Every search has a single trial. After it a method updates its model and proposes the next step. A
subclass supplies at least `first_model`, `accepts` and `proposal`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, where
from jqn._base.points import Point
from jqn._base.step import Start, Step
from jqn._base.tree import pytree, select
from jqn._methods.equations.accuracy import Accuracy
from jqn._methods.method import Hessian, Method, MethodState
from jqn._methods.search import Search
from jqn._stopping.constants import SHRUNK_SHARE
from jqn._stopping.monitor import Monitor, positive_sizes
from jqn._xla.control import branch
from jqn._xla.reductions import norm

# The terms are the greatest response to so many irregular perturbations. With fewer, the parts of a
# response would cancel by chance in some of many equations.
DIRECTIONS = 3
# Evaluations also go back along the last of them, as a `min` or a `max` responds on one side only.
_PROBES = DIRECTIONS + 1
# An evaluation makes progress if it lowers the least merit so far by this factor.
_PROGRESS = 0.99
# So many evaluations with no progress show that nearly met equations are at their rounding.
_PATIENCE_AT_A_ROOT = 8
# Terms that come from perturbations may be too small, and each digit costs iterations.
_LEAST_TOLERANCE = 1e-13


@pytree
class Terms:
    """Those of `accuracy.py`. A method with no derivatives measures them by evaluations."""

    values: Array
    x: Array  # where they hold
    probes_left: Array


@pytree
class RootState(MethodState):
    step: Array  # the next to try, once no probes are left
    terms: Terms
    largest: Array  # the greatest magnitude that each unknown has had
    is_lenient: Array  # See `Accuracy.sizes`.
    is_zero_from_the_start: Array  # for each equation
    least_merit: Array
    idle: Array  # the evaluations since the least merit made progress
    unsettled: Array  # `Accuracy.unsettled` of the last Newton step from a point that met them all


class Proposal(NamedTuple):
    model: Any
    step: Array
    newton_step: Array  # the step to the root of the model, before any shortening
    is_stalled: Any
    is_regular: Any = True  # The model has that root.
    is_ready: Any = True  # The model is complete, and the step is meant to be taken.


class Outcome(NamedTuple):
    """What the stopping rule needs to know. Nothing holds unless the terms are known."""

    is_met: Array
    is_nearly_met: Array
    is_settled: Array  # The Newton step is short, or no longer shrinks.
    is_stalled: Array
    has_vanished: Array


@pytree
class RootMethod(Method):
    tolerance: Any = dataclasses.field(default=None, kw_only=True)  # the user's, if any

    has_single_trials = True
    measures_terms = True  # by evaluations. Otherwise `terms` gives them.
    updates_in_place = True  # The model is large, or a proposal is costly.

    # --- What a subclass supplies

    def first_model(self, point: Point) -> Any:
        raise NotImplementedError

    def merit(self, state: RootState, residual: Array) -> Array:
        return norm(self.accuracy.unmet(residual, state.terms.values))

    def accepts(self, state: RootState, trial: Any, merit: Array, old_merit: Array) -> Array:
        raise NotImplementedError

    def proposal(self, state: RootState, step: Step) -> Proposal:
        """Learn from the `step`, unless it is the start of a new problem, and propose the next."""
        raise NotImplementedError

    def terms(self, state: RootState, step: Step) -> Array:
        """From derivatives at the state's point."""
        raise NotImplementedError

    def has_new_merit(self, old: Any, new: Any) -> Any:
        """Whether the `new` model has such other weights that progress is counted anew."""
        return False

    def default_tolerance(self) -> float:
        return max(8 * self.epsilon, _LEAST_TOLERANCE)

    # --- The iteration

    @property
    def accuracy(self) -> Accuracy:
        least = self.default_tolerance()
        given = self.tolerance
        return Accuracy(self.epsilon, least if given is None else jnp.maximum(given, least))

    def init(self, point: Point, hessian: Hessian | None, warm: Any) -> RootState:
        x, zeros = point.x, jnp.zeros_like(point.x)
        return RootState(
            point=point,
            model=self.first_model(point) if warm is None else warm.model,
            best=point,
            step=zeros,
            terms=Terms(zeros, jnp.full_like(x, jnp.nan), jnp.int32(0)),
            largest=jnp.abs(lax.stop_gradient(x)),
            is_lenient=jnp.asarray(False),
            is_zero_from_the_start=point.grad == 0,
            least_merit=jnp.full((), jnp.inf, x.dtype),
            idle=jnp.int32(0),
            unsettled=jnp.full((), jnp.inf, x.dtype),
        )

    def residual(self, point: Point) -> Array:
        """With zero for the equation of a fixed unknown, and for an entry that is not finite."""
        residual = self.feasible_set.usable(point).grad
        return where(jnp.isfinite(residual), residual, 0)

    def sizes(self, state: RootState, x: Array) -> Array:
        return self.accuracy.sizes(x, state.largest, state.is_lenient)

    def present_sizes(self, state: RootState) -> Array:
        """A scale of each unknown that suits a step. It is zero if that has always been zero."""
        return jnp.maximum(jnp.abs(state.point.x), SHRUNK_SHARE * state.largest)

    def start(self, state: RootState, start: Start) -> RootState:
        fresh = dataclasses.replace(
            self.init(state.point, None, warm=state),
            is_zero_from_the_start=self.residual(state.point) == 0,
        )
        return select(start.is_new_problem, fresh, state)

    def _probe_length(self) -> float:
        return self.epsilon**0.5

    def open_search(self, state: RootState, search: Search, monitor: Monitor) -> Search:
        one, step = jnp.ones_like(search.slope), state.step
        if self.measures_terms:
            step = where(state.terms.probes_left > 0, self._probe(state), step)
        return search.along(step, -one, one)

    def _probe(self, state: RootState) -> Array:
        x, left = state.point.x, state.terms.probes_left
        signs = asymmetric_vector(x, jnp.minimum(left, DIRECTIONS))
        probe = self._probe_length() * positive_sizes(self.sizes(state, x)) * signs
        probe = where(left == _PROBES, -probe, probe)
        return lax.stop_gradient(self.feasible_set.free_part(x, jnp.zeros_like(x), probe))

    def record_trial(
        self, state: RootState, search: Search, trial: Point, monitor: Monitor, is_last: Array
    ) -> Search:
        new, old = lax.stop_gradient((self.residual(trial), self.residual(state.point)))
        merit, old_merit = self.merit(state, new), self.merit(state, old)
        # Once all are met, the merit is zero. Steps then only refine unknowns that tend to zero.
        refines = (old_merit == 0) & self.accuracy.is_nearly_met(new, state.terms.values)
        is_accepted = refines | self.accepts(state, trial, merit, old_merit)
        is_finite = trial.is_finite
        is_accepted &= is_finite & self.is_stepping(state) & (trial.x != state.point.x).any()
        change = where(is_accepted, -1, where(is_finite, jnp.zeros_like(merit), jnp.inf))
        return search.after(trial, change, is_accepted | search.is_start, jnp.asarray(True))

    def is_stepping(self, state: RootState) -> Array:
        """Whether the trial is a step, and not an evaluation for a difference."""
        return state.terms.probes_left == 0

    def update(self, state: RootState, step: Step, monitor: Monitor) -> tuple[RootState, Outcome]:
        no = jnp.zeros_like(step.was_tried)
        is_due, unchanged = step.was_tried | step.start.is_new_problem, (state, Outcome(*[no] * 5))
        if not self.updates_in_place:
            return select(is_due, self._advanced(state, step), unchanged)
        # A loop of at most one pass updates the model in place, where a mask would copy it.
        return self.control.loop(
            lambda carry: carry[0],
            lambda carry: (no, *self._advanced(carry[1], step)),
            (is_due, *unchanged),
            1,
        )[1:]

    def _advanced(self, state: RootState, step: Step) -> tuple[RootState, Outcome]:
        was_stepping, was_probe = self.is_stepping(state), state.terms.probes_left > 0
        state = self._observed(state, step, was_stepping)
        found = self.proposal(state, step._replace(was_tried=step.was_tried & ~was_probe))
        was_refused = step.was_tried & was_stepping & ~step.is_taken
        seen, proposed = lax.stop_gradient((state, found))

        def judged(_: tuple) -> tuple:
            outcome, unsettled = self._outcome(seen, proposed, step.is_taken, was_refused)
            return outcome, unsettled, self._turns_lenient(seen, proposed, outcome)

        no = jnp.zeros_like(was_refused)
        is_nearly_met = self.accuracy.is_nearly_met(self.residual(seen.point), seen.terms.values)
        may_end = is_nearly_met | found.is_stalled | (state.idle >= _PATIENCE_AT_A_ROOT)
        goes_on = Outcome(*[no] * 5), jnp.full_like(state.unsettled, jnp.inf), no
        outcome, unsettled, turns_lenient = branch(may_end, judged, goes_on)
        counts_anew = self.has_new_merit(state.model, found.model)
        state = dataclasses.replace(
            state,
            model=found.model,
            step=self.feasible_set.movable(found.step),
            terms=self._with_probes_if_due(seen, proposed, turns_lenient),
            is_lenient=state.is_lenient | turns_lenient,
            least_merit=where(counts_anew, jnp.inf, state.least_merit),
            idle=where(counts_anew, 0, state.idle),
            unsettled=where(outcome.is_met, unsettled, jnp.inf),
        )
        return state, Outcome(*(flag & ~turns_lenient for flag in outcome))

    def _is_short(self, state: RootState, step: Array, is_lenient: Any) -> Array:
        return self.accuracy.unsettled(step, state.point.x, state.largest, is_lenient) == 0

    def _turns_lenient(self, state: RootState, found: Proposal, outcome: Outcome) -> Array:
        """Before a solve gives up, it looks again with lenient sizes, if its step is then short."""
        is_stuck = found.is_stalled | (state.idle >= _PATIENCE_AT_A_ROOT)
        fails = (is_stuck & ~outcome.is_met) | (outcome.is_met & outcome.has_vanished)
        is_short = self._is_short(state, found.newton_step, True)
        return fails & is_short & found.is_ready & ~state.is_lenient

    def _with_probes_if_due(self, state: RootState, found: Proposal, turns_lenient: Array) -> Terms:
        x, terms = state.point.x, state.terms
        if not self.measures_terms:
            return terms
        is_short = self._is_short(state, found.newton_step, state.is_lenient)
        is_due = ~self._has_terms(state) & ((is_short & found.is_ready) | found.is_stalled)
        probing = Terms(jnp.zeros_like(x), x, jnp.int32(_PROBES))
        return select(turns_lenient | (is_due & (terms.probes_left == 0)), probing, terms)

    def _observed(self, state: RootState, step: Step, was_stepping: Array) -> RootState:
        """The state with all that the trial has shown."""
        point, x = state.point, lax.stop_gradient(state.point.x)
        best = select(point.value < state.best.value, point, state.best)
        state = dataclasses.replace(
            state, best=best, largest=jnp.maximum(state.largest, jnp.abs(x))
        )
        if self.measures_terms:
            terms = self._measured(state.terms, step, state.terms.probes_left > 0)
            values = where(self._is_nearby(state), terms.values, 0)
            terms = dataclasses.replace(terms, values=values)
        else:
            terms = Terms(lax.stop_gradient(self.terms(state, step)), x, state.terms.probes_left)
        state = dataclasses.replace(state, terms=terms)
        merit = self.merit(state, lax.stop_gradient(self.residual(point)))
        has_progressed = merit < _PROGRESS * state.least_merit
        return dataclasses.replace(
            state,
            least_merit=where(has_progressed, merit, state.least_merit),
            idle=where(has_progressed, 0, state.idle + was_stepping.astype(jnp.int32)),
        )

    def _is_nearby(self, state: RootState) -> Array:
        x = lax.stop_gradient(state.point.x)
        return jnp.all(jnp.abs(x - state.terms.x) <= self.accuracy.nearby * self.sizes(state, x))

    def _has_terms(self, state: RootState) -> Array:
        return self._is_nearby(state) & (state.terms.probes_left == 0)

    def _outcome(
        self, state: RootState, found: Proposal, has_moved: Array, was_refused: Array
    ) -> tuple[Outcome, Array]:
        """Also `Accuracy.unsettled` of the Newton step."""
        accuracy, x, terms = self.accuracy, state.point.x, state.terms.values
        residual, has_terms = self.residual(state.point), self._has_terms(state)
        is_met = has_terms & found.is_ready & jnp.all(accuracy.unmet(residual, terms) == 0)
        is_nearly_met = has_terms & accuracy.is_nearly_met(residual, terms)
        is_at_rounding = is_nearly_met & ~is_met & (state.idle >= _PATIENCE_AT_A_ROOT)
        unsettled = accuracy.unsettled(found.newton_step, x, state.largest, state.is_lenient)
        has_stopped_shrinking = was_refused | (has_moved & ~(unsettled < state.unsettled))
        has_vanished = accuracy.has_vanished(residual, terms)
        outcome = Outcome(
            is_met=is_met,
            is_nearly_met=is_nearly_met,
            is_settled=((unsettled == 0) & (found.is_regular | is_met))
            | (is_met & has_stopped_shrinking & jnp.isfinite(state.unsettled)),
            is_stalled=has_terms & (found.is_stalled | is_at_rounding),
            has_vanished=(has_vanished & ~state.is_zero_from_the_start).any()
            | (has_vanished.all() & (x != 0).any()),
        )
        return outcome, unsettled

    def _measured(self, terms: Terms, step: Step, was_probe: Array) -> Terms:
        response = lax.stop_gradient(jnp.abs(step.trial.grad - step.origin.grad))
        response = where(was_probe & jnp.isfinite(response), response / self._probe_length(), 0)
        left = terms.probes_left - was_probe.astype(jnp.int32)
        return Terms(jnp.maximum(terms.values, response), terms.x, left)

    def is_negligible(self, step: Array, state: RootState) -> Array:
        """Whether `step` is below the last bit of every unknown."""
        floor = self.epsilon * state.largest
        return ~jnp.any(jnp.abs(step) > self.epsilon * (jnp.abs(state.point.x) + floor))
