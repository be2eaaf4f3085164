"""The damped Gauss-Newton step of a large fit, within any bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, where
from jqn._base.points import Point
from jqn._base.tree import select
from jqn._feasible.box import Box
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.large_fits.jacobians import Jacobian
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import inner, norm

# A step takes at most so many linear solves.
_MOST_SOLVES = 4
# A solve that has failed is repeated with so many times the damping.
_MORE_DAMPING = 100.0
# A step that the bounds have cut is good enough if it keeps this share of its decrease.
_KEPT_DECREASE = 0.5


def least_damping(like: Array) -> float:
    """Less would be lost in the rounding of the scaled `JᵀJ`, whose diagonal is at most 1."""
    return 32 * epsilon(like)


class Candidate(NamedTuple):
    step: Array
    change: Array  # in the Gauss-Newton model
    damping: Array


class _Pass(NamedTuple):
    best: Candidate
    is_free: Array
    step: Array  # Only the entries that are not free count.
    damping: Array
    solves_left: Array


class Subproblem(NamedTuple):
    jacobian: Jacobian
    point: Point
    scales: Array
    feasible_set: FeasibleSet

    def solve(self, damping: Array, tolerance: Any) -> Candidate:
        """The variables that a solution takes past a bound stay there, and the rest are solved for
        again, unless the step has lost little by that. It is no worse than the Cauchy point."""
        (x, gradient), units = (self.point.x, self.point.grad), divide(1.0, self.scales)
        is_free = units > 0
        if is_bounded := isinstance(self.feasible_set, Box):
            is_free &= ~self.feasible_set.is_active(x, gradient)

        def next_pass(old: _Pass) -> _Pass:
            own = where(old.is_free, units, 0)
            slopes = gradient
            if is_bounded:
                moved = self.jacobian.normal_product
                slopes = when((old.step != 0).any(), lambda g: g + moved(old.step), gradient)
            size = norm(right := -where(old.is_free, own * slopes, 0))
            solve = self.jacobian.solver(own, old.damping, tolerance)
            z = size * solve(right * divide(1.0, size))
            has_failed = ~(inner(right, z) >= 0)
            wanted = where(old.is_free, own * z, old.step)
            step = self.feasible_set.clip_step(x, wanted)
            found = Candidate(step, self._change(step), old.damping)
            is_cut = old.is_free & (step != wanted) & ~has_failed
            has_lost = is_cut.any() & (found.change > -_KEPT_DECREASE * inner(right, z) / 2)
            return _Pass(
                best=select(found.change < old.best.change, found, old.best),
                is_free=old.is_free & ~is_cut,
                step=where(is_cut, step, old.step),
                damping=where(has_failed, _MORE_DAMPING * old.damping, old.damping),
                solves_left=where(has_failed | has_lost, old.solves_left - 1, 0),
            )

        cauchy = self._cauchy_point(where(is_free, units, 0), damping)
        first = _Pass(cauchy, is_free, jnp.zeros_like(x), damping, jnp.int32(_MOST_SOLVES))
        return while_loop(lambda each: each.solves_left > 0, next_pass, first, _MOST_SOLVES).best

    def _change(self, step: Array) -> Array:
        return inner(self.point.grad, step) + self.jacobian.curvature(step) / 2

    def _cauchy_point(self, units: Array, damping: Array) -> Candidate:
        direction = -units * (units * self.point.grad) / (1 + damping)
        direction = self.feasible_set.clip_step(self.point.x, direction)
        slope, curvature = inner(self.point.grad, direction), self.jacobian.curvature(direction)
        z = self.scales * direction
        t = jnp.minimum(divide(-slope, curvature + damping * inner(z, z)), 1)
        return Candidate(t * direction, t * (slope + t * curvature / 2), damping)
