"""The user's tolerances and budgets."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.status import Status
from jqn._base.step import Step
from jqn._base.tree import pytree, static
from jqn._xla.reductions import norm

Tests = list[tuple[Array, Any]]  # Each pairs a condition with the status that it gives.

# The most that one iteration may take. It covers a trust region that shrinks through the whole
# range of float64, at two trials a halving, and then the longest test of its point.
EVALUATIONS_PER_STEP = 8_000


@pytree
class Limits:
    """A tolerance or a budget that is `None` is off."""

    gtol: Any = None
    xtol: Any = None
    xrtol: Any = None
    ftol: Any = None
    ctol: Any = None
    max_iter: Any = None
    max_evals: Any = None
    least_level: float = static(default=1.0)  # `ftol` is relative to `f`, or to this if larger

    @property
    def is_default(self) -> bool:
        return all(v is None for v in (self.gtol, self.xtol, self.xrtol, self.ftol))

    def for_one_step(self, n_evals: Array) -> "Limits":
        """The limits of a step that begins after `n_evals` evaluations."""
        most = jnp.iinfo(jnp.int32).max if self.max_evals is None else self.max_evals
        allowed = jnp.minimum(most - n_evals, EVALUATIONS_PER_STEP)
        return dataclasses.replace(self, max_evals=n_evals + allowed)

    def out_of_evaluations(self, n_evals: Array) -> Array:
        return jnp.asarray(False) if self.max_evals is None else n_evals >= self.max_evals

    def out_of_iterations(self, n_iter: Array) -> Array:
        return jnp.asarray(False) if self.max_iter is None else n_iter >= self.max_iter

    def tolerance_tests(
        self, point: Point, gradient_size: Any, step: Step, stepped: Array
    ) -> Tests:
        """`gradient_size` is its largest entry. The tests of the step apply only if `stepped`."""
        if self.is_default:
            return []
        s = step.s
        gtol, xtol, xrtol, ftol = (
            jnp.asarray(0 if v is None else v, s.dtype)
            for v in (self.gtol, self.xtol, self.xrtol, self.ftol)
        )
        tests = [(gradient_size <= gtol, Status.CONVERGED_GTOL)]
        if self.xtol is not None:
            short = jnp.all(jnp.abs(s) <= xtol * jnp.maximum(jnp.abs(point.x), 1))
            tests += [(stepped & short, Status.CONVERGED_XTOL)]
        if self.xrtol is not None:
            short = norm(s) <= xrtol * (xrtol + norm(point.x))
            tests += [(stepped & short, Status.CONVERGED_XTOL)]
        if self.ftol is not None:
            level = jnp.maximum(jnp.abs(point.value), self.least_level).astype(s.dtype)
            tests += [(stepped & (jnp.abs(step.change) <= ftol * level), Status.CONVERGED_FTOL)]
        return tests

    def budget_tests(self, n_iter: Array, n_evals: Array) -> Tests:
        return [
            (self.out_of_iterations(n_iter), Status.MAX_ITER),
            (self.out_of_evaluations(n_evals), Status.MAX_EVALS),
        ]
