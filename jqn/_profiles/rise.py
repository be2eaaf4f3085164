"""The rise of minus the log-likelihood above its value at the fit.

It is a function of `u = x / units`. The units are powers of two near the standard errors, so the
bounds stay exact, and no square of an error leaves the range of the dtype.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.layout import Layout
from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, length, root, where
from jqn._base.tree import PyTree, pytree, static
from jqn._feasible.box import Box, clip
from jqn._methods.least_squares.stopping import last_step_share
from jqn._objective.function import Function, VectorFunction, as_vector
from jqn._profiles.student import student_quantile
from jqn._uncertainty.fit import Solution
from jqn._uncertainty.powers_of_two import exponent_of, power_of_two
from jqn._uncertainty.record import Uncertainty
from jqn._xla.reductions import norm
from jqn._xla.small_matrices import row

# Residuals are rounding if they make an error smaller than so many last bits of its parameter.
_EXACT_BITS = 16
_NEAR_ZERO = 5  # A parameter within so many errors of zero has no relative error.
# The diagonal of the first model is raised by so many last bits for each parameter, so that
# rounding leaves it positive definite.
_RIDGE_BITS = 8
# A point counts as lower than the fit if it is so by this much, and by so many times the rounding.
# The ends of an interval would then move by a thousandth of an error.
_LEAST_FALL, _FALL_ROUNDINGS = 1e-3, 16


class Lowest(NamedTuple):
    """The lowest point seen. It is the fit itself, unless another `is_lower`."""

    is_lower: Array
    x: PyTree
    rise: Array


@pytree
class Rise:
    function: Function
    outputs: Array  # at the fit: the value of the likelihood, or the residuals
    weight: Array  # the inverse of the residuals' standard deviation, or 1
    dof: Array | None  # It is `None` unless the variance is estimated.
    is_exact: Array  # The variance is estimated, and is zero as far as the fit can tell.
    rounding: Array  # of the rise
    units: Array
    centre: Array  # the fit
    gradient: Array  # there
    box: Box
    covariance: Array  # It is positive definite, and a guess where the error bars give none.
    has_error: Array  # The error bars give this parameter's row of the covariance.
    layout: Layout = static()

    @staticmethod
    def at(function: Function, solution: Solution, found: Uncertainty) -> "Rise":
        """The variance of the residuals is estimated if `found` has degrees of freedom."""
        layout, x = solution.layout, solution.x
        outputs, stderr = _outputs(function, x), layout.flatten(found.stderr)
        is_on_a_bound = (layout.flatten(found.held) > 0) & (solution.box.lower < solution.box.upper)
        dof, weight = None, jnp.ones((), outputs.dtype)
        if found.dof is not None:
            dof = jnp.maximum(found.dof - is_on_a_bound.sum(dtype=jnp.int32), 0)
            weight = divide(root(dof.astype(outputs.dtype)), norm(outputs))

        def value(x: Array) -> Array:
            return _change(function, x, outputs, weight)

        # From a bound, the function rises by ½ over at most half the inverse of its slope.
        gradient = jax.grad(value)(lax.stop_gradient(x))
        guess = where(is_on_a_bound, divide(0.5, jnp.abs(gradient)), 0)
        guess = where(guess > 0, guess, where(jnp.isfinite(x) & (x != 0), jnp.abs(x), 1))
        has_error = (stderr > 0) & jnp.isfinite(stderr)
        units = power_of_two(exponent_of(where(has_error, stderr, guess)), x.dtype)

        rows = layout.columns(found._checked_root().determined.T).T / units[:, None]
        rows = where(has_error[:, None] & jnp.isfinite(rows), rows, 0)
        ridge = where((rows != 0).any(axis=1), _RIDGE_BITS * x.size * epsilon(x), jnp.ones_like(x))
        covariance = dot(rows, rows.T) + diagonal_matrix(ridge)
        gradient = where(jnp.isfinite(gradient), gradient * units, 0)
        is_exact = jnp.asarray(False)
        if dof is not None:
            errors = where(layout.flatten(found.held) > 0, jnp.nan, stderr)
            newton = length(dot(where(has_error, gradient, 0), rows))
            is_exact = _is_exact(x, errors, newton, dof, layout.epsilon)
        return Rise(
            function=function,
            outputs=outputs,
            weight=weight,
            dof=dof,
            is_exact=is_exact,
            rounding=_rounding(outputs, solution.box.movable(x / units), layout.epsilon),
            units=units,
            centre=x / units,
            gradient=lax.stop_gradient(gradient),
            box=Box(solution.box.lower / units, solution.box.upper / units),
            covariance=lax.stop_gradient((covariance + covariance.T) / 2),
            has_error=has_error,
            layout=layout,
        )

    def __call__(self, u: Array) -> Array:
        return _change(self.function, self.units * u, self.outputs, self.weight)

    def inside(self, u: Array) -> Array:
        return clip(u, self.box.lower, self.box.upper)

    def radius(self, sigma: Any) -> Array:
        """An interval ends where the rise is half the square of this."""
        if self.dof is None:
            return sigma
        return student_quantile(sigma, jnp.maximum(self.dof, 1))

    def lowest_among(self, points: Array, rises: Array) -> Lowest:
        """A Newton step from the fit is tried too, since that may not have converged."""
        gradient = self.box.projected_gradient(self.centre, self.gradient)
        newton = self.inside(self.centre - dot(self.covariance, gradient))
        points = jnp.concatenate([points, newton[None]])
        rises = jnp.concatenate([rises, self(newton)[None]])
        least = jnp.min(rises := where(jnp.isnan(rises), 0, rises))
        is_lower = (least < -_LEAST_FALL - _FALL_ROUNDINGS * self.rounding) & ~self.is_exact
        index = where(rises == least, jnp.arange(len(rises), dtype=jnp.int32), 0).max()
        u = where(is_lower, row(points, index), self.centre)
        return Lowest(is_lower, self.layout.unflatten(self.units * u), where(is_lower, least, 0))


def _rounding(outputs: Array, u: Array, eps: float) -> Array:
    """The parameters `u` are rounded, and so is the value of a likelihood."""
    of_parameters = max(eps, epsilon(outputs)) * jnp.abs(u).max()
    of_value = 0 if outputs.ndim else (epsilon(outputs) * jnp.abs(outputs)).astype(u.dtype)
    return lax.stop_gradient(jnp.maximum(of_parameters, of_value))


def _is_exact(x: Array, errors: Array, newton: Array, dof: Array, eps: float) -> Array:
    """Whether the residuals are only rounding, or only what the solver's tolerance has left.

    `errors` are NaN for the parameters that are held. `newton` is the length of a Newton step, in
    errors. One precise parameter alone, such as a date, does not make a fit exact.
    """
    relative = where(errors == 0, 0, divide(errors, jnp.abs(x), jnp.inf))
    is_free, is_zero = ~jnp.isnan(errors), jnp.abs(x) <= (_NEAR_ZERO + newton) * errors
    are_precise = ~is_free | (relative <= eps**0.5) | (is_zero & jnp.isfinite(errors))
    precision = where(is_free, relative, jnp.inf).min()
    is_left_over = (2 * newton**2 > dof.astype(newton.dtype)) & (
        newton * precision <= last_step_share(eps)
    )
    return are_precise.all() & ((precision <= _EXACT_BITS * eps) | is_left_over)


def _outputs(function: Function, x: Array) -> Array:
    outputs = function(x).outputs
    return as_vector(outputs, x.dtype) if isinstance(function, VectorFunction) else outputs


def _change(function: Function, x: Array, old: Array, weight: Array) -> Array:
    new = _outputs(function, x)
    # The difference of two sums of squares would lose the digits of their common part.
    change = dot((new - old) * weight, (new + old) * weight) / 2 if new.ndim else new - old
    return change.astype(x.dtype)
