"""The user's tolerances and budgets, and the thresholds that follow from the dtype."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._status import Status
from jqn._tree import pytree, static


@pytree
class Rule:
    """A tolerance or budget that is `None` is off."""

    gtol: Any
    xtol: Any
    ftol: Any
    max_iter: Any
    max_evals: Any
    epsilon: float = static()  # of the parameters

    @property
    def is_default(self) -> bool:
        return self.gtol is None and self.xtol is None and self.ftol is None

    @property
    def step_tolerance(self) -> float:
        """The relative step below which the default rule suspects convergence."""
        return min(self.epsilon**0.75, 1e-6)

    @property
    def probe_length(self) -> float:
        """The relative step at which an audit measures the slope: far above rounding, yet local."""
        return self.epsilon**0.25

    def out_of_evaluations(self, n_evals: Array) -> Array:
        return jnp.asarray(False) if self.max_evals is None else n_evals >= self.max_evals

    def gradient_test(self, size: Array) -> tuple[Array, Status]:
        gtol = jnp.asarray(0 if self.gtol is None else self.gtol, size.dtype)
        return size <= gtol, Status.CONVERGED_GTOL

    def step_tests(
        self, stepped: Array, x: Array, s: Array, value: Array, change: Array
    ) -> list[tuple[Array, Status]]:
        tests = []
        if self.xtol is not None:
            relative = jnp.max(jnp.abs(s) / jnp.maximum(jnp.abs(x), 1))
            small = relative <= jnp.asarray(self.xtol, x.dtype)
            tests.append((stepped & small, Status.CONVERGED_XTOL))
        if self.ftol is not None:
            relative = jnp.abs(change) / jnp.maximum(jnp.abs(value), 1).astype(x.dtype)
            small = relative <= jnp.asarray(self.ftol, x.dtype)
            tests.append((stepped & small, Status.CONVERGED_FTOL))
        return tests

    def budget_tests(self, n_iter: Array, n_evals: Array) -> list[tuple[Array, Status]]:
        tests = [] if self.max_iter is None else [(n_iter >= self.max_iter, Status.MAX_ITER)]
        return [*tests, (self.out_of_evaluations(n_evals), Status.MAX_EVALS)]


def first_that_holds(tests: Sequence[tuple[Array, Status | Array]]) -> Array:
    status = jnp.int32(Status.RUNNING.value)
    for holds, outcome in reversed(tests):
        status = jnp.where(holds, outcome.value if isinstance(outcome, Status) else outcome, status)
    return status
