"""The user's tolerances and budgets."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import norm
from jqn._base.status import Status
from jqn._base.tree import pytree, static
from jqn._verdict.protocol import ACCEPTED, Ending
from jqn._verdict.thresholds import Precision


@pytree
class Tolerances:
    """One that is `None` is off."""

    gtol: Any = None
    xtol: Any = None
    xrtol: Any = None
    ftol: Any = None
    max_iter: Any = None
    max_evals: Any = None
    precision: Precision = static(default=None)  # of the parameters
    checks_gradient: bool = static(default=False)  # the user supplies it

    least_level = 1.0  # `ftol` is relative to `f`, or to this if it is larger

    @property
    def is_default(self) -> bool:
        return all(v is None for v in (self.gtol, self.xtol, self.xrtol, self.ftol))

    def out_of_evaluations(self, n_evals: Array) -> Array:
        return jnp.asarray(False) if self.max_evals is None else n_evals >= self.max_evals

    def tolerance_tests(self, end: Ending, gradient: Array) -> list[tuple[Array, Status]]:
        point, pair, dtype = end.point, end.pair, gradient.dtype
        gtol = jnp.asarray(0 if self.gtol is None else self.gtol, dtype)
        tests = [] if self.is_default else [(gradient <= gtol, Status.CONVERGED_GTOL)]
        stepped = pair.taken & pair.follows_model & (end.outcome == ACCEPTED)
        if self.xtol is not None:
            relative = jnp.max(jnp.abs(pair.s) / jnp.maximum(jnp.abs(point.x), 1))
            tests += [
                (stepped & (relative <= jnp.asarray(self.xtol, dtype)), Status.CONVERGED_XTOL)
            ]
        if self.xrtol is not None:
            xrtol = jnp.asarray(self.xrtol, dtype)
            short = norm(pair.s) <= xrtol * (xrtol + norm(point.x))
            tests += [(stepped & short, Status.CONVERGED_XTOL)]
        if self.ftol is not None:
            level = jnp.maximum(jnp.abs(point.value), self.least_level).astype(dtype)
            relative = jnp.abs(pair.change) / level
            tests += [
                (stepped & (relative <= jnp.asarray(self.ftol, dtype)), Status.CONVERGED_FTOL)
            ]
        return tests

    def budget_tests(self, end: Ending) -> list[tuple[Array, Status]]:
        tests = [] if self.max_iter is None else [(end.n_iter >= self.max_iter, Status.MAX_ITER)]
        return [*tests, (self.out_of_evaluations(end.n_evals), Status.MAX_EVALS)]
