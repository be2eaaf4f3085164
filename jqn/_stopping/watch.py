"""What the solver remembers in order to tell convergence from a stall, free of units.

A tiny step, a failed search or a long run without progress does not end a solve. It only calls
for an audit, which looks at `f` itself.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._numerics import divide, epsilon, huge, tiny
from jqn._point import Point
from jqn._reductions import largest
from jqn._stopping.rule import Rule
from jqn._tree import pytree

_RUNAWAY_FACTOR = 1e20
_FAR_FACTOR = 1e12
_PATIENCE = 8
_RETRIES = 3


def _ratios(direction: Array, sizes: Array) -> Array:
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
        zero = jnp.zeros((), x.dtype)
        return Watch(
            peak=jnp.abs(x),
            horizon=jnp.minimum(
                _RUNAWAY_FACTOR * jnp.maximum(largest(jnp.abs(x)), 1), huge(x) / 16
            ),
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
        last_bits = 8 * epsilon(value) * jnp.abs(value)
        return jnp.maximum(last_bits.astype(self.noise.dtype), self.noise)

    def _floor(self, rule: Rule) -> Array:
        return rule.epsilon**0.4 * self.peak

    def sizes(self, point: Point, rule: Rule) -> Array:
        """The scale of each parameter.

        Its past gives one to a parameter that tends to zero, unless `f` is so steep there that
        the small value must be meant.
        """
        descent = jnp.abs(self.descent(point.value))
        level = self.rounding(point.value) + rule.epsilon**1.25 * descent
        floor, slope = self._floor(rule), jnp.abs(point.grad)
        steep = floor * slope > level
        return jnp.abs(point.x) + jnp.where(steep, divide(level, jnp.where(steep, slope, 1)), floor)

    def reach(self, point: Point, direction: Array, rule: Rule) -> Array:
        """The largest relative change that `direction` makes to a parameter."""
        return largest(_ratios(direction, self.sizes(point, rule)))

    def least_reaches(self, x: Array, direction: Array, rule: Rule) -> Array:
        """Their maximum is a lower bound on `reach` that is cheap enough for every iteration."""
        return _ratios(direction, jnp.abs(x) + self._floor(rule))

    def is_negligible(self, x: Array, step: Array, rule: Rule) -> Array:
        allowed = rule.step_tolerance * jnp.abs(x) + rule.epsilon * self.peak
        return jnp.max(jnp.abs(step) - allowed) <= 0

    def is_stuck(self, n_iter: Array) -> Array:
        # Long solves are those with long plateaus, so patience grows with the iterations.
        return (self.retries < 0) | (self.idle > _PATIENCE + lax.div(n_iter, jnp.int32(4)))

    def has_run_away(self, top: Array, value: Array) -> Array:
        """`top` is the largest entry of `peak`."""
        plunged = (value < -(huge(value) ** 0.8)) & (value < 2 * self.start_value)
        return plunged | (top >= self.horizon / 2)

    def has_lost_a_valley(self, value: Array, fall: Array, rule: Rule) -> Array:
        """Whether a stall is a runaway, cut short where the spacing of `x` outgrew its valley.

        Then `x` has grown hugely, `f` is below zero, and an audit's slope, `fall`, is still large.
        """
        growth = jnp.max(self.peak) / self.horizon * _RUNAWAY_FACTOR
        plunged = (value < -jnp.abs(self.start_value)) & (growth > rule.epsilon**-0.75)
        steep = fall > -0.1 * rule.probe_length * value.astype(fall.dtype)
        return steep & (plunged | ((value < 0) & (growth > _FAR_FACTOR)))

    def has_levelled_off(self, top: Array, value: Array, gradient: Array) -> Array:
        """Whether, to first order, doubling `x` would not change the last bit of `f`."""
        level = jnp.minimum(jnp.abs(value).astype(top.dtype), self.descent(value))
        return gradient * top * self.peak.size < epsilon(value) * level

    def restart_was_in_vain(self, value: Array) -> Array:
        gain = (self.audited_value - value).astype(self.noise.dtype)
        return gain <= 4 * self.rounding(value)

    def after_step(
        self, value: Array, peak: Array, moved: Array, gradient: Array, curvature: Array
    ) -> "Watch":
        fell = (self.low_value - value).astype(gradient.dtype) > self.rounding(value)
        progress = fell | (gradient < 0.9 * self.low_gradient)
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
        # Beyond this limit, values that defy the slopes mean a jump in f or a wrong gradient.
        limit = epsilon(value) ** 0.5 * (jnp.abs(value).astype(scatter.dtype) + self.descent(value))
        noise = jnp.maximum(self.noise, jnp.where(scatter <= limit, 4 * scatter, 0))
        return dataclasses.replace(self, noise=noise, retries=self.retries - 1)

    def after_audit(self, value: Array, doubted: Array) -> "Watch":
        return dataclasses.replace(
            self,
            audited_value=value,
            idle=jnp.int32(0),
            retries=jnp.where(doubted, jnp.int32(_RETRIES), 0),
        )
