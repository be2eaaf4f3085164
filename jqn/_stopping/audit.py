"""The audit: a search along the scaled gradient that asks `f` whether a point is a minimiser.

Its first trial lies `probe_length` away. If `f` rises there `k` times as steeply as it falls at
the point, a smooth minimiser lies within `1/k` of that distance. At a kink, at the edge of the
domain or with a wrong gradient, the two slopes are of one size.
"""

import jax.numpy as jnp
from jax import Array

from jqn._numerics import divide
from jqn._reductions import inner, largest, product_and_maxima
from jqn._stopping.rule import Rule
from jqn._stopping.watch import Watch

# The ratio of slopes that is enough once nothing else is left to try.
_LAST_RATIO = 20.0
# A direction this much softer than all that the steps have met is news to the model.
_SURPRISE = 4.0


def scaled_gradient(sizes: Array, residual: Array, rule: Rule) -> tuple[Array, Array]:
    """The direction of an audit, and the diagonal matrix that turns `−residual` into it."""
    top = largest(sizes)
    weights = jnp.where(sizes > 0, sizes * divide(1.0, top), 1)
    steepest = largest(jnp.abs(weights * residual))
    scale = divide(rule.probe_length * jnp.where(top > 0, top, 1), steepest, 1.0)
    diagonal = scale * weights**2
    return -diagonal * residual, diagonal


def rise(step: Array, slope: Array, change: Array, implied: Array) -> Array:
    """The slope of a trial as evidence: none if it is far off, or on a wall that no bowl fits."""
    return jnp.where((step <= 1) & (change >= 0.2 * implied), slope, 0)


def may_hide_a_valley(rise: Array, value: Array, rule: Rule) -> Array:
    """Whether `f` is so stiff that a slope worth following could lie below the gradient's rounding.

    A value that is zero as far as the parameters can tell, as in an exact fit, hides none.
    """
    stiffness, level = rise / rule.probe_length**2, jnp.abs(value).astype(rise.dtype)
    exact = level <= (10 * rule.step_tolerance) ** 2 * stiffness
    return (rule.epsilon * stiffness > 1e-4 * level) & ~exact


def aside(sizes: Array, residual: Array, s: Array, y: Array, rule: Rule) -> Array:
    """A step conjugate to the audit's own, `s`, which changed the residual by `y`.

    It is the second direction of conjugate gradients, so it runs along a valley if there is one.
    """
    scaled = sizes * y * divide(1.0, inner(s, y))
    direction = sizes * scaled * divide(1.0, inner(scaled, scaled)) - s
    slope, reach = product_and_maxima(residual, direction, jnp.abs(divide(direction, sizes)))
    return direction * divide(rule.probe_length, jnp.where(slope > 0, -reach, reach))


def is_news(bend: Array, rise: Array, watch: Watch, rule: Rule) -> Array:
    """Whether `bend`, the change in slope over the step aside, shows a valley not yet met.

    A model whose curvatures span more than the dtype resolves cannot vouch for any valley.
    """
    softest = watch.softest * rule.probe_length**2
    unresolved = softest < rule.epsilon * rise
    return unresolved | (_SURPRISE * jnp.abs(bend) < jnp.minimum(rise, softest))


def passes_at_last(rise: Array, fall: Array) -> Array:
    return rise > _LAST_RATIO * fall


def passes(
    rise: Array, fall: Array, settled: Array, watch: Watch, value: Array, rule: Rule
) -> Array:
    """Whether the solve can end here and now, with no further trial and no restart."""
    close = rise > rule.probe_length / (4 * rule.epsilon**0.62) * fall
    # The gradient shows only the stiffest directions. Where the steps have met far softer ones,
    # softer still may hide below its rounding, and only a restart can find them.
    tame = rise * (rule.epsilon**0.4 / rule.probe_length**2) <= watch.softest
    trusted = tame | settled if rule.is_default else tame
    return jnp.where(watch.restart_was_in_vain(value), passes_at_last(rise, fall), close & trusted)
