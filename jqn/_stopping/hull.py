"""The stopping test for nonsmooth functions, where the gradient does not vanish at a minimiser.

The gradients at points near a minimiser have a short vector in their convex hull, which then
approximates a subgradient. See Lewis and Overton, "Nonsmooth optimization via quasi-Newton
methods", 2013.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, where
from jqn._base.status import Status
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._stopping.monitor import Progress
from jqn._stopping.rule import ProposedStep, StoppingRule
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import max_abs

_INTERIOR_STEPS = 30
# The next four are powers of the rounding unit.
# Gradients this near count as the point's own. Bisection gets no nearer to a kink.
_RADIUS = 0.55
# The hull must hold a vector this short. Its Gram matrix resolves only half the digits.
_TOLERANCE = 0.4
# Gradients below this share of the first are small already, as at a smooth minimiser.
_FLAT = 0.25
# This widens the radius and the tolerance once the solve can go no further.
_STALL_SLACK = -0.125


@pytree
class RecentGradients:
    """A ring buffer."""

    gradients: Array
    distances: Array  # along the path since each gradient was taken; infinite in an empty slot
    head: Array  # the slot for the next gradient
    first_size: Array  # of the gradient at the start

    @staticmethod
    def empty(x: Array) -> "RecentGradients":
        # With fewer, the last gradients often miss one of the pieces that meet at the kink.
        slots = min(100, 5 * x.size + 10)
        return RecentGradients(
            gradients=jnp.zeros((slots, x.size), x.dtype),
            distances=jnp.full(slots, jnp.inf, x.dtype),
            head=jnp.int32(0),
            first_size=jnp.zeros((), x.dtype),
        )

    def after(self, step: Step) -> "RecentGradients":
        """With the gradient at the step's trial, whether the solve has moved there or not.

        The last trial of a failed search lies across the kink, where no iterate may have been.
        """
        start, slots = step.start, self.distances.size
        grad, s = lax.stop_gradient((step.trial.grad, step.trial.x - step.origin.x))
        length = where(start.is_jump, max_abs(start.distances), max_abs(s))
        has_moved = step.is_taken | start.is_jump
        is_kept = start.is_new_problem | start.is_jump
        is_kept |= step.was_tried & jnp.isfinite(step.change)
        is_kept &= jnp.isfinite(max_abs(grad))
        slot = is_kept & (jnp.arange(slots, dtype=jnp.int32) == self.head)
        distances = self.distances + where(has_moved, length, 0)
        distances = where(start.is_new_problem, jnp.inf, distances)
        return RecentGradients(
            gradients=where(slot[:, None], grad[None, :], self.gradients),
            distances=where(slot, where(has_moved, 0, length), distances),
            head=where(is_kept, (self.head + 1) % slots, self.head),
            first_size=where(start.is_new_problem & is_kept, max_abs(grad), self.first_size),
        )

    def encloses_zero(
        self, is_due: Array, scale: Array, stalled: Array, gtol: Any, eps: float
    ) -> Array:
        """`scale` is the size of the parameters. A `stalled` solve has a looser test to pass."""
        slack = where(stalled, jnp.full_like(scale, eps**_STALL_SLACK), 1)
        near = self.distances <= slack * eps**_RADIUS * scale
        gradients = where(near[:, None], self.gradients, 0)
        largest = jnp.abs(gradients).max()
        if gtol is None:
            limit = slack * eps**_TOLERANCE * jnp.maximum(largest, eps**_FLAT * self.first_size)
        else:
            limit = jnp.asarray(gtol, scale.dtype)
            # Gradients that are small anyway show no kink, and can still meet `gtol` themselves.
            is_due &= stalled | (eps**_FLAT * largest > limit)

        def is_short(_: Array) -> Array:
            scaled = gradients * divide(1.0, largest)
            weights = shortest_combination(dot(scaled, scaled.T), near)
            return max_abs(dot(weights, gradients)) <= limit

        # An entry that has one sign in all the gradients rules the test out at no cost.
        lowest = where(near[:, None], self.gradients, jnp.inf).min(axis=0)
        highest = where(near[:, None], self.gradients, -jnp.inf).max(axis=0)
        possible = (near.sum() > 1) & (jnp.maximum(lowest, -highest).max() <= limit)
        return when(is_due & possible, is_short, jnp.zeros_like(is_due))


class HullTest(StoppingRule):
    allows_kinks = True

    def first_history(self, x: Array) -> RecentGradients:
        return RecentGradients.empty(x)

    def after_step(
        self, state: Any, progress: Progress, step: Step, outcome: Any
    ) -> tuple[Any, Progress]:
        seen = step._replace(trial=self.feasible_set.usable(step.trial))
        progress = dataclasses.replace(progress, history=progress.history.after(seen))
        return super().after_step(state, progress, step, outcome)

    def before_search(
        self, state: Any, progress: Progress, proposed: ProposedStep, restart_period: int | None
    ) -> tuple[Progress, Array]:
        progress, noise_level = super().before_search(state, progress, proposed, restart_period)
        is_due, status = proposed.is_new, progress.status
        for overriding in (Status.NONFINITE_START, Status.UNBOUNDED, Status.CONVERGED_GTOL):
            is_due &= status != overriding.value
        extent = max_abs(self.feasible_set.movable(progress.monitor.generous_sizes(state.point.x)))
        holds = progress.history.encloses_zero(
            is_due, extent, status == Status.ROUNDING.value, self.limits.gtol, self.epsilon
        )
        return progress.with_status(where(holds, Status.CONVERGED_HULL.value, status)), noise_level


def shortest_combination(gram: Array, allowed: Array) -> Array:
    """The convex weights, on the `allowed` entries, that minimise `wᵀ·gram·w`.

    Minimising `uᵀ(gram + 11ᵀ)u/2 − Σu` over `u ≥ 0` gives the same weights up to a factor and has
    no equality to keep. A primal-dual interior-point iteration solves that.
    """
    both = allowed[:, None] & allowed[None, :]
    ones = jnp.ones_like(gram[0])
    matrix = where(both, gram + 1, diagonal_matrix(ones))
    ridge = 4 * epsilon(gram) * jnp.diagonal(matrix)

    def to_boundary(v: Array, change: Array) -> Array:
        return where(change < 0, divide(-v, change), jnp.inf).min()

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, dual, steps = carry
        centre = 0.1 * jnp.mean(u * dual)
        system = matrix + diagonal_matrix(dual / u + ridge)
        du = jnp.linalg.solve(system, 1 - dot(matrix, u) + centre / u)
        d_dual = (centre - dual * du) / u - dual
        step = jnp.minimum(1, 0.99 * jnp.minimum(to_boundary(u, du), to_boundary(dual, d_dual)))
        return u + step * du, dual + step * d_dual, steps + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        u, dual, steps = carry
        return (steps < _INTERIOR_STEPS) & (jnp.mean(u * dual) > epsilon(gram) ** 1.25)

    start = ones / ones.size, ones, jnp.int32(0)
    u = where(allowed, while_loop(unfinished, advance, start, _INTERIOR_STEPS)[0], 0)
    return u * divide(1.0, u.sum())
