"""What the stopping rule of least squares adds to the usual one.

The Jacobian shows the effect of each parameter on each residual. So this rule can tell when large
residuals hide small ones, and when a parameter has lost its effect.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, diagonal_of, length, where
from jqn._base.status import Status
from jqn._methods.least_squares.subproblem import Linear
from jqn._stopping import constants
from jqn._stopping.monitor import Monitor, Progress
from jqn._stopping.rule import ProposedStep, Recovery, StoppingRule
from jqn._xla.control import branch
from jqn._xla.reductions import column_norms

# One parameter may switch others off, as an amplitude does. So when any is insensitive, all the
# others go this share of their way back to the start.
_PARTIAL_RETURN = 1e-2
# The last attempts multiply or divide each insensitive parameter's start by up to e to this power.
_FURTHER = 1.5
# An insensitive parameter is tried at its starting value, and at four points around that.
_MOST_RECOVERIES = 5


def last_step_share(eps: float) -> float:
    """The last steps converge only linearly, and stay far within any error bar."""
    return eps**0.55


class LeastSquaresRule(StoppingRule):
    """Its history is the start of the solve."""

    may_miss_valleys = False  # The factor of the Jacobian keeps the weak directions apart.

    @property
    def step_tolerance(self) -> float:
        return last_step_share(self.epsilon)

    def first_history(self, x: Array) -> Array:
        return lax.stop_gradient(x)

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        progress, noise_level = super().before_search(state, progress, proposed, restart_period)
        status, seen = progress.status, lax.stop_gradient((state.point, progress.monitor))
        succeeds = (status == Status.CONVERGED.value) | (status == Status.ROUNDING.value)
        is_hidden = branch(succeeds, lambda _: self._hides_small_residuals(*seen), succeeds)
        return progress.with_status(where(is_hidden, Status.IMPRECISE.value, status)), noise_level

    def _hides_small_residuals(self, point: Any, monitor: Monitor) -> Array:
        """Whether `f` is down to the rounding of its large terms, yet others want a long step."""
        eps, columns = self.epsilon, column_norms(point.factor)
        step = Linear(point.factor[:-1], point.projected[:-1]).minimiser()
        step, terms = jnp.abs(self.feasible_set.clip_step(point.x, step)), length(columns * point.x)
        is_long = step > constants.local_share(eps) * monitor.generous_sizes(point.x)
        is_long &= columns * step > eps**0.5 * terms
        rounding = constants.LAST_BITS * constants.step_tolerance(eps) * terms
        return is_long.any() & (length(point.projected) < rounding)

    def recovery(self, progress: Progress, point: Any, restarts: Array) -> Recovery:
        """The attempts lead to the start, to about twice and half of it in a mixed order and in the
        opposite, and then with all insensitive parameters up and all down."""
        start, attempt = progress.history, jnp.maximum(restarts - 1, 0)
        back = start - point.x
        least = self.epsilon ** (1 / 3) * length(point.projected)
        reach = jnp.maximum(jnp.abs(back), jnp.abs(point.x))
        # Over its own size, or its way from the start, a redundant parameter adds nothing to the
        # effect of those before it, and an idle one has no effect at all.
        is_redundant, is_idle = (
            (effects * reach < least) & (back != 0)
            for effects in (diagonal_of(point.factor[:-1]), column_norms(point.factor))
        )
        # A single parameter that repeats another, as where two decays merge, gets one attempt.
        is_single = (attempt > 0) & (is_redundant.sum(dtype=jnp.int32) == 1)
        is_insensitive = where(is_single, is_idle, is_redundant)
        mixed = asymmetric_vector(start)
        exponents = where(attempt < 3, mixed, _FURTHER * jnp.abs(mixed))
        exponents = where(lax.rem(attempt, jnp.int32(2)) == 1, exponents, -exponents)
        offset = where(attempt > 0, start * jnp.expm1(exponents), 0)
        is_due = is_insensitive.any() & (attempt < _MOST_RECOVERIES)
        step = where(is_insensitive, back + offset, _PARTIAL_RETURN * back)
        return Recovery(is_due, step, needs_evidence=False)
