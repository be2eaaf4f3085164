"""What a solve remembers in order to tell convergence from a stall, free of units."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.reductions import max_abs
from jqn._base.numerics import divide, epsilon, huge, tiny, where
from jqn._base.point import Point
from jqn._base.tree import pytree
from jqn._verdict import thresholds as at
from jqn._verdict.thresholds import Precision


def relative(direction: Array, sizes: Array) -> Array:
    direction, sizes = lax.stop_gradient((direction, sizes))
    unbounded = where(direction == 0, 0, jnp.inf)
    return where(sizes > 0, jnp.abs(direction) / (sizes + tiny(sizes)), unbounded)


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

    def worthwhile(self, value: Array) -> Array:
        share = at.WORTHWHILE_GAIN * jnp.abs(value).astype(self.noise.dtype)
        return jnp.maximum(share, self.noise)

    def most_noise(self, value: Array) -> Array:
        level = jnp.abs(value).astype(self.noise.dtype) + self.descent(value)
        return Precision(epsilon(value)).most_noise * level

    def resolution(self, value: Array, precision: Precision) -> Array:
        """The least change in `f` that counts, even where `f` is zero."""
        return self.rounding(value) + precision.least_gain * jnp.abs(self.descent(value))

    def sizes(self, point: Point, precision: Precision) -> Array:
        """The scale of each parameter.

        Its past gives one to a parameter that tends to zero, unless `f` is so steep there that
        the small value must be meant.
        """
        level = self.resolution(point.value, precision)
        floor, slope = precision.least_size * self.peak, jnp.abs(point.grad)
        steep = floor * slope > level
        return jnp.abs(point.x) + where(steep, divide(level, where(steep, slope, 1)), floor)

    def extents(self, x: Array) -> Array:
        """A more generous scale of each parameter, for differences."""
        return jnp.maximum(jnp.abs(x), at.SHRUNK_SHARE * self.peak)

    def is_stuck(self, n_iter: Array) -> Array:
        patience = at.PATIENCE + lax.div(n_iter, jnp.int32(at.ITERATIONS_PER_PATIENCE))
        return (self.retries < 0) | (self.idle > patience)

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
            low_value=where(fell, value, self.low_value),
            low_gradient=where(progress, gradient, self.low_gradient),
            idle=where(progress, 0, self.idle + moved.astype(jnp.int32)),
            softest=where(softer, curvature, self.softest),
        )

    def after_failure(self, scatter: Array, value: Array) -> "Watch":
        is_noise = scatter <= self.most_noise(value)
        noise = jnp.maximum(self.noise, where(is_noise, at.SCATTER_MARGIN * scatter, 0))
        return dataclasses.replace(self, noise=noise, retries=self.retries - 1)

    def after_audit(self, value: Array, doubted: Array) -> "Watch":
        retries = where(doubted, jnp.int32(at.RETRIES), 0)
        return dataclasses.replace(self, audited_value=value, idle=jnp.int32(0), retries=retries)
