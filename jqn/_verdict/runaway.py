"""Functions with no minimiser: they fall for ever, or level off as the parameters grow."""

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import max_abs
from jqn._base.numerics import divide, epsilon, huge, where
from jqn._verdict import thresholds as at
from jqn._verdict.protocol import Course, Trial
from jqn._verdict.thresholds import Precision
from jqn._verdict.watch import Watch


def has_run_away(watch: Watch, top: Array, value: Array) -> Array:
    """`top` is the largest entry of `watch.peak`."""
    near_overflow = (value < -(huge(value) ** at.OVERFLOW_POWER)) & (value < 2 * watch.start_value)
    return near_overflow | (top >= watch.horizon / 2)


def has_lost_a_valley(watch: Watch, value: Array, fall: Array, precision: Precision) -> Array:
    """Whether a stall is a runaway, cut short where the spacing of `x` outgrew its valley.

    Then `x` has grown hugely, `f` is below zero, and an audit's slope, `fall`, is still large.
    """
    growth = jnp.max(watch.peak) / watch.horizon * at.RUNAWAY_GROWTH
    plunged = (value < -jnp.abs(watch.start_value)) & (growth > precision.valley_growth)
    steep = fall > -at.RUNAWAY_SLOPE * precision.probe_length * value.astype(fall.dtype)
    return steep & (plunged | ((value < 0) & (growth > at.FAR_GROWTH)))


def may_be_levelling_off(watch: Watch, value: Array, course: Course) -> Array:
    """Whether the model's step is long, and yet gains nothing beside what has been gained."""
    return (-course.slope <= at.LAST_BITS * epsilon(value) * watch.descent(value)) & (
        course.reach > at.LONG_STEP
    )


def far_step(watch: Watch, x: Array, direction: Array) -> Array:
    """The step that takes the fastest growing parameter far out; infinite if none grows fast."""
    growing = (jnp.abs(x) >= watch.peak) & (x * direction > 0)
    growing &= jnp.abs(x) > Precision(epsilon(x)).noise_size * max_abs(x)
    growth = max_abs(where(growing, divide(direction, x), 0))
    return divide(at.FAR_MULTIPLE, where(growth > at.LONG_STEP, growth, 0), jnp.inf)


def has_flattened(course: Course, far: Trial) -> Array:
    return far.slope >= at.FLATTENED * course.slope


def has_levelled_off(watch: Watch, value: Array, course: Course, far: Trial) -> Array:
    """Whether `f` is level at the `far` trial. Past a minimiser it would rise ever more steeply."""
    height = jnp.minimum(jnp.abs(value.astype(far.step.dtype) + far.measured), watch.descent(value))
    level = has_flattened(course, far) & (far.slope <= at.LAST_BITS * epsilon(value) * height)
    return far.finite & level & (course.slope < 0) & (far.measured <= watch.rounding(value))
