"""The merit function: `f` plus a weighted sum of the violations; in restoration, their squares."""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._methods.sqp.problem import Constrained
from jqn._xla.reductions import max_abs

# A constraint's bend is charged in full once its correction is this share of the step.
_LARGEST_CORRECTION = 0.25
# A step within this share of the largest parameter runs no risk, whatever a tiny row does.
_SAFE_STRIDE = 0.25


def restoring_grad(point: Constrained, weights: Array) -> Array:
    return -dot(weights * (weights * point.shortfall(point.rows)), point.jacobian)


def change_in_gradient(origin: Constrained, trial: Constrained) -> Array:
    """That of the Lagrangian, or of the squared violation."""
    plan = origin.plan
    restoring = restoring_grad(trial, plan.weights) - restoring_grad(origin, plan.weights)
    bend = dot(plan.multipliers, trial.jacobian - origin.jacobian)
    return where(plan.restoring, restoring, trial.grad - origin.grad - bend)


def merit_level(point: Constrained) -> Array:
    """The size of the terms in the merit function, whose last bits are its rounding."""
    plan, sizes = point.plan, jnp.abs(point.x)
    rows = plan.weights * (jnp.abs(point.rows) + point.row_scales(sizes))
    own = jnp.abs(point.value).astype(sizes.dtype) * (epsilon(point.value) / epsilon(sizes))
    restoring = dot(rows, plan.weights * jnp.abs(point.shortfall(point.rows)))
    return where(plan.restoring, restoring, own + dot(jnp.abs(point.grad), sizes) + rows.sum())


def merit_change(
    origin: Constrained, trial: Constrained, step: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """The change in the merit function, its slope, and that if it were as smooth as the Lagrangian.

    A good step along a curved constraint raises the violation, and often `f` too: the Maratos
    effect. The next step will correct that, so a small bend costs only its multiplier.
    """
    plan = origin.plan
    before, after = (jnp.abs(p.shortfall(p.rows)) for p in (origin, trial))
    restored = dot(plan.weights * (after - before), plan.weights * (after + before)) / 2
    straight = origin.rows + step * dot(origin.jacobian, direction)
    bend, change = trial.rows - straight, (trial.value - origin.value).astype(step.dtype)
    full = dot(plan.weights, after - before)
    corrected = dot(plan.weights, jnp.abs(origin.shortfall(straight)) - before)
    corrected -= dot(plan.multipliers, bend)
    counts = (after > 0) | (plan.multipliers != 0)
    size = max_abs(where(counts, divide(bend, step * plan.spans, 1.0), 0))
    share = jnp.maximum(1 - (size / _LARGEST_CORRECTION) ** 2, 0)
    relief = share * jnp.maximum(full - corrected, 0)
    stride = divide(max_abs(step * direction), _SAFE_STRIDE * max_abs(origin.x), jnp.inf)
    excess = jnp.minimum(max_abs(divide(after, plan.leeway)), stride)
    penalised = where(excess > 1, -step * plan.slope * (excess - 1), -jnp.inf)
    measured = where(plan.restoring, restored, jnp.maximum(change + full - relief, penalised))
    smooth = plan.slope + dot(direction, change_in_gradient(origin, trial))
    pulls = plan.weights * jnp.sign(trial.shortfall(trial.rows))
    slope = where(plan.restoring, smooth, dot(direction, trial.lagrangian_grad(pulls)))
    # Restoration ignores `f`, but may not leave its domain.
    return measured + 0 * (change + trial.grad.sum() + trial.jacobian.sum()), slope, smooth
