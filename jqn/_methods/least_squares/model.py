"""Gauss-Newton in a trust region, with a secant estimate of the second-order term.

The Hessian of a sum of squares is `JᵀJ + S`. As in Dennis, Gay and Welsch's method, `S` is learnt
from the steps, and takes part only while it predicts them better than `JᵀJ` alone.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_of, divide, dot, epsilon, length, outer, root, where
from jqn._base.tree import pytree, select
from jqn._methods.least_squares.subproblem import EDGE_SLACK, Linear, step_in_ball
from jqn._methods.quasi_newton.model import Model, SecantPair, radius_used
from jqn._xla.control import ControlFlow, branch, one_of
from jqn._xla.orthogonal import solve_upper
from jqn._xla.reductions import column_norms
from jqn._xla.small_matrices import cholesky, products

_POOR_FIT, _GOOD_FIT = 0.25, 0.75
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
# A step that removes more than this share of `f` shows that the residuals are not large yet.
_FAST_FALL = 0.2
# A retry is a correction: one that moves the step by more than this share of it is a new guess.
_LARGEST_CORRECTION = 0.5
# A start that accounts for less than this share of the residuals stands for zero.
_NEAR_ZERO = 1e-3
# A step may not shrink a column of the Jacobian to this share, beside the residuals: the parameter
# would be stranded on a plateau. One that has faded step by step to the second share may vanish.
_FADED, _GONE = 0.1, 1e-3
# Nor may it be this many times as long in the columns at its end as in those that set the region.
_SWOLLEN = 30.0
# While progress is slow, a scale is halved if its column is below this share of it.
_STALE = 1e-4


@pytree
class Retry:
    """A step that failed, and the residuals as linearised at its end.

    In a curved valley a straight step climbs the wall. The same region under this model gives a
    step that comes back to the floor.
    """

    is_due: Array
    z: Array
    factor: Array
    projected: Array
    rise: Array  # of this model at the origin, over `f` there
    expected: Array  # the change that the failed step promised


@pytree
class Structured:
    """All in the variables `z = scales·s`, which have the units of the residuals."""

    factor: Array
    projected: Array
    second: Array  # S
    scales: Array  # the greatest length that each column of J has had, or more after a fade
    radius: Array  # zero until a point sets it
    uses_second: Array
    retry: Retry
    blank: Array

    @property
    def units(self) -> Array:
        """`s = units·z`. A parameter that has never had an effect does not move."""
        return divide(1.0, self.scales)

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        """The inverse of `JᵀJ`."""
        image = solve_upper(self.factor, self.units * v, transposed=True)
        return self.units * solve_upper(self.factor, image)

    def at(self, point: Any) -> "Structured":
        rescaled = self.in_scales(jnp.maximum(self.scales, column_norms(point.factor)))
        return dataclasses.replace(
            rescaled,
            factor=point.factor[:-1] * rescaled.units[None, :],
            projected=point.projected[:-1],
            retry=dataclasses.replace(self.retry, is_due=jnp.zeros_like(self.retry.is_due)),
        )

    def distortions(self, origin: Any, trial: Any) -> tuple[Array, Array]:
        """Whether a column fades over a step, and whether one swells. Either makes it too long."""
        before, after = column_norms(origin.factor), column_norms(trial.factor)
        fall = jnp.minimum(root(divide(trial.value, origin.value)).astype(after.dtype), 1)
        fades = (after < _FADED * fall * before) & (before > _GONE * self.scales)
        s = trial.x - origin.x
        return fades.any(), length(after * s) > _SWOLLEN * length(self.scales * s)

    def in_scales(self, scales: Array) -> "Structured":
        ratios = divide(self.scales, scales)
        return dataclasses.replace(
            self,
            factor=self.factor * ratios[None, :],
            second=self.second * outer(ratios, ratios),
            scales=scales,
        )

    def model(self) -> Linear:
        def augmented(plain: Linear) -> Linear:
            # Large residuals square the condition of the problem itself, so this loses nothing.
            hessian = products(plain.factor.T, plain.factor.T) + self.second
            factor = cholesky(hessian).T
            definite = jnp.all(diagonal_of(factor) ** 2 > epsilon(factor) * diagonal_of(hessian))
            factor = where(definite, factor, plain.factor)
            right = solve_upper(factor, dot(plain.projected, plain.factor), transposed=True)
            return select(definite, Linear(factor, right), plain)

        plain = Linear(self.factor, self.projected)
        own = select(self.retry.is_due, Linear(self.retry.factor, self.retry.projected), plain)
        return branch(self.uses_second & ~self.retry.is_due, augmented, own)

    def vetted(self, z: Array) -> Array:
        """`z`, unless it is a retry with little promise. The failed step is then shortened."""
        retry = self.retry

        def if_promising(z: Array) -> Array:
            change = retry.rise + Linear(retry.factor, retry.projected).change(z)
            is_promising = (
                (dot(self.projected, dot(self.factor, z)) < 0)
                & (change < _POOR_FIT * retry.expected)
                & (length(z - retry.z) < _LARGEST_CORRECTION * length(retry.z))
            )
            return where(is_promising, z, _POOR_FIT * retry.z)

        return branch(retry.is_due, if_promising, z)


def _secant_update(second: Array, s: Array, y: Array, target: Array) -> Array:
    """The least change, in the metric that `y` gives, for which `S·s = target`."""
    curved = dot(second, s)
    # `S` shrinks with the residuals, which an update along one direction cannot show.
    size = jnp.minimum(jnp.abs(divide(dot(s, target), dot(s, curved), 1.0)), 1)
    miss, weights = target - size * curved, y * divide(1.0, jnp.maximum(dot(s, y), 0))
    miss -= dot(miss, s) / 2 * weights
    return size * second + outer(miss, weights) + outer(weights, miss)


def _taken(state: Structured, pair: SecantPair, z: Array, is_slow: Array) -> Structured:
    """The model at the end of the step `z`."""
    moved = state.at(pair.trial)
    s, y = moved.scales * where(pair.taken, pair.s, 0), moved.units * pair.y
    # The part of `y` that the two Jacobians leave unexplained, by the trapezoid rule.
    before = dot(dot(state.factor, z), state.factor) * state.scales * moved.units
    target = y - (before + dot(dot(moved.factor, s), moved.factor)) / 2
    second = _secant_update(moved.second, s, y, target)
    moved = dataclasses.replace(moved, second=where(jnp.isfinite(second).all(), second, 0))
    # A scale from a far start or an old fade would freeze its parameter, so it wears off.
    is_stale = is_slow & (column_norms(pair.trial.factor) < _STALE * moved.scales)
    return moved.in_scales(where(is_stale, moved.scales / 2, moved.scales))


def _refused(
    state: Structured, pair: SecantPair, z: Array, change: Array, expected: Array, radius: Array
) -> Structured:
    """With a retry if one is worth it, or with the parameters that went too far held back.

    A retry keeps the `radius` of the rejected step. It is never followed by another retry.
    """
    finite, reach = jnp.isfinite(pair.change), length(z)
    # Where `f` has more than doubled, the columns say nothing of the way to the answer.
    is_telling = finite & (change < pair.origin.value.astype(change.dtype))
    fades, swells = (is_telling & each for each in state.distortions(pair.origin, pair.trial))
    there = Linear(pair.trial.factor[:-1] * state.units[None, :], pair.trial.projected[:-1])
    hopeful = change - dot(there.projected, there.projected) / 2 < _POOR_FIT * expected
    due = finite & hopeful & ~state.retry.is_due & ~fades & ~swells
    back = there.projected - dot(there.factor, z)
    retry = Retry(due, z, there.factor, back, change + there.change(-z), expected)
    radius = where(due, radius_used(EDGE_SLACK * radius, reach), state.radius)
    state = dataclasses.replace(state, radius=radius, retry=retry)
    # After a fade, a parameter that the step changed by half may not do so in the next region.
    sizes, is_bold = jnp.abs(pair.origin.x), 2 * jnp.abs(pair.s) > jnp.abs(pair.origin.x)
    floor = where(fades & is_bold, divide(reach, sizes), 0)
    swollen = where(swells, column_norms(pair.trial.factor), 0)
    return state.in_scales(jnp.maximum(jnp.maximum(state.scales, swollen), floor))


@pytree
class GaussNewton(Model):
    preconditions = False

    def init(self, x: Array) -> Structured:
        matrix, zeros, no = jnp.zeros((x.size,) * 2, x.dtype), jnp.zeros_like(x), jnp.asarray(False)
        retry = Retry(no, zeros, matrix, zeros, zeros[0], zeros[0])
        return Structured(matrix, zeros, matrix, zeros, zeros[0], no, retry, ~no)

    def direction(self, state: Structured, grad: Array, control: ControlFlow) -> Array:
        return state.units * state.vetted(step_in_ball(state.model(), state.radius, True, control))

    def update(self, state: Structured, pair: SecantPair, control: ControlFlow) -> Structured:
        tried = pair.valid
        z = state.scales * where(pair.valid, pair.s, 0)
        reach, plain = length(z), Linear(state.factor, state.projected).change(z)
        both = plain + dot(z, dot(state.second, z)) / 2
        expected = where(state.uses_second & (both < 0), both, plain)
        retried = state.retry.is_due
        share = jnp.minimum(divide(reach, length(state.retry.z)), 1)
        expected = where(retried, share * state.retry.expected, expected)

        finite = jnp.isfinite(pair.change)
        change = where(finite, pair.change, 0)
        to_minimum = divide(pair.predicted, 2 * (pair.predicted - change))
        shrink = jnp.clip(where(finite, to_minimum, 0), _MOST_SHRINK, _LEAST_SHRINK)
        grown = where(change <= _GOOD_FIT * expected, 2 * reach, 0)
        radius = where(
            pair.taken & (change < _POOR_FIT * expected),
            jnp.maximum(where(retried, reach, state.radius), grown),
            shrink * radius_used(state.radius, reach),
        )
        is_slow = -change < _FAST_FALL * pair.origin.value.astype(change.dtype)
        better = finite & is_slow & (jnp.abs(change - both) < jnp.abs(change - plain))
        radius, uses_second = select(tried, (radius, better), (state.radius, state.uses_second))
        resized = dataclasses.replace(state, radius=radius, uses_second=uses_second)
        outcomes = [
            lambda: resized,
            lambda: _refused(resized, pair, z, change, expected, state.radius),
            lambda: _taken(resized, pair, z, is_slow),
        ]
        return one_of(tried.astype(jnp.int32) + pair.taken.astype(jnp.int32), outcomes)

    def restart(self, state: Structured, roots: Array, blank: Array) -> Structured:
        return dataclasses.replace(self.init(roots), blank=jnp.zeros_like(blank))

    def arrive(self, state: Structured, point: Any, jump: Array) -> Structured:
        state = state.at(point)
        # The first region reaches as far as the start is from zero. One that has collapsed, or a
        # start near zero, says nothing, and then the step may be as long as the residuals.
        own, misfit = length(state.scales * point.x), length(point.projected)
        least = epsilon(own) ** 0.5 * jnp.maximum(own, misfit)
        first = where(own > _NEAR_ZERO * misfit, own, misfit)
        radius = where(state.radius > least, state.radius, first)
        return dataclasses.replace(
            state, radius=jnp.maximum(radius, 2 * length(state.scales * jump))
        )
