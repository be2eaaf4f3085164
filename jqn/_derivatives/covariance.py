"""Covariance matrices from triangular factors. What the data leave open is infinite or NaN."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.orthogonal import solve_upper
from jqn._backend.reductions import column_norms
from jqn._backend.small_matrices import cholesky, repeat, row, with_row
from jqn._base.numerics import diagonal_of, divide, dot, epsilon, length, outer, root, where
from jqn._base.point import Linearised
from jqn._curvature.levenberg import Linear
from jqn._regions.box import Box

# A pivot within so many last bits of zero is rounding. One just above gives errors good to 1%.
_SINGULAR = 128
# A parameter within this share of its error from a bound is on it: some solvers stop just inside.
_ON_BOUND = 1e-5
# A fit is stationary if a step could explain less than this share of the residuals, and a saddle
# if it then curves down by more than this share of what `JᵀJ` gives.
_STATIONARY, _CURVES_DOWN = 1e-3, 1e-2


class Covariance(NamedTuple):
    matrix: Array
    valid: Array
    held: Array


class _Inverse(NamedTuple):
    """A generalised inverse of `RᵀR` is `root·rootᵀ`. It holds for all but the `undetermined`."""

    root: Array
    undetermined: Array
    rank: Array

    @staticmethod
    def of(factor: Array, free: Array, least_pivot: float, least_share: float) -> "_Inverse":
        kept = diagonal_of(factor) > 0
        inverse = solve_upper(factor, jnp.eye(len(factor), dtype=factor.dtype))
        # The column of a zero pivot is a direction in which nothing changes.
        flat = where((free & ~kept)[None, :], jnp.abs(inverse), 0)
        loose = jnp.any(flat > least_share * flat.max(axis=0, keepdims=True), axis=1)
        inverse = where(kept[None, :], inverse, 0)
        too_wide = ~(jnp.sum(inverse**2, axis=1) * least_pivot**2 < 1)
        return _Inverse(inverse, free & (loose | too_wide), kept.sum(dtype=jnp.int32))

    def covariance(self, units: Array, free: Array, box: Box, broken: Array) -> Covariance:
        scaled = self.root * where(self.undetermined, 0, units)[:, None]
        matrix, fixed = dot(scaled, scaled.T), jnp.broadcast_to(box.lower == box.upper, free.shape)
        for marked, mark in ((self.undetermined, jnp.inf), (~free, jnp.nan), (fixed, 0.0)):
            matrix = where(marked[:, None] | marked[None, :], mark, matrix)
        return Covariance(where(broken, jnp.nan, matrix), ~broken & ~self.undetermined.any(), ~free)


def _is_free(box: Box, x: Array, errors: Array) -> Array:
    """`errors` are those that each parameter would have if the others were known."""
    return jnp.minimum(x - box.lower, box.upper - x) > _ON_BOUND * errors


def _semidefinite_factor(matrix: Array, floor: float) -> Array:
    """Cholesky's upper factor, with a zero row for each pivot below `floor`."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def next_row(k: Array, upper: Array) -> Array:
        rest = row(matrix, k) - dot(row(upper.T, k), upper)
        pivot = root(where(row(rest, k) > floor, row(rest, k), 0))
        return with_row(upper, where(index >= k, rest, 0) * divide(1.0, pivot), k)

    return repeat(len(matrix), next_row, jnp.zeros_like(matrix))


def of_likelihood(x: Array, value: Array, hessian: Array, box: Box) -> Covariance:
    diagonal = jnp.abs(diagonal_of(hessian))
    units = divide(1.0, root(where(jnp.isfinite(diagonal), diagonal, 0)))
    free, floor = _is_free(box, x, units), _SINGULAR * epsilon(x)
    units = where(units > 0, units, 1)
    scaled = where(outer(free, free), (hessian + hessian.T) / 2, 0) * outer(units, units)
    factor = _semidefinite_factor(scaled, floor)
    # What the factor leaves out is rounding, unless the matrix is indefinite.
    explained = jnp.all(jnp.abs(scaled - dot(factor.T, factor)) <= floor**0.5)
    inverse = _Inverse.of(factor, free, floor**0.5, floor**0.5)
    return inverse.covariance(units, free, box, ~explained | ~jnp.isfinite(value))


def of_residuals(
    point: Linearised, count: Any, second: Array | None, box: Box, absolute_sigma: Any
) -> Covariance:
    """`second` is `Σ r·∇²r`, if known. It serves only to tell a saddle."""
    x, least = point.x, _SINGULAR * epsilon(point.x)
    units, misfit = divide(1.0, column_norms(point.factor)), root(2 * point.value.astype(x.dtype))
    scatter = misfit / jnp.sqrt(jnp.asarray(count, x.dtype))
    free = _is_free(box, x, units * where(absolute_sigma, 1, scatter))
    columns = where(free[:, None], point.factor.T * units[:, None], 0)
    model = Linear.of(columns, point.projected)
    inverse = _Inverse.of(model.factor, free, least, least**0.5)

    broken = ~jnp.isfinite(point.value + where(free, point.grad, 0).sum())
    if second is not None:
        second = where(outer(free, free), second, 0) * outer(units, units)
        identity = jnp.eye(x.size, dtype=x.dtype)
        relative = (1 + _CURVES_DOWN) * identity + dot(inverse.root.T, dot(second, inverse.root))
        stationary = length(model.projected) <= _STATIONARY * misfit
        broken |= stationary & jnp.isfinite(second).all() & jnp.isnan(cholesky(relative)).any()
    freedom = jnp.maximum(count - inverse.rank, 0).astype(x.dtype)
    units *= where(absolute_sigma, 1, divide(misfit, root(freedom)))
    is_open = free & (freedom == 0) & jnp.logical_not(absolute_sigma)
    inverse = inverse._replace(undetermined=inverse.undetermined | is_open)
    return inverse.covariance(units, free, box, broken)
