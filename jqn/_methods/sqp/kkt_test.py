"""The stopping rule of SQP: the KKT conditions take the place of the usual default test.

The tolerances, the budgets and the verification are the common ones. The verification compares
points by their Lagrangian, which a solution minimises along its active constraints.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, where
from jqn._base.points import Point
from jqn._base.status import Status, first_that_holds
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.sqp import best_point, constants
from jqn._methods.sqp.merit import merit_scale
from jqn._methods.sqp.optimality import KKTResidual, activity_tolerance, parameter_sizes
from jqn._methods.sqp.recovery import Outcome
from jqn._methods.sqp.sensitivity import KKTConditions
from jqn._methods.sqp.state import SQPState
from jqn._methods.sqp.suspect import NONE, OBJECTIVE
from jqn._stopping.constants import LAST_BITS, SCATTER, local_share, trapezoid_share
from jqn._stopping.monitor import Monitor, Progress, positive_sizes
from jqn._stopping.rule import Comparison, ProposedStep, StoppingRule, extrapolation_for
from jqn._xla.reductions import max_abs


@pytree
class KKTHistory:
    # How far each entry of the Lagrangian's gradient would change if the parameters did by their
    # own size. It gives the KKT test a scale where the terms of the gradient all vanish.
    gradient_variation: Array
    # The long steps outwards in a row that have each predicted less than the last, and nearly zero.
    levelling_steps: Array


class KKTTest(StoppingRule):
    allows_constant_objective = True

    def first_history(self, x: Array) -> KKTHistory:
        return KKTHistory(jnp.zeros_like(x), jnp.int32(0))

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        """The subproblem is solved with the update, so `after_step` has made every test."""
        return progress, jnp.zeros_like(proposed.slope)

    def after_step(
        self, state: SQPState, progress: Progress, step: Step, outcome: Outcome
    ) -> tuple[SQPState, Progress]:
        """A descent that would end worse than its best point goes back there, or else fails."""
        point, eps = self.feasible_set.usable(state.point), self.epsilon
        monitor = progress.monitor.after_move(step.origin.x, point.x)
        progress = dataclasses.replace(progress, monitor=monitor)
        sizes = parameter_sizes(progress.monitor, point, eps)
        progress = self._monitored(*lax.stop_gradient((point, progress)), step, outcome, sizes)
        ending = self._ending(state, progress, step, outcome, sizes)

        ends = ending != Status.RUNNING.value
        is_met = outcome.is_feasible & (ending != Status.INFEASIBLE.value)
        best = self.feasible_set.usable(state.best)
        is_worse = ends & best_point.is_better(best, point, is_met, sizes, eps)
        returns = is_worse & state.may_return_to_best
        tests = [(is_worse & ~returns, self.failure_status(state)), (ends & ~returns, ending)]
        is_perturbing = state.is_perturbing | (step.has_ended & returns)
        state = dataclasses.replace(state, is_perturbing=is_perturbing)
        return state, self.with_first_status(progress, step, tests, [])

    def _monitored(
        self, point: Any, progress: Progress, step: Step, outcome: Outcome, sizes: Array
    ) -> Progress:
        """Progress is measured by the merit function, as `f` itself may rise."""
        eps, monitor, history = self.epsilon, progress.monitor, progress.history
        s, change, prediction = lax.stop_gradient((step.s, step.change, -step.slope))
        origin, trial = map(self.feasible_set.usable, lax.stop_gradient((step.origin, step.trial)))
        length = (jnp.abs(s) / positive_sizes(sizes)).max()

        # Across a kink the gradient jumps however short the step, so no step counts as very short.
        multipliers = origin.qp.multipliers
        y = trial.lagrangian_grad_for(multipliers) - origin.lagrangian_grad_for(multipliers)
        seen = jnp.abs(y) / jnp.maximum(length, local_share(eps))
        fading = jnp.maximum(1 - length / constants.LOCAL_LENGTH, 0)
        variation = where(step.start.is_new_problem, 0, history.gradient_variation)
        is_seen = step.was_tried & jnp.isfinite(seen).all()
        variation = where(is_seen, jnp.maximum(seen, variation) * fading, variation)

        is_step = step.is_taken & ~outcome.was_perturbation
        is_visible = -change > LAST_BITS * eps * merit_scale(origin)
        predicts_less = monitor.predicts_less(prediction)
        is_progress = (is_visible & (length > trapezoid_share(eps))) | predicts_less

        growth = monitor.growth(point.x, s, max_abs(point.x), eps).max()
        levels_off = jnp.isfinite(extrapolation_for(growth)) & ~origin.qp.is_restoring
        levels_off &= predicts_less & monitor.is_exhausted(point.value, prediction)
        levelling = where(step.start.is_new_problem, 0, history.levelling_steps)
        levelling = where(is_step, where(levels_off, levelling + 1, 0), levelling)

        # After a failure or a perturbation, the count of idle steps begins anew.
        resets = outcome.has_failed | outcome.was_perturbation
        least = where(resets, jnp.inf, prediction)
        monitor = monitor.counting(is_step, (is_step & is_progress) | resets, least)
        monitor = dataclasses.replace(monitor, noise=LAST_BITS * eps * merit_scale(point))
        history = KKTHistory(variation, levelling)
        return dataclasses.replace(progress, monitor=monitor, history=history)

    def _ending(
        self, state: SQPState, progress: Progress, step: Step, outcome: Outcome, sizes: Array
    ) -> Array:
        """The status that the point deserves, apart from the budgets and the best point."""
        point, eps, history = self.feasible_set.usable(state.point), self.epsilon, progress.history
        qp, active_within = point.qp, activity_tolerance(point, sizes, self.limits.ctol, eps)
        kkt = KKTResidual.of(self.feasible_set, point, sizes, active_within)
        is_met = outcome.is_met & ~qp.is_restoring

        tight = SCATTER * constants.feasibility(eps) / constants.stalled_feasibility(eps)
        is_tight = jnp.abs(point.constraints) <= active_within * tight
        is_complementary = jnp.all(is_tight | (qp.multipliers == 0)) | (
            self.limits.ctol is not None
        )
        is_short = max_abs(qp.direction / positive_sizes(sizes)) <= trapezoid_share(eps)
        is_stationary = kkt.is_within(constants.stationarity(eps), history.gradient_variation).all()
        # Those two tests are relative to the parameters, and so a shift makes them lenient.
        scale = merit_scale(point) + jnp.abs(progress.monitor.decrease(point.value))
        is_exhausted = -qp.slope <= LAST_BITS * eps * scale
        has_converged = is_met & is_complementary & is_short & is_stationary & is_exhausted

        is_step = step.is_taken & ~outcome.was_perturbation
        is_whole_step = is_step & (step.length == 1) & step.is_accepted
        tolerances = self.limits.tolerance_tests(point, max_abs(kkt.residual), step, is_whole_step)
        has_fallen = is_step & (point.value < step.origin.value) & outcome.is_feasible
        has_run_away = progress.monitor.has_run_away(max_abs(point.x), point.value)
        has_levelled_off = history.levelling_steps >= constants.LEVELLING_STEPS
        is_stalled = outcome.is_infeasible & (outcome.is_met | outcome.is_slight)
        is_stalled |= outcome.is_stalled
        is_misled = self._has_wrong_derivative(state) & (state.suspect.number > OBJECTIVE)
        return first_that_holds(
            [
                (has_fallen & has_run_away, Status.UNBOUNDED),
                (outcome.is_feasible & has_levelled_off, Status.LEVELLED_OFF),
                (has_converged & self.limits.is_default, Status.CONVERGED),
                *((holds & is_met, status) for holds, status in tolerances),
                (is_stalled & outcome.is_nearly_met, Status.ROUNDING),
                (is_stalled, Status.IMPRECISE),
                (outcome.is_infeasible & is_misled, Status.GRADIENT_MISMATCH),
                (outcome.is_infeasible, Status.INFEASIBLE),
            ]
        )

    def _has_wrong_derivative(self, state: SQPState) -> Array:
        return (state.suspect.number != NONE) & ~state.suspect.has_kink & self.checks_gradient

    def zero_residual_floor(self, monitor: Monitor, value: Array, weight_of_sizes: Array) -> Array:
        """The KKT test stops sooner than the usual one, once the decrease is exhausted."""
        least = super().zero_residual_floor(monitor, value, weight_of_sizes)
        most = constants.stationarity(self.epsilon) ** 2 * weight_of_sizes
        return jnp.clip(LAST_BITS * self.epsilon * monitor.decrease(value), least, most)

    def failure_status(self, state: SQPState) -> Array:
        tests = [(self._has_wrong_derivative(state), Status.GRADIENT_MISMATCH)]
        return first_that_holds(tests, Status.SEARCH_FAILED)

    def compare(self, monitor: Monitor, first: Any, second: Any, lengths: Array) -> Comparison:
        """By the Lagrangian, with the multipliers of the first point."""
        box, eps = self.feasible_set, self.epsilon
        first, second = map(box.usable, (first, second))
        sizes = parameter_sizes(monitor, first, eps)
        kkt = KKTResidual.of(
            box, first, sizes, activity_tolerance(first, sizes, self.limits.ctol, eps)
        )
        multipliers, change = kkt.multipliers, second.constraints - first.constraints
        value = second.value - dot(multipliers, change).astype(second.value.dtype)

        # A parameter that tends to zero may keep a derivative that is nothing beside the others.
        least = constants.negligible_term(eps) * max_abs(kkt.terms * sizes)
        is_negligible = kkt.is_within(eps**0.5, 0) | (jnp.abs(kkt.residual) * sizes <= least)

        worse = jnp.maximum(second.violations - first.violations, 0)
        departure = where(first.is_equality | (multipliers != 0), jnp.abs(change), worse)
        departure = max_abs(divide(departure, second.constraint_scales(lengths)))
        # If the second point is feasible and lower, it owes nothing to leaving the constraints.
        is_better = best_point.is_better(second, first, True, sizes, eps)
        return Comparison(
            first=Point(first.x, first.value, first.lagrangian_grad_for(multipliers), None),
            second=Point(second.x, value, second.lagrangian_grad_for(multipliers), None),
            projected_gradient=where(is_negligible, 0, kkt.residual),
            terms=kkt.terms,
            constraint_change=where(is_better, 0, departure),
        )

    def returns_best(self, state: SQPState, progress: Progress) -> Array:
        (state, progress), eps = lax.stop_gradient((state, progress)), self.epsilon
        point, best = map(self.feasible_set.usable, (state.point, state.best))
        sizes = parameter_sizes(progress.monitor, point, eps)
        is_met = jnp.all(
            point.violations <= activity_tolerance(point, sizes, self.limits.ctol, eps)
        )
        is_worse = best_point.is_better(best, point, is_met, sizes, eps) & (progress.n_evals > 0)
        return (progress.status == Status.INFEASIBLE.value) | (is_worse & ~progress.success)

    def optimality_conditions(self, state: SQPState, progress: Progress) -> KKTConditions:
        box, progress = lax.stop_gradient((self.feasible_set, progress))
        variation = progress.history.gradient_variation
        return KKTConditions.at(box, state.point, progress.monitor, variation, self.epsilon)
