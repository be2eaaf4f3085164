"""What the stopping rule of a large fit adds to the usual one.

Among thousands of parameters a few may converge slowly or not at all, as a point that is best seen
at infinity does. They must not hold up the rest for a gain that no data could show.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, root, where
from jqn._base.status import Status, first_that_holds
from jqn._methods.least_squares.stopping import last_step_share
from jqn._stopping.constants import LONG_STEP, SCATTER, TAIL_DECREASE, visible_share
from jqn._stopping.monitor import Monitor, Progress, positive_sizes
from jqn._stopping.rule import ProposedStep, StoppingRule
from jqn._xla.reductions import max_abs, norm

# A descent that converges at a good rate has reached the rounding of `f` after so many steps.
_LONG_DESCENT = 25
# A slow one ends once a step would gain less than this share of `f`. With a million residuals, that
# is the gain of a thirtieth of a standard error in one parameter.
_INSIGNIFICANT = 1e-9
_LIGHT_DAMPING = 1e-3  # With more, a small gain may only be that of a short step.
# A parameter is running away if it has grown by this factor, and still grows by that share a step.
_RUNAWAY_GROWTH, _RUNAWAY_STEP = 1e3, 0.1
# If one parameter's move alone would change the residuals by so many times their first norm, others
# cancel it, as where a decay turns into a line. The effect of a receding point stays bounded.
_CANCELLED_EFFECT = 300.0


class LargeFitRule(StoppingRule):
    stops_at_noise = True
    # A Gauss-Newton step is long where the Jacobian nearly vanishes, as it does at a degenerate
    # saddle. So what one converging step leaves lies along a direction that is weak or open.
    mirrors_every_remainder = False

    @property
    def step_tolerance(self) -> float:
        return last_step_share(self.epsilon)

    def known_lengths(self, state: Any, point: Any, monitor: Monitor) -> Array:
        """Each changes the residuals alike: far above their rounding, and so little that one step
        leads back. Every trial to find such lengths would cost a factorisation."""
        scales, sizes, share = state.model.scales, jnp.abs(point.x), visible_share(self.epsilon)
        change = jnp.maximum(
            root(share * monitor.level(point.value)), share * max_abs(scales * sizes)
        )
        return jnp.minimum(
            divide(change, scales), jnp.maximum(sizes, positive_sizes(monitor.earlier_sizes))
        )

    def of_essential(self, state: Any, v: Array) -> Array:
        """The data may leave a parameter of one small block open, and the fit still stands."""
        return where(state.model.is_shared, v, 0)

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        progress, noise_level = super().before_search(state, progress, proposed, restart_period)
        if self.limits.is_default:
            progress = self._at_the_end_of_a_tail(state, progress, proposed)
        return self._with_rounding_of_residuals(state, progress), noise_level

    def _with_rounding_of_residuals(self, state: Any, progress: Progress) -> Progress:
        """Residuals are small differences of large terms. The verification would take their
        rounding for a lower point, and begin again from there."""
        monitor, x = progress.monitor, state.point.x
        terms, misfit = norm(state.model.scales * x), root(2 * monitor.level(state.point.value))
        noise = jnp.fmin(
            SCATTER * self.epsilon * terms * misfit / x.size**0.5,
            monitor.most_noise(state.point.value),
        )
        noise = jnp.maximum(monitor.noise, where(progress.done, noise, 0))
        return dataclasses.replace(progress, monitor=dataclasses.replace(monitor, noise=noise))

    def _at_the_end_of_a_tail(
        self, state: Any, progress: Progress, proposed: ProposedStep
    ) -> Progress:
        """From then on, the rest of the tail counts as noise, in the verification too."""
        monitor, x, is_shared = progress.monitor, state.point.x, state.model.is_shared
        least, growth = (
            _INSIGNIFICANT * monitor.level(state.point.value),
            divide(proposed.direction, x),
        )
        has_grown = jnp.abs(x) > _RUNAWAY_GROWTH * positive_sizes(monitor.earlier_sizes)
        runs_away = has_grown & (growth > _RUNAWAY_STEP)
        is_slow = (progress.n_iter >= _LONG_DESCENT) | (monitor.noise > least) | runs_away.any()
        is_slow &= ~progress.done & (state.model.damping <= _LIGHT_DAMPING)
        levels_off = progress.status == Status.LEVELLED_OFF.value
        is_slow |= levels_off & ~(is_shared & (growth > LONG_STEP)).any()

        ends = is_slow & (-proposed.slope <= least)
        effect = max_abs(state.model.scales * (x - monitor.earlier_x))
        cancels = effect > _CANCELLED_EFFECT * root(2 * monitor.level(monitor.first_value))
        is_asymptote = cancels | (is_shared & runs_away).any()
        status = first_that_holds([(is_asymptote, Status.LEVELLED_OFF)], Status.CONVERGED)
        noise = jnp.maximum(monitor.noise, where(ends, TAIL_DECREASE * least, 0))
        return dataclasses.replace(
            progress,
            status=where(ends, status, progress.status),
            monitor=dataclasses.replace(monitor, noise=noise),
            # With none, `LEVELLED_OFF` is final. The solve could otherwise resume here for ever.
            extrapolation=where(ends, 0, progress.extrapolation),
        )
