"""The merit function: `f` plus a weighted sum of the violations (Nocedal and Wright, section 18.3).

During restoration it is half the sum of the squares of the weighted violations, without `f`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._methods.sqp.problem_type import Constrained
from jqn._xla.reductions import max_abs

# The violation that a constraint's curvature causes is penalised in full once its second-order
# correction would be this share of the step.
_LARGEST_CORRECTION = 0.25
# A step within this share of the largest parameter is safe, whatever a tiny constraint does.
_SAFE_STEP = 0.25


def restoration_grad(point: Constrained, penalties: Array) -> Array:
    return -dot(penalties * (penalties * point.shortfall), point.jacobian)


def change_in_gradient(origin: Constrained, trial: Constrained) -> Array:
    """The change in the gradient of the Lagrangian, or during restoration of the merit function."""
    qp = origin.qp
    restoring = restoration_grad(trial, qp.penalties) - restoration_grad(origin, qp.penalties)
    of_constraints = dot(qp.multipliers, trial.jacobian - origin.jacobian)
    return where(qp.is_restoring, restoring, trial.grad - origin.grad - of_constraints)


def merit_scale(point: Constrained) -> Array:
    """The size of the terms in the merit function, whose last bits are its rounding."""
    qp, sizes = point.qp, jnp.abs(point.x)
    terms = qp.penalties * (jnp.abs(point.constraints) + point.constraint_scales(sizes))
    own = jnp.abs(point.value).astype(sizes.dtype) * (epsilon(point.value) / epsilon(sizes))
    restoring = dot(terms, qp.penalties * point.violations)
    return where(qp.is_restoring, restoring, own + dot(jnp.abs(point.grad), sizes) + terms.sum())


class MeritChange(NamedTuple):
    change: Array
    slope: Array  # at the trial
    smooth_slope: Array  # the same if the merit function were as smooth as the Lagrangian


def merit_change(
    origin: Constrained, trial: Constrained, step: Array, direction: Array
) -> MeritChange:
    """A good step along a curved constraint raises the violation, and often `f` too.

    That is the Maratos effect. The next step will correct it, so a small departure from the
    linearised constraints is charged at its multiplier, and not at its penalty.
    """
    qp, before, after = origin.qp, origin.violations, trial.violations
    restoring = dot(qp.penalties * (after - before), qp.penalties * (after + before)) / 2

    linearised = origin.constraints + step * dot(origin.jacobian, direction)
    departure = trial.constraints - linearised
    change = (trial.value - origin.value).astype(step.dtype)
    penalty = dot(qp.penalties, after - before)
    corrected = dot(qp.penalties, jnp.abs(origin.shortfall_of(linearised)) - before)
    corrected -= dot(qp.multipliers, departure)
    counts = (after > 0) | (qp.multipliers != 0)
    correction = max_abs(where(counts, divide(departure, step * qp.spans, 1.0), 0))
    share = jnp.maximum(1 - (correction / _LARGEST_CORRECTION) ** 2, 0)
    relief = share * jnp.maximum(penalty - corrected, 0)

    # A long step that violates a constraint by too much is made to look like an increase.
    length = divide(max_abs(step * direction), _SAFE_STEP * max_abs(origin.x), jnp.inf)
    excess = jnp.minimum(max_abs(divide(after, qp.largest_violations)), length)
    least = where(excess > 1, -step * qp.slope * (excess - 1), -jnp.inf)
    measured = where(qp.is_restoring, restoring, jnp.maximum(change + penalty - relief, least))

    smooth_slope = qp.slope + dot(direction, change_in_gradient(origin, trial))
    merit_grad = trial.lagrangian_grad_for(qp.penalties * jnp.sign(trial.shortfall))
    slope = where(qp.is_restoring, smooth_slope, dot(direction, merit_grad))
    # Restoration ignores `f`, but must not leave its domain, so this passes on any NaN.
    undefined = 0 * (change + trial.grad.sum() + trial.jacobian.sum())
    return MeritChange(measured + undefined, slope, smooth_slope)
