"""What line searches and trust regions share: judging a trial, and moving to it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, root, where
from jqn._base.points import Point
from jqn._base.status import Status, first_that_holds
from jqn._base.tree import pytree, select, zeros
from jqn._methods.method import Method
from jqn._methods.quasi_newton.model import SecantPair
from jqn._methods.search import JUMP, NEW, RESTART, Search
from jqn._stopping.monitor import Watch
from jqn._storage.state import State
from jqn._xla.reductions import inner, max_abs, norm, totals

# A first trial shorter than this share of the start would teach little but rounding.
_LEAST_FIRST_STEP = 1e-2
# Differences of rounded values scatter by a few times the rounding itself.
_SCATTER = 4.0


def first_length(size: Array) -> Array:
    """That of the first trial: 1, unless that is out of proportion to the `size` of the start."""
    return where(size > 0, jnp.clip(1, _LEAST_FIRST_STEP * size, size), 1)


class Trial(NamedTuple):
    """One trial, as scalars. They are zero unless it is `finite`."""

    slope: Array
    measured: Array  # the change in f, from its values
    implied: Array  # the same from the two slopes, by the trapezoid rule
    finite: Array


@pytree
class Descent(Method):
    def usable(self, state: State) -> Point:
        point = self.region.usable(state.point)
        if self.reversible:  # A gradient that has ended the descent may be NaN.
            return dataclasses.replace(point, grad=where(jnp.isfinite(point.grad), point.grad, 0))
        return point

    def measure(self, state: State, search: Search, point: Point) -> tuple[Point, Trial]:
        point = dataclasses.replace(point, value=self.region.penalised(point.value, point.x))

        def scalars(usable: Point) -> tuple[Array, Array]:
            change = (usable.value - state.point.value).astype(search.step.dtype)
            # The slope is finite only if the whole gradient is, even along a direction of zeros.
            return change, self.region.slope(usable.x, usable.grad, search.direction)

        measured, slope = scalars(usable := self.region.usable(point))
        finite = jnp.isfinite(measured) & jnp.isfinite(slope)
        if self.reversible:
            measured, slope = scalars(select(finite, usable, zeros(usable)))
        slope, measured = where(finite, slope, 0), where(finite, measured, 0)
        return point, Trial(slope, measured, search.step * (search.slope + slope) / 2, finite)

    def change(self, state: State, search: Search, trial: Trial) -> Array:
        """The change in `f`: from the slopes where the values are rounding.

        With the trapezoid rule in place of the values, Armijo's test is Hager and Zhang's
        approximate Wolfe test. So every search goes on working near a minimiser.
        """
        blur, measured = jnp.maximum(search.blur, search.noise), trial.measured
        lost = (jnp.maximum(jnp.abs(measured), jnp.abs(trial.implied)) <= blur) | (measured == 0)
        watch, value = state.watch, state.point.value
        lost &= measured <= watch.descent(value) + watch.rounding(value)
        return where(trial.finite, where(lost, trial.implied, measured), jnp.inf)

    def noise(self, state: State, search: Search, trial: Trial, change: Array) -> Array:
        """Where two slopes agree that `f` falls and its values do not, the gap is their error."""
        gap = jnp.abs(trial.measured - trial.implied)
        straight = trial.finite & (jnp.abs(trial.slope - search.slope) <= -search.slope / 2)
        most = state.watch.most_noise(state.point.value)
        # A wrong slope opens a gap too, but one of its own size.
        is_noise = straight & (change >= 0) & (gap <= most) & (gap > -_SCATTER * trial.implied)
        return jnp.maximum(search.noise, where(is_noise, jnp.minimum(_SCATTER * gap, most), 0))

    def lengths_of(self, state: State, search: Search) -> list[Array]:
        """The largest entry of the direction, and the same in last bits of its parameter."""
        size, eps = jnp.abs(search.direction), self.epsilon
        last_bit = eps * (jnp.abs(state.point.x) + eps * state.watch.peak)
        return totals([], [size, where(size > 0, size / last_bit, 0)])

    def secant_pair(self, state: State, search: Search, valid: Array) -> SecantPair:
        finite, usable = jnp.isfinite(search.best_change), self.region.usable
        grad, origin = usable(search.best).grad, usable(state.point)
        s = where(finite, search.best.x - origin.x, 0)
        y = self.region.relevant_change(origin.x, s, where(finite, grad - origin.grad, 0))
        return SecantPair(
            s=s,
            y=y,
            sy=inner(s, y),
            step=search.best_step,
            predicted=search.best_step * search.slope,
            change=search.best_change,
            grad=where(jnp.isfinite(grad), grad, 0) if self.reversible else grad,
            old_grad=origin.grad,
            origin=origin,
            trial=search.best,
            is_early=state.n_iter < s.size,
            valid=valid,
            taken=valid & search.went_down,
        )

    def moved(
        self, state: State, search: Search, pair: SecantPair, stalled: Array
    ) -> tuple[State, Search]:
        """The state after a search, or after the evaluation at a start."""
        region, moved = self.region, pair.taken
        due = search.is_due & ~state.done  # A finished lane of a batch goes on evaluating.
        started = due & search.is_start
        curvature = self.model.update(state.curvature, pair, self.control)
        origin, point = state.point, select(moved | started, search.best, state.point)
        noise = where(due, search.noise, 0)
        watch = state.watch.after_search(point.x, point.value, search.slope, noise, moved)

        def start(parts: tuple) -> tuple:
            is_new = (search.purpose == NEW) & search.best.differs_from(origin)
            return *self._started(parts[0], parts[1], region.usable(point), search, is_new), is_new

        parts = curvature, watch, jnp.ones_like(started), jnp.zeros_like(started)
        curvature, watch, finite, is_new = self.control.when(started, start, parts)
        n_iter = state.n_iter + moved.astype(jnp.int32)
        n_evals = state.n_evals + where(due, search.count, 0)
        stepped = moved & search.accepted
        tests = self.limits.tolerance_tests(
            point, self._gradient(point), stepped, pair.s, pair.change
        )
        tests += [*self.limits.budget_tests(n_iter, n_evals), (stalled, Status.ROUNDING)]
        status = first_that_holds([(~finite, Status.NONFINITE_START), *tests])
        best = state.best
        if best is not None:
            best = select(is_new | (point.value <= best.value), point, best)
        state = dataclasses.replace(
            state,
            point=point,
            curvature=curvature,
            watch=watch,
            best=best,
            status=where(due, status, state.status),
            n_iter=n_iter,
            n_evals=n_evals,
        )
        return state, search.taken_in()

    def _gradient(self, point: Point) -> Array:
        if self.limits.is_default:
            return point.value
        size = max_abs(self.region.residual(point.x, point.grad))
        unknown = self.region.unknown(point)
        return size if unknown is None else where(unknown.any(), jnp.inf, size)

    def _started(
        self, curvature: object, watch: Watch, point: Point, search: Search, is_new: Array
    ) -> tuple:
        """The model and the watch at a start, and whether that is finite."""
        model, x, purpose = self.model, point.x, search.purpose
        residual = self.region.residual(x, point.grad)
        sizes = [jnp.abs(v) for v in (x, point.grad, residual, search.direction * residual)]
        extent, gradient, steepest, boldest = totals([], sizes)
        finite = jnp.isfinite(point.value) & (extent < jnp.inf) & (gradient < jnp.inf)
        if self.reversible:
            point = select(finite, point, zeros(point))
            x, residual = point.x, self.region.residual(point.x, point.grad)
        size, slope = norm(x, extent), norm(residual, steepest)
        first = root(divide(first_length(size), slope, 1.0))
        roots = where(is_new, first, search.direction * divide(1.0, root(boldest), 1.0))
        jump = where(purpose == JUMP, search.direction, 0)
        curvature = model.resume(
            curvature,
            point,
            finite & is_new,
            finite & (purpose != NEW),
            purpose == RESTART,
            roots,
            jump,
        )
        watch = select(purpose == NEW, watch, watch.at_a_new_start(point.value))
        return curvature, select(is_new, Watch.starting(x, point.value, extent), watch), finite
