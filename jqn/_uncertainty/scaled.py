"""Jacobians and Hessians in units of the parameters in which they neither overflow nor underflow.

An error of 1e-20 has a Hessian of 1e40, which float32 cannot hold. So the derivatives are taken in
`z`, where the parameters are `x + 2^exponents · z`. The exponents are zero unless that fails.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import diagonal_of, dot, where
from jqn._base.tree import zeros
from jqn._objective.function import Function, as_vector
from jqn._objective.objective import Objective
from jqn._objective.problem_type import ProblemType
from jqn._uncertainty.normalised_operands import with_normalised_operands
from jqn._uncertainty.powers_of_two import exponent_of, largest_exponent, power_of_two
from jqn._xla.control import varying_like
from jqn._xla.reductions import max_keeping_nan
from jqn._xla.traced import Traced

# The user's units serve if they give each size within this share of the range of exponents. Its
# square then leaves half the range for the terms that it is summed from.
_MODERATE = 1 / 4
# Other units are tried until they are within so many powers of two of those wanted.
_NEAR = 4
# The wanted unit gives a size of 1, but a small one is raised by so many powers of two. Its
# products with small data would otherwise underflow, which unlike an overflow leaves no sign.
_HEADROOM = 12
# The user's units, four bisections that come within a sixteenth of either end of the range, and one
# correction. A derivative that is zero or not finite in all of them is taken to be so in truth.
_MOST_TRIALS = 6


class Scaled(NamedTuple):
    value: Array  # a scalar, or the residuals as a vector
    derivative: Array  # its Hessian, or their Jacobian, in `z`
    exponents: Array


def _in_units(function: Function, x: Array, exponents: Array, weight: Any = None) -> Function:
    """`function` of `z`, times a `weight` if there is one."""
    read = Traced.of(lambda x: dataclasses.replace(function, forward_only=False)(x).outputs, x)
    units = power_of_two(exponents, x.dtype)

    def call(z: Array, _: list) -> tuple:
        outputs = with_normalised_operands(read, x + units * z)
        return outputs if weight is None else weight.astype(outputs.dtype) * outputs, None, None

    return dataclasses.replace(function, traced=Traced.of(call, x, []), args=[])


def _as_residuals(outputs: Any, x: Array) -> Array:
    """They may be more precise than `x`, and then beyond the range of its dtype."""
    dtypes = (jnp.finfo(v.dtype).dtype for v in (x, *jax.tree.leaves(outputs)))
    return as_vector(outputs, max(dtypes, key=lambda dtype: dtype.itemsize))


def jacobian(function: Function, x: Array, exponents: Array) -> Scaled:
    evaluation = _in_units(function, x, exponents).differentiated(jnp.zeros_like(x))
    return Scaled(_as_residuals(evaluation.outputs, x), evaluation.derivative, exponents)


def hessian(function: Function, x: Array, exponents: Array) -> Scaled:
    # The gradient is of the order of the inverse units, and its terms are smaller still. A weight
    # moves them away from the end of the range, by an eighth of it at most.
    shift = (exponents.min() + exponents.max()) >> 4
    weighted = _in_units(function, x, exponents, power_of_two(shift, x.dtype))
    matrix = Objective(weighted, (), ProblemType()).hessian(jnp.zeros_like(x))
    return Scaled(function(x).outputs, matrix * power_of_two(-shift, x.dtype), exponents)


def second_order_term(
    function: Function, x: Array, exponents: Array, weights: Array
) -> Array | None:
    """`Σ weights·∇²r`, if the residuals have second derivatives."""
    in_units = _in_units(function, x, exponents)

    def weighted_sum(z: Array) -> Array:
        return dot(weights, _as_residuals(in_units(z).outputs, x))

    for differentiate in (jax.jacfwd, jax.jacrev):
        try:
            return differentiate(jax.grad(weighted_sum))(jnp.zeros_like(x))
        except (TypeError, ValueError, NotImplementedError):
            continue  # It may lack one mode, or second derivatives altogether.
    return None


def _sizes(found: Scaled) -> Array:
    """For each parameter, a measure of its derivatives that is proportional to its unit."""
    if found.value.ndim:
        return jax.vmap(max_keeping_nan, 1)(jnp.abs(found.derivative))
    return jnp.sqrt(jnp.abs(diagonal_of(found.derivative)))


class _Search(NamedTuple):
    """For each parameter, a search for the exponent of its unit."""

    found: Scaled  # at the last trial
    trial: Array  # the next one
    low: Array
    high: Array
    best: Array
    best_distance: Array
    trials: Array

    def after(self, found: Scaled) -> "_Search":
        """A finite size gives the exponent at once. Zero and infinity call for bisection."""
        trial, sizes = self.trial, _sizes(found)
        largest, wanted = largest_exponent(sizes.dtype), trial - exponent_of(sizes)
        wanted = where(wanted < 0, jnp.minimum(wanted + _HEADROOM, 0), wanted)
        is_usable = (sizes > 0) & jnp.isfinite(sizes)
        is_large = where(is_usable, wanted < trial, sizes != 0)
        distance = where(is_usable, jnp.abs(wanted - trial), self.best_distance)
        best = where(distance < self.best_distance, trial, self.best)
        low, high = where(is_large, self.low, trial), where(is_large, trial, self.high)
        corrected = jnp.clip(wanted, -largest, largest)
        is_inside = is_usable & (low < corrected) & (corrected < high)
        following = where(is_inside, corrected, jnp.maximum((low + high) >> 1, -largest))
        tolerance = where(self.trials == 0, jnp.int32(_MODERATE * largest), _NEAR)
        following = where(is_usable & (distance <= tolerance), trial, following)
        following = where(self.trials + 1 < _MOST_TRIALS, following, best)
        best_distance = jnp.minimum(distance, self.best_distance)
        return _Search(found, following, low, high, best, best_distance, self.trials + 1)

    def is_unfinished(self) -> Array:
        has_moved = self.trial != self.found.exponents
        return jnp.any((self.trials == 0) | (has_moved & (self.trials <= _MOST_TRIALS)))


@jax.custom_jvp
def _either(found: Any, again: Any) -> Any:
    """Of two equal values, the second if it is differentiated. The compiler drops the other."""
    return found


@_either.defjvp
def _either_jvp(primals: tuple, tangents: tuple) -> tuple:
    return primals[1], tangents[1]


def in_suitable_units(derivatives: Traced, x: Array, args: list[Any]) -> Scaled:
    """`derivatives(x, exponents, args)`, which for ordinary problems is evaluated once."""
    constant: tuple[Callable, Array, list] = lax.stop_gradient((derivatives, x, args))
    origin, beyond = jnp.zeros(x.shape, jnp.int32), largest_exponent(x.dtype) + 1
    blank = zeros(derivatives.output_shapes())
    low, high = origin - beyond, origin + beyond
    start = _Search(blank, origin, low, high, origin, high, origin)

    def advance(search: _Search) -> _Search:
        return search.after(constant[0](constant[1], search.trial, constant[2]))

    found = lax.while_loop(_Search.is_unfinished, advance, varying_like(start, constant)).found
    # Reverse mode cannot follow the loop, so it differentiates a second evaluation.
    value, derivative = _either(found[:2], derivatives(x, found.exponents, args)[:2])
    return Scaled(value, derivative, found.exponents)
