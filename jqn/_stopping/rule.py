"""The stopping rule: the tests that end a descent.

They run at two moments of an iteration. `after_step` applies the user's tolerances and budgets.
`before_search` applies the default rule, which asks whether the next step is still worth a search.
A status that they set is tentative: `verification.py` then checks the point, and may overrule it.

Least squares, SQP and the nonsmooth method each have a subclass for what is special to them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import epsilon, where
from jqn._base.points import Point
from jqn._base.status import Status, first_that_holds
from jqn._base.step import Step
from jqn._feasible.feasible_set import FeasibleSet
from jqn._stopping import constants
from jqn._stopping.limits import Limits, Tests
from jqn._stopping.monitor import Monitor, Progress
from jqn._stopping.optimality import OptimalityConditions
from jqn._xla.control import branch
from jqn._xla.reductions import inner, max_abs, totals

# The tentative status of a long descent that is interrupted, so that the verification can restart
# its model. It asserts nothing about the point, and no user sees it. Saved solves hold this number.
PAUSED = 18


class ProposedStep(NamedTuple):
    """The step that a method wants to try next."""

    direction: Array
    slope: Array  # the directional derivative; its negative is the predicted decrease
    is_new: Array  # In a batch, this is false while the search along it is under way.


class Comparison(NamedTuple):
    """Two points, with the values and gradients of the function that a solution minimises."""

    first: Point
    second: Point
    projected_gradient: Array  # at the first
    terms: Array  # the size of the terms of the first gradient, which may cancel
    constraint_change: Array | None = None  # how far the second point is off the constraints


class Recovery(NamedTuple):
    """An attempt to leave a plateau, by a descent from nearer to the start."""

    is_due: Array
    step: Array  # from the incumbent to where that descent begins
    needs_evidence: bool  # It is made only if the verification has seen `x` run away.


def extrapolation_for(growth: Array) -> Array:
    """The step that takes the fastest growing parameter far out; infinite if none grows fast."""
    return where(growth > constants.LONG_STEP, constants.FAR_SIZES / growth, jnp.inf)


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    """Its functions take the method's `state`, of which this class reads only the points."""

    limits: Limits
    feasible_set: FeasibleSet
    epsilon: float  # the rounding unit of the parameters
    checks_gradient: bool  # The user supplies the gradient, so it may be wrong.

    needs_verification = True  # Its statuses are only tentative.
    allows_kinks = False  # The gradient need not vanish at a solution.
    may_miss_valleys = True  # The rounding of the gradient's large terms may hide a gentle slope.
    mirrors_every_remainder = True  # even that of a descent that has converged in one step
    stops_at_noise = False  # A descent may end where a decrease within the monitor's noise is left.
    allows_constant_objective = False  # A constant `f` still poses a problem, as with constraints.

    @property
    def step_tolerance(self) -> float:
        """Once `f` cannot show a step's decrease, the step must be within this share of `x`."""
        return constants.step_tolerance(self.epsilon)

    def first_status(self) -> Array:
        return first_that_holds([(~self.feasible_set.is_valid(), Status.INVALID_OPTION)])

    def first_history(self, x: Array) -> Any:
        return None

    def first_progress(self, x: Array, value: Array) -> Progress:
        """Before any evaluation. `value` gives the dtype of `f`."""
        zero = jnp.zeros((), x.dtype)
        return Progress(
            status=self.first_status(),
            n_iter=jnp.int32(0),
            n_evals=jnp.int32(0),
            monitor=Monitor.starting(x, jnp.zeros_like(value), zero),
            history=self.first_history(x),
            extrapolation=zero,
        )

    # --- After a step

    def after_step(
        self, state: Any, progress: Progress, step: Step, outcome: Any
    ) -> tuple[Any, Progress]:
        """`outcome` is what the method's `update` reported: here, whether it has stalled."""
        progress = dataclasses.replace(
            progress, monitor=progress.monitor.after_step(state.point, step)
        )
        tests = self.limits.tolerance_tests(
            state.point, self._gradient_size(state.point), step, step.is_taken & step.is_accepted
        )
        return state, self.with_first_status(progress, step, tests, [(outcome, Status.ROUNDING)])

    def with_first_status(
        self, progress: Progress, step: Step, before_budgets: Tests, after_budgets: Tests
    ) -> Progress:
        """With the status of the first test that holds, if a search has just ended."""
        tests = [
            (~step.start.is_finite, Status.NONFINITE_START),
            *before_budgets,
            *self.limits.budget_tests(progress.n_iter, progress.n_evals),
            *after_budgets,
        ]
        return progress.with_status(where(step.has_ended, first_that_holds(tests), progress.status))

    def _gradient_size(self, point: Point) -> Array | None:
        if self.limits.is_default:
            return None
        size = max_abs(self.feasible_set.projected_gradient(point.x, point.grad))
        is_unknown = self.feasible_set.has_unknown_derivative(point)
        return size if is_unknown is None else where(is_unknown, jnp.inf, size)

    # --- Before a search

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        """The progress with any status that ends the descent, and the noise level for the search.

        A change in `f` below the noise level may be rounding.
        """
        point, monitor, proposed = lax.stop_gradient((state.point, progress.monitor, proposed))
        value, prediction, extent = point.value, -proposed.slope, inner(point.x, jnp.sign(point.x))
        rounding = monitor.rounding(value)
        cancellation = jnp.maximum(epsilon(value) ** 0.5 * monitor.level(value), rounding)
        is_exhausted = monitor.is_exhausted(value, prediction)

        def examine(_: tuple) -> tuple:
            found = _StepSize.of(self, point, monitor, proposed, extent)
            tests = [
                (found.largest_gradient == 0, Status.CONVERGED),
                (~(prediction > 0), Status.ROUNDING),
            ]
            if self.limits.is_default and not self.allows_kinks:
                # In the first steps, a badly scaled parameter grows just as slowly as on a tail.
                levels_off = is_exhausted & (progress.n_iter >= constants.PATIENCE)
                longest = self.feasible_set.longest_step(point.x, proposed.direction)
                tests += [
                    (self._is_negligible(monitor, value, prediction, found), Status.CONVERGED),
                    (levels_off & (found.extrapolation < longest), Status.LEVELLED_OFF),
                ]
            # Over a short step the gradients measure the change in `f` better than its values do.
            is_short = prediction <= constants.trapezoid_share(self.epsilon) * found.scope
            noise = jnp.fmin(monitor.noise, monitor.most_noise(value))  # It fades as `f` falls.
            noise_level = where(is_short, cancellation, rounding)
            return first_that_holds(tests), noise_level, found.extrapolation, noise

        # Most iterations are far from the end, and skip that pass over the vectors.
        is_near_end = is_exhausted | ~(prediction > cancellation)
        usual = jnp.int32(Status.RUNNING.value), rounding, jnp.zeros_like(rounding), monitor.noise
        status, noise_level, extrapolation, noise = lax.stop_gradient(
            branch(is_near_end, examine, usual)
        )

        earned = lax.div(progress.n_iter, jnp.int32(constants.ITERATIONS_PER_PATIENCE))
        has_stalled = (monitor.idle_steps > constants.PATIENCE + earned) | (prediction == jnp.inf)
        tests = [
            (monitor.has_run_away(extent, value), Status.UNBOUNDED),
            (progress.done, progress.status),
            (status != Status.RUNNING.value, status),
            (has_stalled, Status.ROUNDING),
        ]
        if restart_period is not None:
            is_due = lax.rem(progress.n_iter + 1, jnp.int32(restart_period)) == 0
            has_stepped = monitor.least_prediction < jnp.inf
            tests += [(is_due & ~is_near_end & has_stepped, PAUSED)]
        noise = where(proposed.is_new, noise, monitor.noise)
        progress = dataclasses.replace(
            progress,
            status=first_that_holds(tests),
            monitor=dataclasses.replace(progress.monitor, noise=noise),
            extrapolation=extrapolation,
        )
        return progress, noise_level

    def _is_negligible(
        self, monitor: Monitor, value: Array, prediction: Array, found: "_StepSize"
    ) -> Array:
        """The default test of convergence."""
        is_invisible = prediction <= monitor.rounding(value)
        is_short = prediction <= self.step_tolerance * found.scope
        # Where `f` tends to zero, its values show every decrease. Then it must have fallen by the
        # square of the tolerance, and each parameter must have settled.
        vanished = constants.step_tolerance(self.epsilon) ** 2 * monitor.decrease(value)
        return (is_invisible & is_short) | ((prediction <= vanished) & found.has_settled)

    # --- For the verification

    def compare(self, monitor: Monitor, first: Any, second: Any, lengths: Array) -> Comparison:
        """The incumbent and another point, which a perturbation of these `lengths` has led to."""
        first, second = map(self.feasible_set.usable, (first, second))
        gradient = self.feasible_set.projected_gradient(first.x, first.grad)
        return Comparison(first, second, gradient, jnp.abs(first.grad))

    def zero_residual_floor(self, monitor: Monitor, value: Array, weight_of_sizes: Array) -> Array:
        """The value below which `f` counts as zero, given the `Secant`'s `weight_of_sizes`."""
        return constants.zero_residual_share(self.epsilon) ** 2 * weight_of_sizes

    def failure_status(self, state: Any) -> Array | Status:
        """The status at a point that is no smooth minimiser, and that no search can leave."""
        return Status.SEARCH_FAILED

    def known_lengths(self, state: Any, point: Any, monitor: Monitor) -> Array | None:
        """Those of a first perturbation, if the method knows how much each parameter weighs."""
        return None

    def of_essential(self, state: Any, v: Array) -> Array:
        """`v`, with zeros for any parameters that may run away in a successful solve."""
        return v

    def recovery(self, progress: Progress, point: Any, restarts: Array) -> Recovery:
        """The attempt that follows so many `restarts`. Here, all parameters go back, once."""
        return Recovery(restarts < 2, progress.monitor.earlier_x - point.x, needs_evidence=True)

    # --- For the result

    def returns_best(self, state: Any, progress: Progress) -> Array:
        """Whether the result is the best point seen, where one is kept, in place of the last."""
        return ~progress.success

    def optimality_conditions(self, state: Any, progress: Progress) -> OptimalityConditions:
        """The equations that hold at a solution, for its implicit derivative."""
        point, monitor = lax.stop_gradient((state.point, progress.monitor))
        return OptimalityConditions(state.point.x, point.grad, monitor.generous_sizes(point.x))


class _StepSize(NamedTuple):
    """A proposed step, measured against the parameters."""

    scope: Array  # the decrease in `f` if each parameter moved by its own size at its present slope
    largest_gradient: Array
    has_settled: Array  # No parameter would move by more than the tolerance.
    extrapolation: Array

    @staticmethod
    def of(
        rule: StoppingRule, point: Point, monitor: Monitor, proposed: ProposedStep, extent: Array
    ) -> "_StepSize":
        x, eps, direction = point.x, rule.epsilon, proposed.direction
        # A parameter below the rounding of its past values may be zero, or only small. While the
        # steps converge fast, it costs little to find out.
        is_slow = -proposed.slope >= eps**0.5 * monitor.least_prediction
        # Gradients from differences are coarser than the dtype, and then `eps` is the larger.
        share = max(constants.step_tolerance(epsilon(x)), eps)
        allowed = share * jnp.abs(x) + where(is_slow, eps * monitor.earlier_sizes, 0)
        slopes = jnp.abs(rule.feasible_set.projected_gradient(x, point.grad))
        excess = jnp.maximum(jnp.abs(direction) - allowed, 0)
        scope, largest_gradient, largest_excess, growth = totals(
            [slopes * monitor.strict_sizes(x, eps)],
            [slopes, excess, monitor.growth(x, direction, extent, eps)],
        )
        return _StepSize(scope, largest_gradient, largest_excess == 0, extrapolation_for(growth))
