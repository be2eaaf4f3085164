"""The stopping rule for equations. A root needs no verification: its residual shows it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.status import Status
from jqn._base.step import Step
from jqn._base.tree import pytree, select
from jqn._feasible.box import Box
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.equations.iteration import Outcome
from jqn._stopping.monitor import Progress
from jqn._stopping.optimality import OptimalityConditions
from jqn._stopping.rule import ProposedStep, StoppingRule
from jqn._xla.reductions import max_abs

# If the unknowns have grown by this factor since the residual last halved, it is small only beside
# their own rounding, as where two equations contradict each other.
_DRIFT = 100.0


@pytree
class RootConditions(OptimalityConditions):
    is_minimum = is_gradient = False

    def problem(self, objective: Any, feasible_set: Any) -> tuple[Any, Any]:
        """A root on a bound is still a root, and moves as the equations say."""
        return objective, FeasibleSet() if isinstance(feasible_set, Box) else feasible_set


class RootRule(StoppingRule):
    needs_verification = False

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        return progress, jnp.zeros_like(proposed.slope)

    def after_step(
        self, state: Any, progress: Progress, step: Step, outcome: Outcome
    ) -> tuple[Any, Progress]:
        x, residual = state.point.x, self.feasible_set.usable(state.point).grad
        given = (self.limits.gtol, Status.CONVERGED_GTOL), (self.limits.ftol, Status.CONVERGED_FTOL)
        is_met, is_nearly_met, is_settled, is_stalled, has_vanished = outcome
        has_ended = is_stalled | (is_met & is_settled)
        monitor, value = progress.monitor, state.point.value
        has_halved = value <= monitor.reference_value / 2
        reference = lax.stop_gradient((x, value))
        earlier_x, reference_value = select(
            has_halved, reference, (monitor.earlier_x, monitor.reference_value)
        )
        monitor = dataclasses.replace(monitor, earlier_x=earlier_x, reference_value=reference_value)
        has_drifted = max_abs(x) > _DRIFT * max_abs(earlier_x)
        tests = [
            *((max_abs(residual) <= jnp.asarray(v, x.dtype), s) for v, s in given if v is not None),
            (has_ended & has_vanished & (progress.n_iter == 0), Status.IMPRECISE),
            (has_ended & (has_vanished | has_drifted), Status.NO_ROOT),
            (is_met & is_settled, Status.CONVERGED),
            (is_stalled & (is_met | (is_nearly_met & is_settled)), Status.ROUNDING),
            (is_stalled & is_nearly_met, Status.IMPRECISE),
            (is_stalled | (max_abs(x) >= monitor.runaway_size), Status.NO_ROOT),
        ]
        progress = dataclasses.replace(progress, monitor=monitor)
        return state, self.with_first_status(progress, step, tests, [])

    def optimality_conditions(self, state: Any, progress: Progress) -> RootConditions:
        point = lax.stop_gradient(state.point)
        return RootConditions(state.point.x, point.grad, jnp.abs(point.x))
