"""What the stopping rule of a large fit adds to the usual one.

Among thousands of parameters a few may converge slowly or not at all, as a point that is best seen
at infinity does. They must not hold up the rest for a gain that no data could show.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import root, where
from jqn._base.status import Status, first_that_holds
from jqn._methods.least_squares.stopping import last_step_share
from jqn._stopping.constants import TAIL_DECREASE
from jqn._stopping.monitor import Monitor, Progress, positive_sizes
from jqn._stopping.rule import ProposedStep, StoppingRule

# A descent that converges at a good rate has reached the rounding of `f` after so many steps.
_LONG_DESCENT = 25
# A longer one ends once a step would gain less than this share of `f`. With a million residuals,
# that is the gain of a thirtieth of a standard error in one parameter.
_INSIGNIFICANT = 1e-9
# A shared parameter that has grown by this factor may be among those that have run away.
_RUNAWAY_GROWTH = 1e3


class LargeFitRule(StoppingRule):
    @property
    def step_tolerance(self) -> float:
        return last_step_share(self.epsilon)

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        progress, noise_level = super().before_search(state, progress, proposed, restart_period)
        if not self.limits.is_default:
            return progress, noise_level
        monitor, least = (
            progress.monitor,
            _INSIGNIFICANT * progress.monitor.level(state.point.value),
        )
        # From then on, the rest of such a tail counts as noise, in the verification too.
        is_slow = (progress.n_iter >= _LONG_DESCENT) | (monitor.noise > least)
        ends = ~progress.done & is_slow & (-proposed.slope <= least)
        noise = jnp.maximum(monitor.noise, where(ends, TAIL_DECREASE * least, 0))
        progress = dataclasses.replace(progress, monitor=dataclasses.replace(monitor, noise=noise))
        return progress.with_status(
            where(ends, Status.CONVERGED.value, progress.status)
        ), noise_level

    def tail_status(self, state: Any, point: Any, monitor: Monitor) -> Array | Status:
        """If only parameters of independent blocks have run away, the data leave those open, and
        the fit stands."""
        model, x, misfit = state.model, point.x, root(2 * monitor.level(point.value))
        first = positive_sizes(monitor.earlier_sizes)
        travel, effect = jnp.abs(x - monitor.earlier_x), model.scales * (first + jnp.abs(x))
        has_grown = (travel > _RUNAWAY_GROWTH * first) & (effect > _RUNAWAY_GROWTH**0.5 * misfit)
        is_idle = (travel > first) & (effect <= _RUNAWAY_GROWTH**-1 * misfit)
        stands = ~model.is_shared.all() & ~(model.is_shared & (has_grown | is_idle)).any()
        return first_that_holds([(stands, Status.CONVERGED)], Status.LEVELLED_OFF)
