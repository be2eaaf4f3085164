"""The audit: a search along the scaled gradient that asks `f` whether a point is a minimiser.

Its first trial lies `probe_length` away. If `f` rises there `k` times as steeply as it falls at
the point, a smooth minimiser lies within `1/k` of that distance. At a kink, at the edge of the
domain or with a wrong gradient, the two slopes are of one size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import inner, max_abs
from jqn._base.numerics import divide
from jqn._verdict import thresholds as at
from jqn._verdict.thresholds import Precision
from jqn._verdict.watch import Watch


class Audit(NamedTuple):
    probing: Array  # the next search is one trial at `probe`
    probe: Array
    settled: Array
    fall: Array  # the slope down the scaled gradient
    rise: Array  # the steepest slope up it
    scatter: Array  # in any search: the largest gap between the values and what the slopes imply

    @staticmethod
    def blank(x: Array) -> "Audit":
        zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
        return Audit(no, jnp.zeros_like(x), no, zero, zero, zero)


def scaled_gradient(sizes: Array, residual: Array, precision: Precision) -> tuple[Array, Array]:
    """The direction of an audit, and the diagonal matrix that turns `−residual` into it."""
    top = max_abs(sizes)
    weights = jnp.where(sizes > 0, sizes * divide(1.0, top), 1)
    steepest = max_abs(weights * residual)
    diagonal = (
        divide(precision.probe_length * jnp.where(top > 0, top, 1), steepest, 1.0) * weights**2
    )
    return -diagonal * residual, diagonal


def may_hide_a_valley(rise: Array, value: Array, precision: Precision) -> Array:
    """Whether `f` is so stiff that a slope worth following could lie below the gradient's rounding.

    A value that is zero as far as the parameters can tell, as in an exact fit, hides none.
    """
    stiffness, level = rise / precision.probe_length**2, jnp.abs(value).astype(rise.dtype)
    exact = level <= (10 * precision.step_tolerance) ** 2 * stiffness
    return (precision.epsilon * stiffness > at.WORTHWHILE_GAIN * level) & ~exact


def aside(sizes: Array, residual: Array, s: Array, y: Array, precision: Precision) -> Array:
    """A step conjugate to the audit's own, `s`, which changed the residual by `y`.

    It is the second direction of conjugate gradients, so it runs along a valley if there is one.
    """
    scaled = sizes * y * divide(1.0, inner(s, y))
    direction = sizes * scaled * divide(1.0, inner(scaled, scaled)) - s
    slope, reach = inner(residual, direction), max_abs(divide(direction, sizes))
    return direction * divide(precision.probe_length, jnp.where(slope > 0, -reach, reach))


def is_news(bend: Array, rise: Array, watch: Watch, precision: Precision) -> Array:
    """Whether `bend`, the change in slope over the step aside, shows a valley not yet met.

    A model whose curvatures span more than the dtype resolves cannot vouch for any valley.
    """
    softest = watch.softest * precision.probe_length**2
    unresolved = softest < precision.epsilon * rise
    return unresolved | (at.SURPRISE * jnp.abs(bend) < jnp.minimum(rise, softest))


def is_smooth(audit: Audit) -> Array:
    return audit.rise > at.SMOOTH_RATIO * audit.fall


def passes(audit: Audit, trusted: Array, watch: Watch, value: Array, precision: Precision) -> Array:
    """Whether the search along the gradient can end, with no further trial and no restart."""
    close = audit.rise > precision.probe_length / precision.audit_tolerance * audit.fall
    # The gradient shows only the stiffest directions. Where the steps have met far softer ones,
    # softer still may hide below its rounding, and only a restart can find them.
    tame = audit.rise * (precision.tame_ratio / precision.probe_length**2) <= watch.softest
    return jnp.where(watch.restart_was_in_vain(value), is_smooth(audit), close & (tame | trusted))
