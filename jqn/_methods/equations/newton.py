"""Newton's method in a trust region: Nocedal and Wright, section 11.2.

The step is that of Levenberg and Marquardt for the weighted residuals. The weights make the terms
of all equations alike, and the scales then do so for the columns of the Jacobian.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import asymmetric_vector, divide, dot, length, where
from jqn._base.points import Point
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._feasible.box import Box
from jqn._methods.equations.iteration import Proposal, RootMethod, RootState
from jqn._methods.least_squares.bounds import bounded_step
from jqn._methods.least_squares.model import POOR_FIT
from jqn._methods.least_squares.problem_type import factor_of_gram
from jqn._methods.least_squares.subproblem import Linear, step_in_ball
from jqn._methods.trust_region import GOOD_FIT, radius_used
from jqn._stopping.constants import SHRUNK_SHARE
from jqn._stopping.monitor import positive_sizes
from jqn._xla.control import branch, when
from jqn._xla.reductions import column_norms, gram_matrix, norm

# The weights are chosen anew once the merit has fallen to this share. New weights at every step
# would let the iteration cycle.
_REWEIGHT_BELOW = 1e-2
# The first region is so many times the size of the unknowns, so that it seldom cuts a Newton step.
FIRST_RADIUS = 10.0
# So many evaluations with no progress show a minimiser of the merit that is no root.
_PATIENCE = 12
# From such a point the iteration jumps elsewhere, up to so many times.
_MOST_JUMPS = 6


@pytree
class Region:
    """The region is `‖scales·s‖ ≤ radius`, and the merit is `‖weights·F‖`."""

    weights: Array
    scales: Array
    radius: Array
    weighted_merit: Array  # the merit when the weights were chosen
    predicted: Array  # the share of the squared merit that the step should remove
    jumps: Array
    is_jumping: Array

    @staticmethod
    def first(x: Array) -> "Region":
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        return Region(zeros, zeros, zero, zero, zero, jnp.int32(0), jnp.asarray(False))


@pytree
class NewtonInRegion(RootMethod):
    """The model of a subclass holds a `region`."""

    measures_terms = False

    def default_tolerance(self) -> float:
        """The terms are exact, and the last digits cost one step."""
        return 4 * self.epsilon

    def jacobian(self, point: Any) -> Array:
        jacobian = point.jacobian
        return where(jnp.isfinite(jacobian), jacobian, 0) if self.is_reversible else jacobian

    def _terms_at(self, point: Any, state: RootState) -> Array:
        terms = dot(jnp.abs(point.jacobian), self.sizes(state, point.x))
        return where(jnp.isfinite(terms), terms, 0)

    def terms(self, state: RootState, step: Step) -> Array:
        return self._terms_at(state.point, state)

    def merit(self, state: RootState, residual: Array) -> Array:
        unmet = self.accuracy.unmet(residual, state.terms.values)
        return _merit_of(state.model.region.weights * unmet)

    def accepts(self, state: RootState, trial: Any, merit: Array, old_merit: Array) -> Array:
        """A step is too long if an equation underflows on it, as that would pass for a root."""
        has_vanished = self.accuracy.has_vanished(trial.grad, self._terms_at(trial, state))
        is_lower = (merit < old_merit) | state.model.region.is_jumping
        return is_lower & ~(has_vanished & ~state.is_zero_from_the_start).any()

    def proposal_in_region(self, state: RootState, step: Step, is_new: Array) -> Proposal:
        """Its model is the region, which is set up first if it `is_new`."""
        region = self.resized(state, state.model.region, step)
        region = dataclasses.replace(region, jumps=where(is_new, 0, region.jumps))
        needs_scales = is_new | (region.is_jumping & step.is_taken)
        jacobian = self.jacobian(self.feasible_set.usable(state.point))
        found = self.step_in_region(state, region, jacobian, needs_scales, True)
        return self._off_the_bounds(state, found) if isinstance(self.feasible_set, Box) else found

    def _off_the_bounds(self, state: RootState, found: Proposal) -> Proposal:
        """A start may have infinite derivatives on a bound. The first step then only leaves it."""
        x, is_steep = state.point.x, ~jnp.isfinite(state.point.jacobian).all(axis=0)
        inward = SHRUNK_SHARE * where(is_steep, positive_sizes(jnp.abs(x)), 0)
        inward = lax.stop_gradient(self.feasible_set.free_part(x, jnp.zeros_like(x), inward))
        leaves = is_steep.any() & (state.idle == 0)
        model = dataclasses.replace(found.model, is_jumping=found.model.is_jumping | leaves)
        step, is_stalled = where(leaves, inward, found.step), found.is_stalled & ~leaves
        return found._replace(model=model, step=step, is_stalled=is_stalled)

    def fit(self, state: RootState, region: Region, step: Step) -> Array:
        """The decrease in the squared merit, as a share of the predicted one."""
        new, old = (self.merit(state, self.residual(p)) for p in (step.trial, step.origin))
        fit = divide(1 - divide(new, old) ** 2, region.predicted)
        return lax.stop_gradient(where(jnp.isfinite(step.change), fit, -1))

    def resized(self, state: RootState, region: Region, step: Step) -> Region:
        """Nocedal and Wright, Algorithm 4.1."""
        fit, reach = self.fit(state, region, step), norm(region.scales * step.direction)
        shrunk = where(step.is_taken | (fit > -1), 1 / 2, jnp.full_like(fit, 1 / 4))
        radius = where(
            step.is_taken & (fit >= POOR_FIT),
            jnp.maximum(region.radius, where(fit >= GOOD_FIT, 2 * reach, 0)),
            shrunk * radius_used(region.radius, reach),
        )
        return dataclasses.replace(region, radius=where(step.was_tried, radius, region.radius))

    def to_remove(self, state: RootState, point: Point) -> Array:
        """The residuals of the equations that are not met, or of all once every one is."""
        residual = self.residual(point)
        unmet = self.accuracy.unmet(residual, state.terms.values)
        return where((unmet != 0).any(), unmet, residual)

    def step_in_region(
        self, state: RootState, region: Region, jacobian: Array, needs_scales: Array, may_stall: Any
    ) -> Proposal:
        x, sizes = state.point.x, positive_sizes(self.present_sizes(state))
        residual = self.to_remove(state, state.point)
        region = _rescaled(region, *lax.stop_gradient((residual, jacobian, sizes)), needs_scales)

        weighted, units = region.weights * residual, divide(1.0, region.scales)
        columns = jacobian.T * region.weights[None, :] * units[:, None]
        size = lax.stop_gradient(norm(weighted))
        linear = _reduced(columns, weighted * divide(1.0, size))
        radius, is_regular = divide(region.radius, size), linear.has_full_rank(True)
        z = linear.minimiser()
        newton_step = size * units * z

        def shortened(_: tuple) -> tuple[Array, Array]:
            if not isinstance(box := self.feasible_set, Box):
                z = step_in_ball(linear, radius, True, self.control)
                return z, size * units * z
            scales, gradient = divide(region.scales, size), dot(columns, weighted)
            return bounded_step(linear, radius, scales, box, x, gradient, self.control)

        is_feasible = jnp.all(self.feasible_set.clip_step(x, newton_step) == newton_step)
        is_allowed = is_regular & is_feasible & (length(z) <= radius)
        z, s = self.control.when(~is_allowed, shortened, (z, newton_step))
        newton_step = where(is_regular, newton_step, s)

        is_stalled = (
            self.is_negligible(s, state) | (self.is_stuck(s, state) & ~needs_scales)
        ) & may_stall
        is_near = self.accuracy.is_nearly_met(residual, dot(jnp.abs(jacobian), sizes))
        jumps = is_stalled & ~is_near & (region.jumps < _MOST_JUMPS)
        s = branch(jumps, lambda _: self._jump(state, region, newton_step, sizes), s)
        region = dataclasses.replace(
            region,
            predicted=lax.stop_gradient(-2 * linear.change(z)),
            jumps=region.jumps + jumps.astype(jnp.int32),
            is_jumping=jumps,
        )
        return Proposal(region, s, newton_step, is_stalled & ~jumps, is_regular)

    def _jump(self, state: RootState, region: Region, newton_step: Array, sizes: Array) -> Array:
        """At a minimiser of the merit the Jacobian is singular, and Newton's step follows its null
        vector. The jumps go either way along that, and ever further."""
        x, count = state.point.x, region.jumps.astype(sizes.dtype)
        relative = newton_step / sizes
        relative = where(jnp.isfinite(relative), relative, 0)
        relative *= divide(1 - 2 * (count % 2), jnp.abs(relative).max())
        jump = (1 + count) * sizes * (relative + asymmetric_vector(x, region.jumps) / 4)
        jump = self.feasible_set.free_part(x, jnp.zeros_like(x), jump)
        return lax.stop_gradient(self.feasible_set.clip_step(x, jump))

    def is_stuck(self, step: Array, state: RootState) -> Array:
        return self.is_negligible(step, state) | (state.idle >= _PATIENCE)

    def has_new_merit(self, old: Any, new: Any) -> Array:
        return new.region.weighted_merit != old.region.weighted_merit


def reweighted(
    region: Region, residual: Array, jacobian: Array, sizes: Array, is_new: Array, may_change: Any
) -> tuple[Region, Array]:
    """With new weights if they are due, and whether they are."""
    has_fallen = _merit_of(region.weights * residual) < _REWEIGHT_BELOW * region.weighted_merit
    is_due = is_new | (has_fallen & may_change)
    weights = divide(1.0, jnp.abs(residual) + dot(jnp.abs(jacobian), sizes))
    weights = where(is_due | (region.weights == 0), weights, region.weights)
    merit = where(is_due, _merit_of(weights * residual), region.weighted_merit)
    return dataclasses.replace(region, weights=weights, weighted_merit=merit), is_due


def _rescaled(
    region: Region, residual: Array, jacobian: Array, sizes: Array, is_new: Array
) -> Region:
    region, is_reweighted = reweighted(region, residual, jacobian, sizes, is_new, True)
    norms = column_norms(region.weights[:, None] * jacobian)
    scales = where(is_reweighted, norms, jnp.maximum(region.scales, norms))
    first = FIRST_RADIUS * jnp.maximum(norm(scales * sizes), region.weighted_merit)
    radius = where(is_reweighted, first, region.radius)
    return dataclasses.replace(region, scales=scales, radius=radius)


def _reduced(columns: Array, right: Array) -> Linear:
    """By Cholesky's factor, which is quicker, unless that would lose half the digits."""
    factor, is_accurate = factor_of_gram(gram_matrix(jnp.concatenate([columns, right[None, :]])))
    quick = Linear(factor[:-1, :-1], factor[:-1, -1])
    return when(~is_accurate, lambda _: Linear.of(columns, right), quick)


def _merit_of(weighted: Array) -> Array:
    """The norm of weighted residuals, which are below 1 at an iterate and tiny at a root at zero.

    A constant factor keeps their squares in range, for half the cost of `norm`.
    """
    factor = 2.0 ** (jnp.finfo(weighted.dtype).maxexp // 4)
    return length(factor * weighted) / factor
