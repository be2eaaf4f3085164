"""The best point that a solve has seen: the lowest feasible one, or else the least infeasible.

The iterates leave the feasible set, and may end up worse than a point that they have passed. The
solve then goes back to it.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, epsilon, where
from jqn._methods.sqp import constants
from jqn._methods.sqp.merit import merit_scale
from jqn._methods.sqp.problem_type import Constrained
from jqn._stopping.constants import SCATTER, trapezoid_share
from jqn._xla.reductions import max_abs


def is_feasible(point: Constrained, eps: float) -> Array:
    """By the point's own sizes, so that it does not depend on where the solve has been."""
    slopes = jnp.abs(point.jacobian)
    terms = dot(where(slopes < jnp.inf, slopes, 0), jnp.abs(point.x))
    is_met = point.violations <= constants.feasibility(eps) * terms
    return is_met.all() & jnp.isfinite(point.value)


def is_no_worse(point: Constrained, other: Constrained, eps: float) -> Array:
    own, others = (where(is_feasible(p, eps), 0, p.violation) for p in (point, other))
    is_no_worse = (own < others) | ((own == others) & (point.value <= other.value))
    return is_no_worse & jnp.isfinite(point.value)


def is_better(
    best: Constrained, point: Constrained, is_met: Array | bool, sizes: Array, eps: float
) -> Array:
    """Whether `best` is feasible, and `point` either is not or is higher by more than rounding.

    `is_met` says whether `point` counts as feasible.
    """
    terms = merit_scale(dataclasses.replace(point, x=sizes))
    rounding = SCATTER * max(constants.feasibility(eps), eps, epsilon(point.value)) * terms
    # The gradients have led the way between near points, whose values may differ by cancellation.
    is_near = max_abs(point.x - best.x) <= trapezoid_share(eps) * max_abs(sizes)
    rounding = where(is_near, eps**0.5 * terms, rounding)
    is_lower = (point.value - best.value).astype(rounding.dtype) > rounding
    return is_feasible(best, eps) & (is_lower | jnp.logical_not(is_met))
