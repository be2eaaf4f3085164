"""The Gauss-Newton model, with a secant estimate of the second-order term.

The Hessian of half a sum of squares is `JᵀJ + S`. As in Dennis, Gay and Welsch's NL2SOL (Nocedal
and Wright, section 10.3), `S` is estimated from the steps, and is used only while it predicts them
better than `JᵀJ` alone does.

The model is kept in the variables `z = scales·s`, which have the units of the residuals.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_of, divide, dot, epsilon, length, outer, root, where
from jqn._base.tree import pytree, select
from jqn._methods.least_squares.subproblem import Linear
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import branch
from jqn._xla.orthogonal import solve_upper
from jqn._xla.reductions import column_norms
from jqn._xla.small_matrices import cholesky, products

# A step is poor if it achieves less than this share of the decrease that the model predicted.
POOR_FIT = 0.25
# A correction that changes the step by more than this share of it is a new guess, and is not made.
_LARGEST_CORRECTION = 0.5
# A step may not shrink a column of the Jacobian to this share, relative to the residuals, as the
# parameter would be left on a plateau. A column that has already faded, step by step, to the second
# share of its scale may vanish.
_FADED, _GONE = 0.1, 1e-3
# Nor may a step be so many times as long in the columns at its end as in the scales of the region.
_SWOLLEN = 30.0
# While progress is slow, a scale is halved if its column is below this share of it.
_STALE = 1e-4
# One parameter alone has caused the model's error if it accounts for this share of it.
_SOLE_CAUSE = 0.9


@pytree
class Correction:
    """A rejected step, and the residuals as linearised at its end.

    In a curved valley a straight step climbs the side. Under this linearisation, the same region
    gives a step that comes back to the floor, like a second-order correction in SQP.
    """

    is_due: Array
    z: Array  # the rejected step
    factor: Array
    projected: Array
    offset: Array  # by how much this model exceeds `f` at the iterate
    predicted: Array  # the change in `f` that was predicted for the rejected step


@pytree
class GaussNewtonModel:
    factor: Array  # the triangular factor `R` of the scaled Jacobian
    projected: Array  # `Qᵀr`
    second_order: Array  # `S`
    scales: Array  # the greatest length that each column of `J` has had, or more after a fade
    uses_second_order: Array
    correction: Correction
    is_unscaled: Array

    @staticmethod
    def zero(x: Array, is_unscaled: Array) -> "GaussNewtonModel":
        matrix, zeros, no = jnp.zeros((x.size,) * 2, x.dtype), jnp.zeros_like(x), jnp.asarray(False)
        zero = jnp.zeros((), x.dtype)
        return GaussNewtonModel(
            factor=matrix,
            projected=zeros,
            second_order=matrix,
            scales=zeros,
            uses_second_order=no,
            correction=Correction(
                is_due=no, z=zeros, factor=matrix, projected=zeros, offset=zero, predicted=zero
            ),
            is_unscaled=is_unscaled,
        )

    @property
    def units(self) -> Array:
        """`s = units·z`. A parameter that has never had an effect does not move."""
        return divide(1.0, self.scales)

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        """The inverse of `JᵀJ` times `v`."""
        image = solve_upper(self.factor, self.units * v, transposed=True)
        return self.units * solve_upper(self.factor, image)

    def in_scales(self, scales: Array) -> "GaussNewtonModel":
        ratios = divide(self.scales, scales)
        return dataclasses.replace(
            self,
            factor=self.factor * ratios[None, :],
            second_order=self.second_order * outer(ratios, ratios),
            scales=scales,
        )

    def at(self, point: Any) -> "GaussNewtonModel":
        """With the Jacobian and the residuals of `point`."""
        rescaled = self.in_scales(jnp.maximum(self.scales, column_norms(point.factor)))
        no = jnp.zeros_like(self.correction.is_due)
        return dataclasses.replace(
            rescaled,
            factor=point.factor[:-1] * rescaled.units[None, :],
            projected=point.projected[:-1],
            correction=dataclasses.replace(self.correction, is_due=no),
        )

    def linearised(self) -> Linear:
        """The linear least-squares problem that the next step is to solve."""

        def augmented(plain: Linear) -> Linear:
            # Large residuals square the condition of the problem itself, so this loses nothing.
            hessian = products(plain.factor.T, plain.factor.T) + self.second_order
            factor = cholesky(hessian).T
            is_definite = jnp.all(diagonal_of(factor) ** 2 > epsilon(factor) * diagonal_of(hessian))
            factor = where(is_definite, factor, plain.factor)
            right = solve_upper(factor, dot(plain.projected, plain.factor), transposed=True)
            return select(is_definite, Linear(factor, right), plain)

        correction, plain = self.correction, Linear(self.factor, self.projected)
        own = select(correction.is_due, Linear(correction.factor, correction.projected), plain)
        return branch(self.uses_second_order & ~correction.is_due, augmented, own)

    def safeguarded(self, z: Array) -> Array:
        """`z`, or the rejected step shortened, if `z` is a correction that predicts little."""
        correction = self.correction

        def if_worthwhile(z: Array) -> Array:
            change = correction.offset + Linear(correction.factor, correction.projected).change(z)
            is_worthwhile = (
                (dot(self.projected, dot(self.factor, z)) < 0)
                & (change < POOR_FIT * correction.predicted)
                & (length(z - correction.z) < _LARGEST_CORRECTION * length(correction.z))
            )
            return where(is_worthwhile, z, POOR_FIT * correction.z)

        return branch(correction.is_due, if_worthwhile, z)

    def distortions(self, origin: Any, trial: Any) -> tuple[Array, Array]:
        """Whether a column of `J` fades over a step, and whether one swells.

        Either shows that the step is too long, even if it lowers `f`.
        """
        before, after = column_norms(origin.factor), column_norms(trial.factor)
        fall = jnp.minimum(root(divide(trial.value, origin.value)).astype(after.dtype), 1)
        fades = (after < _FADED * fall * before) & (before > _GONE * self.scales)
        s = trial.x - origin.x
        return fades.any(), length(after * s) > _SWOLLEN * length(self.scales * s)

    def after_accepted(
        self, trial: Any, pair: SecantPair, z: Array, is_slow: Array
    ) -> "GaussNewtonModel":
        """The model at the end of the step `z`."""
        moved = self.at(trial)
        s, y = moved.scales * where(pair.is_taken, pair.s, 0), moved.units * pair.y
        # `S` must explain the part of `y` that the two Jacobians do not, by the trapezoid rule.
        before = dot(dot(self.factor, z), self.factor) * self.scales * moved.units
        target = y - (before + dot(dot(moved.factor, s), moved.factor)) / 2
        second_order = secant_update(moved.second_order, s, y, target)
        second_order = where(jnp.isfinite(second_order).all(), second_order, 0)
        moved = dataclasses.replace(moved, second_order=second_order)
        # A scale from a far start, or from an old fade, would freeze its parameter, so it decays.
        is_stale = is_slow & (column_norms(trial.factor) < _STALE * moved.scales)
        return moved.in_scales(where(is_stale, moved.scales / 2, moved.scales))

    def has_caused_miss(self, pair: SecantPair, z: Array) -> Array:
        """Which parameter, if any, accounts for nearly all the model's error over the step `z`."""
        errors = jnp.abs(z * (self.units * pair.y - dot(dot(self.factor, z), self.factor)))
        return errors > _SOLE_CAUSE * errors.sum()

    def narrowed(self, is_narrowed: Array, z: Array, shrink: Array) -> "GaussNewtonModel":
        """With larger scales, so that the radius `‖z‖` allows them `shrink` times their step."""
        factors = where(is_narrowed, divide(length(z), shrink * jnp.abs(z)), 1)
        correction = dataclasses.replace(self.correction, is_due=jnp.zeros_like(self.is_unscaled))
        return dataclasses.replace(self, correction=correction).in_scales(factors * self.scales)

    def after_rejected(
        self, points: tuple[Any, Any], pair: SecantPair, z: Array, change: Array, predicted: Array
    ) -> "GaussNewtonModel":
        """With a correction if one is worthwhile, or larger scales where the step went too far.

        `points` are the two ends of the step `z`. A correction is never followed by another.
        """
        (origin, trial), is_finite = points, jnp.isfinite(change)
        change = where(is_finite, change, 0)
        # Where `f` has more than doubled, the columns say nothing of the way to the solution.
        is_informative = is_finite & (change < origin.value.astype(change.dtype))
        fades, swells = (is_informative & each for each in self.distortions(origin, trial))
        there = Linear(trial.factor[:-1] * self.units[None, :], trial.projected[:-1])
        could_succeed = change - dot(there.projected, there.projected) / 2 < POOR_FIT * predicted
        correction = Correction(
            is_due=is_finite & could_succeed & ~self.correction.is_due & ~fades & ~swells,
            z=z,
            factor=there.factor,
            projected=there.projected - dot(there.factor, z),
            offset=change + there.change(-z),
            predicted=predicted,
        )
        # After a fade, a parameter that the step changed by half may not do so in the next region.
        sizes = jnp.abs(origin.x)
        floor = where(fades & (2 * jnp.abs(pair.s) > sizes), divide(length(z), sizes), 0)
        swollen = where(swells, column_norms(trial.factor), 0)
        scales = jnp.maximum(jnp.maximum(self.scales, swollen), floor)
        return dataclasses.replace(self, correction=correction).in_scales(scales)


def secant_update(second_order: Array, s: Array, y: Array, target: Array) -> Array:
    """The least change to `S`, in the metric that `y` gives, for which `S·s = target`."""
    curved = dot(second_order, s)
    # `S` shrinks with the residuals, which an update along one direction cannot show.
    size = jnp.minimum(jnp.abs(divide(dot(s, target), dot(s, curved), 1.0)), 1)
    miss, weights = target - size * curved, y * divide(1.0, jnp.maximum(dot(s, y), 0))
    miss -= dot(miss, s) / 2 * weights
    return size * second_order + outer(miss, weights) + outer(weights, miss)
