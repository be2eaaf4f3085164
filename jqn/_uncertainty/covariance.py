"""Covariance matrices from triangular factors. What the data leave open is infinite or NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_of, divide, dot, epsilon, length, outer, root, where
from jqn._feasible.box import Box
from jqn._methods.least_squares.problem_type import Squares
from jqn._methods.least_squares.subproblem import Linear
from jqn._objective.function import Evaluation
from jqn._uncertainty.powers_of_two import normalised, power_of_two, times_power_of_two
from jqn._uncertainty.scaled import Scaled
from jqn._xla.orthogonal import solve_upper
from jqn._xla.reductions import column_norms
from jqn._xla.small_matrices import cholesky, repeat, row, with_row

# A pivot within so many last bits of zero is rounding. One just above gives errors good to 1%.
_SINGULAR = 128
# A parameter within this share of its error from a bound is on it: some solvers stop just inside.
_ON_BOUND = 1e-5
# A fit is stationary if a step could explain less than this share of the residuals, and a saddle
# if it then curves down by more than this share of what `JᵀJ` gives.
_STATIONARY, _CURVES_DOWN = 1e-3, 1e-2
_SQUARES = Squares(1.0, "linear", None)


class Covariance(NamedTuple):
    matrix: Array
    stderr: Array  # It may be in range where the diagonal of the matrix is not.
    valid: Array
    held: Array
    dof: Array | None = None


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

    def covariance(
        self, units: Array, exponents: Array, free: Array, box: Box, broken: Array
    ) -> Covariance:
        """The unit of each parameter is `units · 2^exponents`, whose square may be out of range."""
        scaled = self.root * where(self.undetermined, 0, units)[:, None]
        matrix, fixed = dot(scaled, scaled.T), jnp.broadcast_to(box.lower == box.upper, free.shape)
        lengths = root(diagonal_of(matrix))
        stderr = times_power_of_two(lengths, exponents)
        matrix = times_power_of_two(matrix, exponents[:, None] + exponents[None, :])
        undetermined = self.undetermined | (free & jnp.isinf(stderr))
        underflows = free & (stderr == 0) & (lengths > 0)
        marks = (undetermined, jnp.inf), (~free, jnp.nan), (fixed, 0.0), (broken[None], jnp.nan)
        for marked, mark in marks:
            matrix = where(marked[:, None] | marked[None, :], mark, matrix)
            stderr = where(marked, mark, stderr)
        return Covariance(matrix, stderr, ~(broken | (undetermined | underflows).any()), ~free)


def _is_free(box: Box, x: Array, errors: Array, exponents: Array) -> Array:
    """`errors · 2^exponents` is each parameter's error if the others were known."""
    errors = times_power_of_two(errors, exponents)
    margin = _ON_BOUND * where(jnp.isfinite(errors), errors, 0)
    return jnp.minimum(x - box.lower, box.upper - x) > margin


def _semidefinite_factor(matrix: Array, floor: float) -> Array:
    """Cholesky's upper factor, with a zero row for each pivot below `floor`."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def next_row(k: Array, upper: Array) -> Array:
        rest = row(matrix, k) - dot(row(upper.T, k), upper)
        pivot = root(where(row(rest, k) > floor, row(rest, k), 0))
        return with_row(upper, where(index >= k, rest, 0) * divide(1.0, pivot), k)

    return repeat(len(matrix), next_row, jnp.zeros_like(matrix))


def of_likelihood(x: Array, found: Scaled, box: Box) -> Covariance:
    value, hessian, exponents = found
    diagonal = jnp.abs(diagonal_of(hessian))
    units = divide(1.0, root(where(jnp.isfinite(diagonal), diagonal, 0)))
    free, floor = _is_free(box, x, units, exponents), _SINGULAR * epsilon(x)
    units = where(units > 0, units, 1)
    scaled = where(outer(free, free), (hessian + hessian.T) / 2, 0) * outer(units, units)
    factor = _semidefinite_factor(scaled, floor)
    # What the factor leaves out is rounding, unless the matrix is indefinite.
    explained = jnp.all(jnp.abs(scaled - dot(factor.T, factor)) <= floor**0.5)
    inverse = _Inverse.of(factor, free, floor**0.5, floor**0.5)
    return inverse.covariance(units, exponents, free, box, ~explained | ~jnp.isfinite(value))


def _count_of_data(found: Scaled) -> Array:
    """A residual that is zero and has no slope in any parameter is a masked gap, and no datum."""
    return ((found.value != 0) | (found.derivative != 0).any(axis=1)).sum(dtype=jnp.int32)


def of_residuals(
    x: Array,
    found: Scaled,
    box: Box,
    absolute_sigma: Any,
    dof: Array | None = None,
    second_order_term: Callable[[Array, Array], Array | None] = lambda exponents, weights: None,
) -> Covariance:
    """Unless `dof` is given, it is the count of the data less the rank of the Jacobian.

    `second_order_term` gives `Σ weights·∇²r` in the given units. It serves only to tell a saddle.
    """
    residuals, residual_exponent = normalised(found.value)
    jacobian, column_exponents = normalised(found.derivative)
    point = _SQUARES.point(x, Evaluation(residuals.astype(x.dtype), jacobian, None))
    # In these units of the parameters, `jacobian` is the derivative of `residuals`.
    natural = found.exponents - column_exponents + residual_exponent
    exponents = natural - where(absolute_sigma, residual_exponent, 0)

    count, least = _count_of_data(found), _SINGULAR * epsilon(x)
    units, misfit = divide(1.0, column_norms(point.factor)), root(2 * point.value)
    scatter = divide(misfit, root(count.astype(x.dtype)))
    free = _is_free(box, x, units * where(absolute_sigma, 1, scatter), exponents)
    columns = where(free[:, None], point.factor.T * units[:, None], 0)
    model = Linear.of(columns, point.projected)
    inverse = _Inverse.of(model.factor, free, least, least**0.5)

    broken = ~jnp.isfinite(point.value + where(free, point.grad, 0).sum())
    weights = residuals * power_of_two(-residual_exponent, residuals.dtype)
    if (second := second_order_term(natural, weights)) is not None:
        second = where(outer(free, free), second, 0) * outer(units, units)
        identity = jnp.eye(x.size, dtype=x.dtype)
        relative = (1 + _CURVES_DOWN) * identity + dot(inverse.root.T, dot(second, inverse.root))
        stationary = length(model.projected) <= _STATIONARY * misfit
        broken |= stationary & jnp.isfinite(second).all() & jnp.isnan(cholesky(relative)).any()

    dof = jnp.maximum(count - inverse.rank if dof is None else dof, 0)
    units *= where(absolute_sigma, 1, divide(misfit, root(dof.astype(x.dtype))))
    lacks_variance = (dof == 0) & jnp.logical_not(absolute_sigma)
    inverse = inverse._replace(undetermined=inverse.undetermined | (free & lacks_variance))
    result = inverse.covariance(units, exponents, free, box, broken)
    return result._replace(valid=result.valid & ~lacks_variance, dof=dof)
