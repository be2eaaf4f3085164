"""The quasi-Newton iteration: Nocedal and Wright, Algorithm 6.1.

Compute `d = −Hg`, search along `d` for a step that meets the Wolfe conditions, and update `H` from
the step `s` and the change `y` in the gradient.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._methods.descent import DescentMethod
from jqn._methods.initial_matrix import FromHessian, resolved
from jqn._methods.line_search import LineSearchDriver
from jqn._methods.method import Hessian, MethodState
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.search import Search
from jqn._stopping.monitor import Monitor
from jqn._xla.control import branch
from jqn._xla.reductions import inner, norm
from jqn.linesearch._protocol import MOST_TRIALS

# A healthy descent takes a few steps for each parameter. After so many, a restart tends to help.
_STEPS_PER_PARAMETER = 100


@pytree
class QuasiNewton(DescentMethod):
    approximation: Approximation
    line_search: Any

    has_definite_model = True

    def init(self, point: Point, hessian: Hessian | None, warm: Any) -> MethodState:
        if warm is not None:
            return MethodState(point, warm.model, self.first_best(point))
        initial = resolved(self.approximation.initial, point.x, hessian, self.feasible_set)
        model = dataclasses.replace(self.approximation, initial=initial).init(point.x)
        return MethodState(point, model, self.first_best(point))

    def first_search(self, point: Point) -> Search:
        return LineSearchDriver(self.line_search).first_search(point)

    def direction(self, model: Any, point: Point) -> Array:
        return self.approximation.direction(model, point.grad)

    def open_search(self, state: MethodState, search: Search, monitor: Monitor) -> Search:
        point = self.usable(state.point)
        direction = self.feasible_set.movable(self.direction(state.model, point))
        slope = inner(self.feasible_set.projected_gradient(point.x, point.grad), direction)
        step = jnp.ones_like(slope)
        if self.starts_at_identity:  # Until `H` has a scale, the first trial has length 1.
            step = where(state.model.is_unscaled, divide(1.0, norm(direction), 1.0), step)
        longest = self.feasible_set.longest_step(point.x, direction)
        return LineSearchDriver(self.line_search).opened(search, direction, slope, step, longest)

    def record_trial(
        self, state: MethodState, search: Search, trial: Point, monitor: Monitor, is_last: Array
    ) -> Search:
        driver, origin = LineSearchDriver(self.line_search), state.point
        longest = self.feasible_set.longest_step(origin.x, search.direction)
        point, scalars = self.measure(origin, search, trial)
        change = self.change(origin, search, scalars, monitor)

        def choose_next_trial(_: tuple) -> tuple:
            proposal = driver.advance(search, change, scalars.slope, longest)
            length, last_bits = self.lengths_of(search.direction, origin.x, monitor)
            furthest = lax.stop_gradient(monitor.runaway_size / length)
            step = jnp.minimum(jnp.asarray(proposal.step, length.dtype), furthest)
            # The next trial must differ from the origin, the last trial and the best one.
            best = where(search.n_trials == 0, 0, search.best_step)
            gap = jnp.minimum(jnp.abs(step - search.step), jnp.abs(step - best))
            failed = proposal.fail | ~(jnp.minimum(gap, step) * last_bits > 1) | is_last
            failed |= search.n_trials >= MOST_TRIALS - 1
            noise = self.noise(origin, search, scalars, change, monitor)
            return proposal.accept & scalars.is_finite, failed, step, proposal.state, noise

        passes = driver.accepts_at_once(search, change, scalars.slope, longest) & scalars.is_finite
        passes |= search.is_start
        passed = passes, ~passes, search.step, search.line_search, search.noise
        accepted, failed, step, line_search, noise = branch(~passes, choose_next_trial, passed)
        search = search.after(point, change, accepted, failed)
        return dataclasses.replace(search, step=step, line_search=line_search, noise=noise)

    def update(self, state: MethodState, step: Step, monitor: Monitor) -> tuple[MethodState, Array]:
        pair = self.secant_pair(step, is_valid=step.is_taken)
        model = self.approximation.update(state.model, pair, self.control)

        def is_negligible(_: Array) -> Array:
            sizes = jnp.maximum(jnp.abs(step.origin.x), monitor.earlier_sizes)
            return jnp.all(jnp.abs(step.s) <= self.epsilon * sizes)

        # A failed search may still find a lower point. If that is no further away than the rounding
        # that each parameter has had, the decrease is rounding too, and could recur without end.
        is_rounding = branch(
            step.is_taken & ~step.is_accepted, is_negligible, jnp.zeros_like(step.is_taken)
        )
        has_stalled = (step.was_tried & ~step.is_taken) | is_rounding
        return self.with_best(dataclasses.replace(state, model=model), step), has_stalled

    def restarted(
        self, state: MethodState, diagonal_root: Array, is_unscaled: Array
    ) -> MethodState:
        model = self.approximation.restart(state.model, diagonal_root, is_unscaled)
        return dataclasses.replace(state, model=model)

    def refreshed(self, state: MethodState, point: Point, jump: Array) -> MethodState:
        model = self.approximation.at_gradient(state.model, point.grad)
        return dataclasses.replace(state, model=model)

    def with_line_search(self, line_search: Any) -> Self:
        return dataclasses.replace(super().with_line_search(line_search), line_search=line_search)

    @property
    def needs_hessian(self) -> bool:
        return isinstance(self.approximation.initial, FromHessian)

    def restart_period(self, n: int) -> int | None:
        return None if self.may_go_uphill else min(_STEPS_PER_PARAMETER * n, 2**30)

    def preconditioner(self) -> Any:
        return self.approximation.preconditioner()

    def work(self, n: int) -> float:
        return self.approximation.work(n)
