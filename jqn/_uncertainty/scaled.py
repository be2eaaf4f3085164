"""Jacobians and Hessians in units of the parameters in which they neither overflow nor underflow.

An error of 1e-20 has a Hessian of 1e40, which float32 cannot hold. So the derivatives are taken in
`z`, where the parameters are `x + 2^exponents · z`. The exponents are zero unless that fails.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import diagonal_of, dot, where
from jqn._base.tree import zeros
from jqn._objective.function import Function, as_vector
from jqn._objective.objective import Objective
from jqn._objective.problem_type import ProblemType
from jqn._uncertainty.normalised_operands import with_normalised_operands
from jqn._uncertainty.powers_of_two import exponent_of, largest_exponent, power_of_two
from jqn._xla.compiling import called_once
from jqn._xla.control import varying_like
from jqn._xla.reductions import max_keeping_nan
from jqn._xla.traced import Traced

# The user's units are kept if the exponent of each derivative's size (see `_sizes`) is within this
# fraction of the dtype's range. Its square then leaves half the range for the terms of its sum.
_MODERATE_SIZE = 1 / 4
# Otherwise the search ends when each exponent is within this distance of its target.
_NEAR = 4
# The target unit makes the size 1, but a small unit is raised by this many powers of two. Its
# products with small data would otherwise underflow, which unlike an overflow cannot be detected.
_HEADROOM = 12
# The trials are the user's units, four bisections, which come within a sixteenth of either end of
# the range, and one correction. A derivative that is zero or not finite in all of them is accepted.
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

    trial: Array  # the next one
    low: Array
    high: Array
    best: Array
    best_distance: Array
    trials: Array
    is_unfinished: Any

    @staticmethod
    def start(like: Scaled) -> "_Search":
        origin: Any = np.zeros(like.exponents.shape, np.int32)
        high = origin + np.int32(largest_exponent(like.derivative.dtype) + 1)
        return _Search(
            trial=origin,
            low=-high,
            high=high,
            best=origin,
            best_distance=high,
            trials=origin,
            is_unfinished=np.True_,
        )

    def after(self, found: Scaled) -> "_Search":
        """Update the search with the derivatives at `trial`.

        A finite, nonzero size gives the target exponent directly. Otherwise the range is bisected.
        """
        trial, sizes = self.trial, _sizes(found)
        largest, target = largest_exponent(sizes.dtype), trial - exponent_of(sizes)
        target = where(target < 0, jnp.minimum(target + _HEADROOM, 0), target)
        is_usable = (sizes > 0) & jnp.isfinite(sizes)
        is_large = where(is_usable, target < trial, sizes != 0)
        distance = where(is_usable, jnp.abs(target - trial), self.best_distance)
        best = where(distance < self.best_distance, trial, self.best)
        low, high = where(is_large, self.low, trial), where(is_large, trial, self.high)
        corrected = jnp.clip(target, -largest, largest)
        is_inside = is_usable & (low < corrected) & (corrected < high)
        following = where(is_inside, corrected, jnp.maximum((low + high) >> 1, -largest))
        tolerance = where(self.trials == 0, jnp.int32(_MODERATE_SIZE * largest), _NEAR)
        following = where(is_usable & (distance <= tolerance), trial, following)
        following = where(self.trials + 1 < _MOST_TRIALS, following, best)
        best_distance = jnp.minimum(distance, self.best_distance)
        return _Search(
            trial=following,
            low=low,
            high=high,
            best=best,
            best_distance=best_distance,
            trials=self.trials + 1,
            is_unfinished=jnp.any((following != trial) & (self.trials < _MOST_TRIALS)),
        )


@jax.custom_jvp
def _either(found: Any, again: Any) -> Any:
    """Return `found`, or the equal value `again` when differentiated.

    The compiler removes the computation of whichever is unused.
    """
    return found


@_either.defjvp
def _either_jvp(primals: tuple, tangents: tuple) -> tuple:
    return primals[1], tangents[1]


def in_suitable_units(derivatives: Traced, *arguments: Any) -> Scaled:
    """Evaluate `derivatives(exponents, *arguments)` at exponents that keep the result in range.

    An ordinary problem needs only one evaluation.
    """
    constant: tuple[Callable, tuple] = lax.stop_gradient((derivatives, arguments))
    shapes = derivatives.output_shapes()

    def advance(carry: tuple[_Search, Scaled]) -> tuple[_Search, Scaled]:
        found = constant[0](carry[0].trial, *constant[1])
        return carry[0].after(found), found

    start = varying_like((_Search.start(shapes), zeros(shapes)), constant)
    found = lax.while_loop(lambda carry: carry[0].is_unfinished, advance, start)[1]
    # Reverse mode cannot follow the loop, so it differentiates a second evaluation.
    value, derivative = _either(found[:2], derivatives(found.exponents, *arguments)[:2])
    return Scaled(value, derivative, found.exponents)


def in_suitable_units_eagerly(derivatives: Traced, *arguments: Any) -> Scaled:
    """The same search as a loop in Python, so that only `derivatives` is new for each function."""
    search = _Search.start(derivatives.output_shapes())
    while search.is_unfinished:
        found = derivatives.called_once(search.trial, *arguments)
        search = called_once(_Search.after, found.derivative.size, search, found)
    return found
