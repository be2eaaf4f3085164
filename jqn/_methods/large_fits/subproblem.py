"""The damped Gauss-Newton step of a large fit, within any bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, root, where
from jqn._base.points import Point
from jqn._base.tree import select
from jqn._feasible.box import Box
from jqn._methods.large_fits.block_search import searched
from jqn._methods.large_fits.objective import Linearisation
from jqn._methods.large_fits.refinement import refined
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import inner, norm

# A step takes at most so many linear solves.
_MOST_SOLVES = 4
# A solve that has failed is repeated with so many times the damping.
_MORE_DAMPING = 100.0
# A step that the bounds have cut is good enough if it keeps this share of its decrease.
_KEPT_DECREASE = 0.5


class Candidate(NamedTuple):
    step: Array
    change: Array  # in the Gauss-Newton model
    damping: Array
    own_damping: Array
    last_step: Array  # See `DampedModel`.


class _Pass(NamedTuple):
    best: Candidate
    is_free: Array
    step: Array  # It is zero in the free variables.
    damping: Array
    solves_left: Array


class Subproblem(NamedTuple):
    at: Linearisation
    point: Point
    scales: Array
    own_damping: Array
    tolerance: Any  # of an iterative solve

    def solve(self, damping: Array) -> Candidate:
        """The variables that a solution takes past a bound stay there, and the rest are solved for
        again, unless the step has lost little by that. It is no worse than the Cauchy point."""
        is_free, box = self.scales > 0, self.at.feasible_set
        if isinstance(box, Box):
            is_free &= ~box.is_active(self.point.x, self.point.grad)
        zeros, zero = jnp.zeros_like(self.scales), jnp.zeros_like(damping)
        nothing = Candidate(zeros, zero, damping, self.own_damping, zeros)
        first = _Pass(nothing, is_free, zeros, damping, jnp.int32(_MOST_SOLVES))
        last = while_loop(lambda each: each.solves_left > 0, self._next_pass, first, _MOST_SOLVES)
        is_whole = (last.is_free == is_free).all() & (last.best.change < 0)
        return when(~is_whole, lambda best: self._or_cauchy_point(best, is_free), last.best)

    def _units(self, is_free: Array, damping: Array) -> Array:
        """In these, every parameter has the common damping."""
        share = root(damping / (damping + self.own_damping))
        return where(is_free, divide(1.0, self.scales) * share, 0)

    def _next_pass(self, old: _Pass) -> _Pass:
        jacobian, gradient = self.at.jacobian, self.point.grad
        if isinstance(self.at.feasible_set, Box):
            is_moved = (old.step != 0).any()
            gradient = when(is_moved, lambda g: g + jacobian.normal_product(old.step), gradient)
        units = self._units(old.is_free, old.damping)
        solve = jacobian.solver(units, old.damping, self.tolerance)

        def inverse(v: Array) -> Array:
            size = norm(right := where(old.is_free, units * v, 0))
            return units * (size * solve(right * divide(1.0, size)))

        solved = -inverse(gradient)
        slope, wanted = inner(gradient, solved), solved + old.step
        step, has_failed = self.at.feasible_set.clip_step(self.point.x, wanted), ~(slope <= 0)
        found = Candidate(
            step, self._change(step), old.damping, self.own_damping, jnp.zeros_like(step)
        )
        is_cut = old.is_free & (step != wanted) & ~has_failed
        goes_on = has_failed | (is_cut.any() & (found.change > _KEPT_DECREASE * slope / 2))
        is_better = found.change < old.best.change
        if jacobian.has_blocks or jacobian.is_factored:
            is_last = ~goes_on | (old.solves_left == 1)
            shifts = old.damping * divide(1.0, units) ** 2
            found = when(
                is_better & is_last, lambda c: self._improved(c, solved, inverse, shifts), found
            )
        return _Pass(
            best=select(is_better, found, old.best),
            is_free=old.is_free & ~is_cut,
            step=where(is_cut, step, old.step),
            damping=where(has_failed, _MORE_DAMPING * old.damping, old.damping),
            solves_left=where(goes_on, old.solves_left - 1, 0),
        )

    def _change(self, step: Array) -> Array:
        return inner(self.point.grad, step) + self.at.jacobian.curvature(step) / 2

    def _improved(self, found: Candidate, solved: Array, inverse: Any, shifts: Array) -> Candidate:
        """By evaluations of the residuals near the end of its step."""
        stays = jnp.zeros_like(found.step, bool)
        if self.at.jacobian.has_blocks:
            step, stays, own_damping = searched(self.at, found.step, self.scales, self.own_damping)
            change = when(stays.any(), lambda _: self._change(step), found.change)
            step, change = select(change < 0, (step, change), (found.step, found.change))
            found = found._replace(step=step, change=change, own_damping=own_damping)
        if not self.at.jacobian.is_factored:
            return found

        def in_the_rest(v: Array) -> Array:
            return where(stays, 0, inverse(where(stays, 0, v)))

        first = found.step, found.change, where(stays, 0, solved)
        step, last_step = refined(self.at, self.point, first, in_the_rest, shifts)
        # A parameter that was held for this step may have to move in the next.
        is_whole = ~stays.any() & (shifts > 0).all()
        return found._replace(step=step, last_step=where(is_whole, last_step, 0))

    def _or_cauchy_point(self, best: Candidate, is_free: Array) -> Candidate:
        units, damping = self._units(is_free, best.damping), best.damping
        direction = -units * (units * self.point.grad) / (1 + damping)
        direction = self.at.feasible_set.clip_step(self.point.x, direction)
        slope, curvature = inner(self.point.grad, direction), self.at.jacobian.curvature(direction)
        z = divide(direction, units)
        t = jnp.minimum(divide(-slope, curvature + damping * inner(z, z)), 1)
        change = t * (slope + t * curvature / 2)
        cauchy = best._replace(step=t * direction, change=change, last_step=jnp.zeros_like(z))
        return select(cauchy.change < best.change, cauchy, best)
