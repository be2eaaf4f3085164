"""What a solve remembers in order to tell convergence from a stall, free of units."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.reductions import max_abs
from jqn._base.numerics import divide, epsilon, huge, tiny
from jqn._base.point import Point
from jqn._base.tree import pytree
from jqn._verdict import thresholds as at
from jqn._verdict.thresholds import Precision


def relative(direction: Array, sizes: Array) -> Array:
    direction, sizes = lax.stop_gradient((direction, sizes))
    unbounded = jnp.where(direction == 0, 0, jnp.inf)
    return jnp.where(sizes > 0, jnp.abs(direction) / (sizes + tiny(sizes)), unbounded)


@pytree
class Watch:
    peak: Array  # the largest magnitude that each parameter has had
    horizon: Array  # parameters beyond this magnitude have run away
    start_value: Array
    low_value: Array  # f when it last fell by more than rounding
    low_gradient: Array  # the smallest gradient since then
    idle: Array  # steps since `low_value` or `low_gradient` fell
    noise: Array  # the error in f that failed searches have shown
    softest: Array  # the least curvature along any step, for relative changes of the parameters
    audited_value: Array  # f at the last audit; infinite before the first
    retries: Array  # the failed searches that may yet pass without an audit; −1 after one more

    @staticmethod
    def starting(x: Array, value: Array) -> "Watch":
        zero, far = jnp.zeros((), x.dtype), at.RUNAWAY_GROWTH * jnp.maximum(max_abs(x), 1)
        return Watch(
            peak=jnp.abs(x),
            horizon=jnp.minimum(far, huge(x) / 16),
            start_value=value,
            low_value=value,
            low_gradient=zero + jnp.inf,
            idle=jnp.int32(0),
            noise=zero,
            softest=zero + jnp.inf,
            audited_value=jnp.full_like(value, jnp.inf),
            retries=jnp.int32(0),
        )

    def descent(self, value: Array) -> Array:
        return (self.start_value - value).astype(self.noise.dtype)

    def rounding(self, value: Array) -> Array:
        """How much of a change in `f` may be rounding."""
        last_bits = at.LAST_BITS * epsilon(value) * jnp.abs(value)
        return jnp.maximum(last_bits.astype(self.noise.dtype), self.noise)

    def sizes(self, point: Point, precision: Precision) -> Array:
        """The scale of each parameter.

        Its past gives one to a parameter that tends to zero, unless `f` is so steep there that
        the small value must be meant.
        """
        descent = jnp.abs(self.descent(point.value))
        level = self.rounding(point.value) + precision.least_gain * descent
        floor, slope = precision.least_size * self.peak, jnp.abs(point.grad)
        steep = floor * slope > level
        return jnp.abs(point.x) + jnp.where(steep, divide(level, jnp.where(steep, slope, 1)), floor)

    def extent(self, x: Array) -> Array:
        """The scale of the parameters as a whole."""
        return jnp.maximum(max_abs(x), at.SHRUNK_SHARE * max_abs(self.peak))

    def is_stuck(self, n_iter: Array) -> Array:
        patience = at.PATIENCE + lax.div(n_iter, jnp.int32(at.ITERATIONS_PER_PATIENCE))
        return (self.retries < 0) | (self.idle > patience)

    def has_run_away(self, top: Array, value: Array) -> Array:
        """`top` is the largest entry of `peak`."""
        near_overflow = (value < -(huge(value) ** 0.8)) & (value < 2 * self.start_value)
        return near_overflow | (top >= self.horizon / 2)

    def has_lost_a_valley(self, value: Array, fall: Array, precision: Precision) -> Array:
        """Whether a stall is a runaway, cut short where the spacing of `x` outgrew its valley.

        Then `x` has grown hugely, `f` is below zero, and an audit's slope, `fall`, is still large.
        """
        growth = jnp.max(self.peak) / self.horizon * at.RUNAWAY_GROWTH
        plunged = (value < -jnp.abs(self.start_value)) & (growth > precision.valley_growth)
        steep = fall > -at.RUNAWAY_SLOPE * precision.probe_length * value.astype(fall.dtype)
        return steep & (plunged | ((value < 0) & (growth > at.FAR_GROWTH)))

    def has_levelled_off(self, top: Array, value: Array, gradient: Array) -> Array:
        """Whether, to first order, doubling `x` would not change the last bit of `f`."""
        level = jnp.minimum(jnp.abs(value).astype(top.dtype), self.descent(value))
        return gradient * top * self.peak.size < epsilon(value) * level

    def restart_was_in_vain(self, value: Array) -> Array:
        gain = (self.audited_value - value).astype(self.noise.dtype)
        return gain <= at.SCATTER_MARGIN * self.rounding(value)

    def after_step(
        self, value: Array, peak: Array, moved: Array, gradient: Array, curvature: Array
    ) -> "Watch":
        fell = (self.low_value - value).astype(gradient.dtype) > self.rounding(value)
        progress = fell | (gradient < at.GRADIENT_PROGRESS * self.low_gradient)
        softer = moved & (curvature > 0) & (curvature < self.softest)
        return dataclasses.replace(
            self,
            peak=peak,
            low_value=jnp.where(fell, value, self.low_value),
            low_gradient=jnp.where(progress, gradient, self.low_gradient),
            idle=jnp.where(progress, 0, self.idle + moved.astype(jnp.int32)),
            softest=jnp.where(softer, curvature, self.softest),
        )

    def after_failure(self, scatter: Array, value: Array) -> "Watch":
        level = jnp.abs(value).astype(scatter.dtype) + self.descent(value)
        is_noise = scatter <= Precision(epsilon(value)).most_noise * level
        noise = jnp.maximum(self.noise, jnp.where(is_noise, at.SCATTER_MARGIN * scatter, 0))
        return dataclasses.replace(self, noise=noise, retries=self.retries - 1)

    def after_audit(self, value: Array, doubted: Array) -> "Watch":
        retries = jnp.where(doubted, jnp.int32(at.RETRIES), 0)
        return dataclasses.replace(self, audited_value=value, idle=jnp.int32(0), retries=retries)
