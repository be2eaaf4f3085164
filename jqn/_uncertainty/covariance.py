"""Covariance matrices from triangular factors of a Hessian or of `JᵀJ`.

A parameter that the data do not determine gets an infinite error, and one on a bound gets NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import (
    diagonal_matrix,
    diagonal_of,
    divide,
    dot,
    epsilon,
    length,
    outer,
    root,
    where,
)
from jqn._feasible.box import Box
from jqn._methods.least_squares.problem_type import Linearised, Squares
from jqn._methods.least_squares.subproblem import Linear
from jqn._objective.function import Evaluation
from jqn._uncertainty.powers_of_two import normalised, power_of_two, times_power_of_two
from jqn._uncertainty.scaled import Scaled
from jqn._uncertainty.square_root import SquareRoot
from jqn._xla.orthogonal import solve_upper
from jqn._xla.reductions import column_norms
from jqn._xla.small_matrices import cholesky, repeat, row, with_row

# A pivot within this many machine epsilons of zero counts as zero. One just above the limit still
# gives standard errors that are accurate to 1%.
_SINGULAR_EPSILONS = 128
# A parameter counts as on a bound if it is within this fraction of its standard error from it,
# because some solvers stop just inside.
_ON_BOUND = 1e-5
# A fit is stationary if a Gauss-Newton step could remove less than the first fraction of the
# residuals' norm. It is then a saddle point if, in some direction, the full Hessian is negative by
# more than the second fraction of `JᵀJ`.
_STATIONARY, _NEGATIVE_CURVATURE = 1e-3, 1e-2
# A null vector may be wrong by so many times the error of its matrix, times the condition number.
_NULL_VECTOR_ERROR = 32
PLAIN_SQUARES = Squares(1.0, "linear", None)


class Covariance(NamedTuple):
    matrix: Array
    stderr: Array  # It may be in range where the diagonal of the matrix is not.
    valid: Array
    held: Array
    root: SquareRoot
    dof: Array | None = None


class _Inverse(NamedTuple):
    """A generalised inverse of `RᵀR`, as `root·rootᵀ`.

    It is the covariance of those parameters that are not `undetermined`.
    """

    root: Array
    undetermined: Array
    rank: Array
    # The columns of the inverse that are null vectors of `R` or nearly so, and zero for the others.
    null_vectors: Array

    @staticmethod
    def of(factor: Array, free: Array, least_pivot: float, least_share: float) -> "_Inverse":
        kept, n = diagonal_of(factor) > 0, len(factor)
        inverse = solve_upper(factor, jnp.eye(n, dtype=factor.dtype))
        largest = jnp.abs(inverse).max(axis=0)
        significant = where(jnp.abs(inverse) > least_share * largest[None, :], inverse, 0)
        # For a zero pivot, the column of `inverse` is a null vector of the factor. A parameter with
        # a significant component in a null vector is undetermined.
        is_null = free & ~kept
        in_null_space = jnp.any(is_null[None, :] & (significant != 0), axis=1)
        inverse = where(kept[None, :], inverse, 0)
        too_wide = free & ~(jnp.sum(inverse**2, axis=1) * least_pivot**2 < 1)
        is_null |= too_wide.any() & ~(n**0.5 * largest * least_pivot < 1)
        return _Inverse(
            root=inverse,
            undetermined=(free & in_null_space) | too_wide,
            rank=kept.sum(dtype=jnp.int32),
            null_vectors=where(is_null[None, :], significant, 0),
        )

    @property
    def is_null(self) -> Array:
        return (self.null_vectors != 0).any(axis=0)

    @property
    def condition(self) -> Array:
        """An estimate for the part of `R` that determines anything. Its columns have length 1."""
        return jnp.maximum(jnp.abs(where(self.is_null[None, :], 0, self.root)).max(), 1)

    def covariance(
        self, units: "_Units", free: Array, box: Box, is_invalid: Array, accuracy: Array
    ) -> Covariance:
        """Scale back to the user's units, and mark the entries that have no finite error."""
        exponents, factors = units.exponents, where(free, units.factors, 0)[:, None]
        whole = self.root * (factors * units.scatter)
        scaled = where(self.undetermined[:, None], 0, whole)
        matrix, fixed = dot(scaled, scaled.T), jnp.broadcast_to(box.lower == box.upper, free.shape)
        lengths = root(diagonal_of(matrix))
        stderr = times_power_of_two(lengths, exponents)
        matrix = times_power_of_two(matrix, exponents[:, None] + exponents[None, :])
        undetermined = self.undetermined | (free & jnp.isinf(stderr))
        underflows = free & (stderr == 0) & (lengths > 0)
        marks = (undetermined, jnp.inf), (~free, jnp.nan), (fixed, 0.0), (is_invalid[None], jnp.nan)
        for marked, mark in marks:
            matrix = where(marked[:, None] | marked[None, :], mark, matrix)
            stderr = where(marked, mark, stderr)

        columns = where(self.is_null[None, :], self.null_vectors * factors, whole)
        columns = times_power_of_two(columns, exponents[:, None])
        columns = where(is_invalid | underflows.any(), jnp.nan, columns)
        worst = (_SINGULAR_EPSILONS * epsilon(accuracy)) ** 0.5  # Larger entries are significant.
        return Covariance(
            matrix=matrix,
            stderr=stderr,
            valid=~(is_invalid | (undetermined | underflows).any()),
            held=~free,
            root=SquareRoot(columns, self.is_null, jnp.minimum(accuracy, worst)),
        )


class _Units(NamedTuple):
    """The unit of each parameter is `factors · 2^exponents`, whose square may be out of range."""

    factors: Array
    exponents: Array
    scatter: Any = 1.0  # It multiplies all errors.


def is_free(box: Box, x: Array, errors: Array) -> Array:
    """Which parameters are off their bounds, given their `errors` if the others were known."""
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
    """The inverse of the Hessian in the free parameters, after scaling it to a unit diagonal."""
    value, hessian, exponents = found
    diagonal = jnp.abs(diagonal_of(hessian))
    units = divide(1.0, root(where(jnp.isfinite(diagonal), diagonal, 0)))
    free, floor = (
        is_free(box, x, times_power_of_two(units, exponents)),
        _SINGULAR_EPSILONS * epsilon(x),
    )
    units = where(units > 0, units, 1)
    scaled = where(outer(free, free), (hessian + hessian.T) / 2, 0) * outer(units, units)
    factor = _semidefinite_factor(scaled, floor)
    # The factor reproduces the matrix up to rounding, unless the matrix is indefinite.
    defect = jnp.abs(scaled - dot(factor.T, factor))
    is_invalid = ~jnp.all(defect <= floor**0.5) | ~jnp.isfinite(value)
    inverse = _Inverse.of(factor, free, floor**0.5, floor**0.5)
    # Slightly off the minimiser, the null vectors are off by about as much as their pivots.
    accuracy = _NULL_VECTOR_ERROR * (epsilon(x) + defect.max()) * inverse.condition**2
    return inverse.covariance(_Units(units, exponents), free, box, is_invalid, accuracy)


class Reduced(NamedTuple):
    """All that a covariance needs of the residuals. Its shapes do not depend on their number."""

    point: Linearised  # of the normalised residuals
    exponents: Array  # of the parameters' units, in which its Jacobian is theirs
    residual_exponent: Array  # The residuals were divided by two to this power.
    n_data: Array  # the residuals, except masked ones, which are zero and have a zero gradient


def reduced(found: Scaled) -> tuple[Reduced, Array]:
    """Also the weights of the second-order term, `Σ weights·∇²r`."""
    residuals, residual_exponent = normalised(found.value)
    jacobian, column_exponents = normalised(found.derivative)
    x = jnp.zeros_like(jacobian[0])
    summary = Reduced(
        point=PLAIN_SQUARES.point(x, Evaluation(residuals.astype(x.dtype), jacobian, None)),
        exponents=found.exponents - column_exponents + residual_exponent,
        residual_exponent=residual_exponent,
        n_data=((found.value != 0) | (found.derivative != 0).any(axis=1)).sum(dtype=jnp.int32),
    )
    return summary, residuals * power_of_two(-residual_exponent, residuals.dtype)


def of_residuals(
    x: Array,
    found: Reduced,
    box: Box,
    absolute_sigma: Any,
    dof: Array | None = None,
    second: Array | None = None,
    mixing: Callable[[Array], Array] | None = None,
) -> Covariance:
    """The covariance `s²(JᵀJ)⁻¹`, where `s²` is `‖r‖²/dof`, or 1 with `absolute_sigma`.

    Unless `dof` is given, it is the number of data minus the rank of the Jacobian. `second` is the
    second-order term, in the units of `found`. It is used only to detect a saddle point.
    With `mixing`, which is that of a `Sandwich`, the covariance is the sandwich's.
    """
    point, count, least = found.point, found.n_data, _SINGULAR_EPSILONS * epsilon(x)
    exponents = found.exponents - where(absolute_sigma, found.residual_exponent, 0)
    units, residual_norm = divide(1.0, column_norms(point.factor)), root(2 * point.value)
    scatter = divide(residual_norm, root(count.astype(x.dtype)))
    free = is_free(box, x, times_power_of_two(units * where(absolute_sigma, 1, scatter), exponents))
    columns = where(free[:, None], point.factor.T * units[:, None], 0)
    model = Linear.of(columns, point.projected)
    inverse = _Inverse.of(model.factor, free, least, least**0.5)

    is_invalid = ~jnp.isfinite(point.value + where(free, point.grad, 0).sum())
    if second is not None:
        second = where(outer(free, free), second, 0) * outer(units, units)
        identity = jnp.eye(x.size, dtype=x.dtype)
        relative = (1 + _NEGATIVE_CURVATURE) * identity + dot(
            inverse.root.T, dot(second, inverse.root)
        )
        stationary = length(model.projected) <= _STATIONARY * residual_norm
        is_invalid |= stationary & jnp.isfinite(second).all() & jnp.isnan(cholesky(relative)).any()

    dof = jnp.maximum(count - inverse.rank if dof is None else dof, 0)
    accuracy = _NULL_VECTOR_ERROR * epsilon(x) * inverse.condition
    if mixing is not None:
        determined = where(inverse.is_null[None, :], 0, inverse.root)
        matrix = mixing(where(free, units, 0)[:, None] * determined)
        is_invalid |= ~jnp.isfinite(matrix).all()
        undetermined = inverse.undetermined | (free & (inverse.null_vectors != 0).any(axis=1))
        inverse = inverse._replace(root=dot(determined, matrix), undetermined=undetermined)
        residual_norm = root(count.astype(x.dtype))  # The matrix holds the size of the residuals.
    scatter = where(absolute_sigma, 1, divide(residual_norm, root(dof.astype(x.dtype))))
    lacks_variance = (dof == 0) & jnp.logical_not(absolute_sigma)
    inverse = inverse._replace(
        undetermined=inverse.undetermined | (free & lacks_variance),
        null_vectors=where(
            lacks_variance, diagonal_matrix(free.astype(x.dtype)), inverse.null_vectors
        ),
    )
    scales = _Units(where(units > 0, units, 1), exponents, scatter)
    result = inverse.covariance(scales, free, box, is_invalid, accuracy)
    return result._replace(valid=result.valid & ~lacks_variance, dof=dof)
