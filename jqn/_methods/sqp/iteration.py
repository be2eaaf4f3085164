"""Line-search SQP with a damped quasi-Newton model: Nocedal and Wright, Algorithm 18.3.

An iteration searches the merit function along the solution of the quadratic subproblem, updates
the model with the change in the gradient of the Lagrangian, and solves the subproblem at the new
point. `recovery.py` says what follows a failed search.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, divide, dot, where
from jqn._base.step import Purpose, Start, Step
from jqn._base.tree import pytree, select, zeros
from jqn._methods.line_search import LineSearchDriver
from jqn._methods.method import Hessian, Method
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.search import Search
from jqn._methods.secant_pair import SecantPair
from jqn._methods.sqp import best_point, constants
from jqn._methods.sqp.merit import change_in_gradient, merit_change, merit_scale
from jqn._methods.sqp.optimality import parameter_sizes
from jqn._methods.sqp.problem_type import Constrained
from jqn._methods.sqp.recovery import Outcome, next_request
from jqn._methods.sqp.state import SQPState
from jqn._methods.sqp.subproblem import solve_subproblem
from jqn._methods.sqp.suspect import Suspect, suspect_between
from jqn._stopping.constants import LAST_BITS, PATIENCE, trapezoid_share
from jqn._stopping.monitor import Monitor, positive_sizes
from jqn._xla.reductions import max_abs
from jqn.linesearch._protocol import MOST_TRIALS

# Powell's damping keeps this share of the model's curvature along a step.
_LEAST_CURVATURE = 0.2


class Trials(NamedTuple):
    """What a search keeps of all its trials, the rejected ones too."""

    best: Any  # by feasibility and then by `f`, and not by the merit function
    suspect: Suspect


@pytree
class SQP(Method):
    approximation: Approximation
    line_search: Any
    ctol: Any

    has_definite_model = True

    def with_line_search(self, line_search: Any) -> Self:
        return dataclasses.replace(self, line_search=line_search)

    def init(self, point: Any, hessian: Hessian | None, warm: Any) -> SQPState:
        return SQPState(
            point=point,
            model=self.approximation.init(point.x) if warm is None else warm.model,
            best=point,
            is_perturbing=jnp.asarray(False),
            may_return_to_best=jnp.asarray(False),
            stalled_violation=jnp.full((), jnp.inf, point.x.dtype),
            suspect=Suspect.none(),
        )

    def first_search(self, point: Any) -> Search:
        search = LineSearchDriver(self.line_search).first_search(point)
        return dataclasses.replace(search, trials=Trials(search.best, Suspect.none()))

    def start(self, state: SQPState, start: Start) -> SQPState:
        fresh = dataclasses.replace(self.init(state.point, None, warm=state), best=state.best)
        return select(start.is_new_problem, fresh, state)

    def open_search(self, state: SQPState, search: Search, monitor: Monitor) -> Search:
        """Along the subproblem's solution, unless the point is to be perturbed or given up."""
        box, x, qp, one = (
            self.feasible_set,
            state.point.x,
            state.point.qp,
            jnp.ones_like(search.slope),
        )
        sizes = positive_sizes(monitor.generous_sizes(x))
        perturbation = constants.PERTURBATION_SHARE * sizes * asymmetric_vector(x)
        perturbation = box.clip_step(x, box.free_part(x, jnp.zeros_like(x), perturbation))
        perturbation = where(state.may_return_to_best, state.best.x - x, perturbation)
        direction, slope = select(
            state.is_perturbing, (perturbation, -one), (qp.direction, qp.slope)
        )
        opened = LineSearchDriver(self.line_search).opened(search, direction, slope, one, one)
        step = where(state.is_perturbing & search.ended, one, opened.step)
        return dataclasses.replace(opened, step=step)

    def record_trial(
        self, state: SQPState, search: Search, trial: Any, monitor: Monitor, is_last: Array
    ) -> Search:
        origin, usable = map(self.feasible_set.usable, (state.point, trial))
        step, eps = search.step, self.epsilon
        merit = merit_change(origin, usable, step, search.direction)
        is_finite = jnp.isfinite(jnp.stack(merit)).all()
        if self.is_reversible:
            usable = select(is_finite, usable, zeros(usable))
            merit = merit_change(origin, usable, step, search.direction)
        measured, slope, smooth_slope = (where(is_finite, v, 0) for v in merit)

        # Where the values cannot resolve the change, the trapezoid rule gives it.
        sizes = lax.stop_gradient(positive_sizes(parameter_sizes(monitor, origin, eps)))
        length = step * max_abs(search.direction / sizes)
        size_of_change = jnp.maximum(jnp.abs(measured), -step * search.slope)
        is_unresolved = size_of_change <= self._noise_level(origin, monitor, step, sizes)
        change = where(is_unresolved, step * (search.slope + smooth_slope) / 2, measured)
        # A shortened step must flatten the true slope, which takes it across a kink.
        slope = where(is_unresolved | (step == 1), smooth_slope, slope)

        # A perturbation has no merit function. The line search sees it as the linear function −t,
        # and so only shortens it while it is not finite. A futile step is shown as an increase, so
        # that no line search accepts it.
        is_futile = ~(length > eps) | ~(search.slope < 0)
        is_futile |= monitor.idle_steps > PATIENCE
        change = where(is_futile, jnp.abs(search.slope) + 1, change)
        change = where(is_finite, where(state.is_perturbing, -step, change), jnp.inf)

        proposal = LineSearchDriver(self.line_search).advance(search, change, slope, 1.0)
        is_too_short = is_finite & is_unresolved & (step < constants.SHORTEST_UNRESOLVED_STEP)
        failed = ~state.is_perturbing & (is_futile | is_too_short)
        failed |= proposal.fail | (search.n_trials >= MOST_TRIALS - 1) | is_last
        accepted = search.is_start | (proposal.accept & is_finite)

        before = select(search.is_start, self.feasible_set.usable(state.best), origin)
        suspect = suspect_between(*lax.stop_gradient((before, usable)), sizes, eps)
        suspect = suspect.unless(~is_finite | search.is_to(Purpose.BEGIN))
        is_first, trials = search.n_trials == 0, search.trials
        is_best = is_first | best_point.is_no_worse(trial, trials.best, eps)
        return dataclasses.replace(
            search.after(trial, change, accepted, failed),
            step=jnp.asarray(proposal.step, step.dtype),
            line_search=proposal.state,
            trials=Trials(
                best=select(is_best, trial, trials.best),
                suspect=suspect.otherwise(trials.suspect.unless(is_first)),
            ),
        )

    def _noise_level(
        self, origin: Constrained, monitor: Monitor, step: Array, sizes: Array
    ) -> Array:
        """How much of a change in the merit function over this `step` length may be rounding."""
        scale, eps, qp = merit_scale(origin), self.epsilon, origin.qp
        decrease = where(qp.is_restoring, 0, jnp.abs(monitor.decrease(origin.value)))
        cancellation = eps**0.5 * scale + eps * decrease
        # Each parameter counts by its part in the model, or one near zero would make any step long.
        is_short = step * qp.curvature <= trapezoid_share(eps) * dot(jnp.abs(qp.model_grad), sizes)
        return where(is_short, cancellation, LAST_BITS * eps * scale)

    def update(self, state: SQPState, step: Step, monitor: Monitor) -> tuple[SQPState, Outcome]:
        box: Any = self.feasible_set
        start, trials = step.start, step.trials
        pair = self._damped_pair(
            step, step.is_taken & ~state.is_perturbing, state.model.is_unscaled
        )
        model = self.approximation.update(state.model, pair, self.control)

        last_qp = select(start.is_new_problem, state.point.qp, step.origin.qp)
        point = dataclasses.replace(box.usable(state.point), qp=last_qp)
        monitor = monitor.after_move(step.origin.x, point.x)
        state, request, outcome = next_request(self, state, point, step, monitor)
        model, qp = solve_subproblem(self.approximation, box, model, point, request, self.control)
        point = dataclasses.replace(state.point, qp=qp)

        is_best = step.has_ended & best_point.is_no_worse(trials.best, state.best, self.epsilon)
        is_best |= start.is_new_problem
        best = select(is_best, trials.best, state.best)
        # The solve may return once to each feasible best point, but not from beyond a jump.
        is_feasible = best_point.is_feasible(best, self.epsilon)
        has_returned = outcome.was_perturbation & state.may_return_to_best
        may_return = state.may_return_to_best | (is_best & is_feasible)
        state = dataclasses.replace(
            state,
            point=point,
            model=model,
            best=select((point.x == best.x).all(), point, best),  # This gives it its multipliers.
            may_return_to_best=may_return & ~has_returned & ~start.is_jump,
            suspect=trials.suspect.unless(~step.has_ended).otherwise(state.suspect),
        )
        return state, outcome

    def _damped_pair(self, step: Step, is_valid: Array, is_unscaled: Array) -> SecantPair:
        """The Lagrangian need not curve upwards, so its pair is damped (their Procedure 18.2)."""
        box: Any = self.feasible_set
        origin, trial = map(box.usable, (step.origin, step.trial))
        qp, s, length = origin.qp, step.s, step.length
        y = where(is_valid & (box.lower < box.upper), change_in_gradient(origin, trial), 0)
        sbs, sy = length**2 * qp.curvature, dot(s, y)
        # An unscaled model has no curvature to keep, and a negative one shows a scale just as well.
        least = jnp.maximum(_LEAST_CURVATURE * sbs, where(is_unscaled, -sy, 0))
        kept = where(sy < least, divide(sbs - least, sbs - sy), 1)
        y = kept * y - (1 - kept) * length * qp.model_grad
        return SecantPair(
            s=s,
            y=y,
            sy=dot(s, y),
            step_length=length,
            linear_change=-length * qp.curvature,
            grad=trial.grad,
            old_grad=qp.model_grad,
            is_early=jnp.asarray(False),
            is_valid=is_valid,
            is_taken=is_valid,
        )
