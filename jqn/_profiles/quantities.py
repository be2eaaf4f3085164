"""The functions of the parameters that are profiled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.layout import Layout
from jqn._base.numerics import dot, root, where
from jqn._base.tree import PyTree, pytree, static
from jqn._objective.function import Function, VectorFunction, as_vector
from jqn._objective.tracing import Role
from jqn._profiles.rise import Rise
from jqn._profiles.staging import evaluated, shared
from jqn._uncertainty.fit import traced_at
from jqn._uncertainty.powers_of_two import normalised, power_of_two
from jqn._uncertainty.propagation import checked_quantities
from jqn._uncertainty.table import names_of

_MOST_LISTED = 50  # An error lists so many names.


@pytree
class Quantities:
    """A vector function of `u`, and its linearisation at the fit."""

    function: Function
    units: Array  # of the parameters
    centre: Array  # the values at the fit
    errors: Array  # their standard errors, or 1 where those are zero
    gradients: Array  # of the `standardised` values, as rows
    layout: Layout = static()  # of the values

    @staticmethod
    def of(function: Function, rise: Rise) -> "Quantities":
        layout = checked_quantities(function, "of")
        arguments = function, rise.units, rise.centre, rise.covariance
        centre, errors, gradients = evaluated(_linearised, *arguments)
        return Quantities(function, rise.units, centre, errors, gradients, layout)

    def __call__(self, u: Array) -> Array:
        return as_vector(self.function(self.units * u).outputs, u.dtype)

    def standardised(self, values: Array) -> Array:
        return (values - self.centre) / self.errors


def _linearised(function: Function, units: Array, u: Array, covariance: Array) -> tuple:
    found = lax.stop_gradient(function).differentiated(lax.stop_gradient(units * u))
    jacobian = found.derivative * units[None, :]
    transposed, exponents = normalised(where(jnp.isfinite(jacobian), jacobian, 0).T)
    errors = root(jnp.sum(transposed * dot(covariance, transposed), axis=0))
    errors = where(errors > 0, errors, 1)
    values = as_vector(function(units * u).outputs, u.dtype)
    return values, errors * power_of_two(exponents, u.dtype), transposed.T / errors[:, None]


def traced_quantities(of: Any, params: PyTree) -> Function:
    role = Role("of", VectorFunction, meets_bounds=True)
    return shared(traced_at(_as_function(of, params), params, (), role), params)


def _as_function(of: Any, params: PyTree) -> Any:
    """`of` may also be `None` for all the parameters, or one of their names, or several."""
    if of is None:
        return lambda params: params
    chosen = of if isinstance(of, tuple | list) else [of]
    if not all(isinstance(name, str) for name in chosen):
        return of
    names = names_of(params)
    for name in (name for name in chosen if name not in names):
        known = ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
        raise ValueError(f"`of` names {name!r}, which is no parameter. The names are: {known}.")
    return functools.partial(_entries, jax.tree.map(names.index, of))


def _entries(indices: PyTree, params: PyTree) -> PyTree:
    flat = as_vector(params, Layout.of(params, "x").dtype)
    return jax.tree.map(lambda i: flat[i], indices)
