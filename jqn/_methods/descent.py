"""What line-search and trust-region methods share, where `f` itself is the merit function.

That is how they measure a trial, how they form a secant pair, and how they scale their first model.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, root, where
from jqn._base.points import Point
from jqn._base.step import Start, Step
from jqn._base.tree import pytree, select, static, zeros
from jqn._methods.line_search import is_monotone
from jqn._methods.method import Method
from jqn._methods.search import Search
from jqn._methods.secant_pair import SecantPair
from jqn._stopping.constants import SCATTER
from jqn._stopping.monitor import Monitor
from jqn._xla.reductions import inner, norm, totals
from jqn.linesearch._fixed import Fixed

# A first trial shorter than this share of the start would show little but rounding.
_LEAST_FIRST_STEP = 1e-2


def first_step_length(size: Array) -> Array:
    """It is 1, unless that is out of proportion to the `size` of the start."""
    return where(size > 0, jnp.clip(1, _LEAST_FIRST_STEP * size, size), 1)


class Trial(NamedTuple):
    """One trial, as scalars. They are zero unless it `is_finite`."""

    slope: Array
    measured_change: Array  # of `f`, from its values
    implied_change: Array  # the same from the slopes at both ends, by the trapezoid rule
    is_finite: Array


@pytree
class DescentMethod(Method):
    """Its model has a flag, `is_unscaled`, that is true until a step shows the scale of `f`."""

    # The initial matrix is `I` whatever the units, as in the textbooks.
    starts_at_identity: bool = static(default=False, kw_only=True)
    may_go_uphill: bool = static(default=False, kw_only=True)

    def with_line_search(self, line_search: Any) -> Self:
        # A fixed step is meant in the problem's own units.
        starts_at_identity = self.starts_at_identity or isinstance(line_search, Fixed)
        return dataclasses.replace(
            self, starts_at_identity=starts_at_identity, may_go_uphill=not is_monotone(line_search)
        )

    def first_best(self, point: Point) -> Point | None:
        return point if self.may_go_uphill else None

    def with_best(self, state: Any, step: Step) -> Any:
        """`state`, whose best point takes account of the new iterate."""
        if state.best is None:
            return state
        is_best = step.start.is_new_problem | (state.point.value <= state.best.value)
        return dataclasses.replace(state, best=select(is_best, state.point, state.best))

    def usable(self, point: Point) -> Point:
        point = self.feasible_set.usable(point)
        if self.is_reversible:  # A gradient that has ended the descent may be NaN.
            return dataclasses.replace(point, grad=where(jnp.isfinite(point.grad), point.grad, 0))
        return point

    # --- Starting a descent

    def start(self, state: Any, start: Start) -> Any:
        point = self.feasible_set.usable(state.point)
        if self.is_reversible:
            point = select(start.is_finite, point, zeros(point))
        gradient = self.feasible_set.projected_gradient(point.x, point.grad)
        x = self.feasible_set.movable(point.x)
        sizes = [jnp.abs(v) for v in (x, gradient, start.distances * gradient)]
        extent, steepest, largest_decrease = totals([], sizes)

        # The diagonal of `H` is chosen so that `−Hg` has the length of a first step, or after a
        # jump, so that no parameter moves by more than its distance.
        length = first_step_length(norm(x, extent))
        is_new, is_jump = start.is_finite & start.is_new_problem, start.is_finite & start.is_jump
        diagonal_root = where(
            start.is_new_problem,
            root(divide(length, norm(gradient, steepest), 1.0)),
            start.distances * divide(1.0, root(largest_decrease), 1.0),
        )
        restarts = is_jump & start.is_restart
        if not self.starts_at_identity:
            restarts |= is_new & state.model.is_unscaled
        state = select(restarts, self.restarted(state, diagonal_root, is_new), state)
        jump = where(start.is_jump & ~start.is_restart, start.distances, 0)
        return select(is_new | is_jump, self.refreshed(state, point, jump), state)

    def restarted(self, state: Any, diagonal_root: Array, is_unscaled: Array) -> Any:
        """With `diag(diagonal_root)²` as the inverse Hessian.

        If it `is_unscaled`, its scale is only a guess, and the first secant pair replaces that.
        """
        raise NotImplementedError

    def refreshed(self, state: Any, point: Point, jump: Array) -> Any:
        """With all that depends on the `point` brought up to date, after a `jump` to it."""
        return state

    # --- Measuring a trial

    def measure(self, origin: Point, search: Search, point: Point) -> tuple[Point, Trial]:
        """`point` with any penalty added to its value, and the scalars of that trial."""
        feasible_set = self.feasible_set
        point = dataclasses.replace(point, value=feasible_set.penalised(point.value, point.x))

        def scalars(usable: Point) -> tuple[Array, Array]:
            change = (usable.value - origin.value).astype(search.step.dtype)
            # The slope is finite only if the whole gradient is, even along a direction of zeros.
            return change, feasible_set.slope(usable.x, usable.grad, search.direction)

        change, slope = scalars(usable := feasible_set.usable(point))
        is_finite = jnp.isfinite(change) & jnp.isfinite(slope)
        if self.is_reversible:
            change, slope = scalars(select(is_finite, usable, zeros(usable)))
        slope, change = where(is_finite, slope, 0), where(is_finite, change, 0)
        return point, Trial(slope, change, search.step * (search.slope + slope) / 2, is_finite)

    def change(self, origin: Point, search: Search, trial: Trial, monitor: Monitor) -> Array:
        """The change in `f`. It is taken from the slopes if that in the values is rounding.

        With the trapezoid rule in place of the values, Armijo's condition is Hager and Zhang's
        approximate Wolfe condition. So every search goes on working near a minimiser.
        """
        measured, implied = trial.measured_change, trial.implied_change
        noise = jnp.maximum(search.noise_level, search.noise)
        is_rounding = (jnp.maximum(jnp.abs(measured), jnp.abs(implied)) <= noise) | (measured == 0)
        # The slopes may not lead the solve above the point where its descent began.
        is_rounding &= measured <= monitor.decrease(origin.value) + monitor.rounding(origin.value)
        return where(trial.is_finite, where(is_rounding, implied, measured), jnp.inf)

    def noise(
        self, origin: Point, search: Search, trial: Trial, change: Array, monitor: Monitor
    ) -> Array:
        """If both slopes say that `f` falls and its values do not, the difference is noise."""
        error, most = trial.measured_change - trial.implied_change, monitor.most_noise(origin.value)
        error = jnp.abs(error)
        is_linear = trial.is_finite & (jnp.abs(trial.slope - search.slope) <= -search.slope / 2)
        # A wrong gradient makes a difference too, but only one of the size of the implied change.
        is_noise = (change >= 0) & (error <= most) & (error > -SCATTER * trial.implied_change)
        found = where(is_linear & is_noise, jnp.minimum(SCATTER * error, most), 0)
        return jnp.maximum(search.noise, found)

    def lengths_of(self, direction: Array, x: Array, monitor: Monitor) -> list[Array]:
        """The largest entry of `direction`, and the largest in last bits of its parameter."""
        size, eps = jnp.abs(direction), self.epsilon
        last_bit = eps * (jnp.abs(x) + eps * monitor.earlier_sizes)
        return totals([], [size, where(size > 0, size / last_bit, 0)])

    def secant_pair(self, step: Step, is_valid: Array) -> SecantPair:
        origin, trial = map(self.feasible_set.usable, (step.origin, step.trial))
        y = where(jnp.isfinite(step.change), trial.grad - origin.grad, 0)
        y = self.feasible_set.secant_change(origin.x, step.s, y)
        return SecantPair(
            s=step.s,
            y=y,
            sy=inner(step.s, y),
            step_length=step.length,
            linear_change=step.length * step.slope,
            grad=self.usable(step.trial).grad if self.is_reversible else trial.grad,
            old_grad=origin.grad,
            is_early=step.n_iter < step.s.size,
            is_valid=is_valid,
            is_taken=step.is_taken,
        )
