"""Compute an `Uncertainty`: differentiate the function, and invert."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.tree import pytree, static
from jqn._feasible.box import Box
from jqn._objective.function import Function, VectorFunction
from jqn._uncertainty import covariance, scaled
from jqn._uncertainty.fit import Derivatives, Solution
from jqn._uncertainty.record import Uncertainty
from jqn._uncertainty.sandwich import Sandwich
from jqn._uncertainty.square_root import SquareRoot
from jqn._xla.compiling import Setting, called_once, transformable
from jqn._xla.mesh import setting_of


@pytree
class _Request:
    """The inputs that do not depend on the user's function."""

    solution: Solution
    dof: Any  # the degrees of freedom, or `None` to count them from the residuals
    sandwich: Sandwich | None
    absolute_sigma: bool = static()


def _in_one_program(derivatives: Derivatives, request: _Request) -> Uncertainty:
    (first, second, data), params = derivatives, request.solution.params
    found = scaled.in_suitable_units(first, params, data)
    if not found.value.ndim:
        return _of_likelihood(request, found)
    reduced, weights = covariance.reduced(found)
    term = None if second is None else second(reduced.exponents, params, data, weights)
    return _of_residuals(request, reduced, term, found)


def _in_stages(derivatives: Derivatives, request: _Request) -> Uncertainty:
    """Each stage is traced on its own, so an edited function repeats only its derivatives."""
    (first, second, data), params = derivatives, request.solution.params
    found, n = scaled.in_suitable_units_eagerly(first, params, data), request.solution.layout.size
    if not found.value.ndim:
        return called_once(_of_likelihood, n**3, request, found)
    reduced, weights = _reduced_eagerly(found)
    term = None if second is None else second.called_once(reduced.exponents, params, data, weights)
    if request.sandwich is None:
        return called_once(_of_residuals, n**3, request, reduced, term, None)
    return called_once(_of_residuals, found.derivative.size * n, request, reduced, term, found)


def _reduced_eagerly(found: scaled.Scaled) -> tuple[covariance.Reduced, Array]:
    m, n = found.derivative.shape
    return called_once(covariance.reduced, m * n * n, found)


def _of_likelihood(request: _Request, found: scaled.Scaled) -> Uncertainty:
    solution = request.solution
    return _uncertainty_of(solution, covariance.of_likelihood(solution.x, found, solution.box))


def _of_residuals(
    request: _Request, reduced: covariance.Reduced, second_order_term: Array | None, found: Any
) -> Uncertainty:
    """Only a sandwich reads the residuals and the Jacobian in `found`."""
    solution, sandwich = request.solution, request.sandwich
    matrices = covariance.of_residuals(
        solution.x,
        reduced,
        solution.box,
        request.absolute_sigma and sandwich is None,
        request.dof,
        second_order_term,
        None if sandwich is None else functools.partial(sandwich.mixing, found),
    )
    return _uncertainty_of(solution, matrices)


def _uncertainty_of(solution: Solution, found: covariance.Covariance) -> Uncertainty:
    layout, root = solution.layout, found.root
    # In a tree of mixed precision, the error of a float32 leaf may overflow or underflow.
    kept = layout.representable(found.stderr)
    is_lost = (kept != found.stderr) & ((kept == 0) | jnp.isinf(kept))
    columns = layout.columns(root.columns.T, undo=True).T
    return Uncertainty(
        x=solution.params,
        stderr=layout.unflatten(found.stderr),
        covariance=layout.interleaved(found.matrix, undo=True),
        valid=found.valid & ~is_lost.any(),
        held=jax.tree.map(lambda v: v > 0, layout.unflatten(found.held.astype(layout.dtype))),
        dof=found.dof,
        _root=SquareRoot(columns, root.is_undetermined, root.accuracy),
    )


def _unbounded(reduced: covariance.Reduced, dof: Array, absolute_sigma: Array) -> Array:
    x = reduced.point.x
    box = Box(*(jnp.asarray(side, x.dtype) for side in (-jnp.inf, jnp.inf)))
    return covariance.of_residuals(x, reduced, box, absolute_sigma, dof).matrix


def _of_jacobian(found: scaled.Scaled, dof: Array, absolute_sigma: Array) -> Array:
    return _unbounded(covariance.reduced(found)[0], dof, absolute_sigma)


def covariance_of(residuals: Any, jacobian: Any, dof: Any, absolute_sigma: bool) -> Array:
    """The covariance from a given Jacobian and residuals.

    The triangular factor `R` of the Jacobian, with the projected residuals `Qᵀr`, serves as well.
    """
    n = jacobian.shape[1]
    found = scaled.Scaled(residuals, jacobian, np.zeros(n, np.int32))  # type: ignore[arg-type]
    if (setting := setting_of((found, dof))) is not Setting.EAGER:
        return transformable(_of_jacobian, (), setting)(found, dof, absolute_sigma)
    return called_once(_unbounded, n**3, _reduced_eagerly(found)[0], dof, absolute_sigma)


def error_bars(
    function: Function,
    solution: Solution,
    absolute_sigma: bool = False,
    dof: Any = None,
    sandwich: Sandwich | None = None,
) -> Uncertainty:
    # The second-order term serves only to recognise a saddle of the plain sum of squares.
    is_squared = isinstance(function, VectorFunction)
    is_squared &= sandwich is None or sandwich.loss == "linear"
    derivatives = Derivatives.of(function, solution.params, with_second_order_term=is_squared)
    request = _Request(solution, dof, sandwich, absolute_sigma)
    if (setting := setting_of((derivatives, request))) is Setting.EAGER:
        found = _in_stages(derivatives, request)
        return jax.block_until_ready(jax.device_put(found, may_alias=False))
    inputs = derivatives.shared() if setting is Setting.TRANSFORMED else derivatives, request
    return transformable(_in_one_program, inputs, setting)(*inputs)
