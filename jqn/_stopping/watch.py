"""What the solver remembers in order to tell convergence from a stall, free of units.

Nothing here ends a solve. A tiny step, a failed search or a long run without progress only
raises doubt; an audit, a search along the scaled gradient, then looks at `f` itself.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._knobs import K
from jqn._numerics import divide, epsilon, huge, largest, max_abs
from jqn._point import Point
from jqn._stopping.rule import Rule
from jqn._tree import pytree


@pytree
class Watch:
    peak: Array  # the largest magnitude that each parameter has had
    horizon: Array  # parameters beyond this magnitude have run away
    start_value: Array
    low_value: Array  # f when it last fell by more than rounding
    low_gradient: Array  # the smallest gradient since then
    noise: Array  # the error in f that failed searches have shown
    last_change: Array
    softest: Array  # the least curvature along any step, for relative changes of the parameters
    idle: Array  # steps since `low_value` or `low_gradient` fell
    audited_value: Array  # f at the last audit
    strikes: Array  # audits since f last fell by more than rounding
    doubt: Array

    @staticmethod
    def starting(x: Array, value: Array) -> "Watch":
        zero = jnp.zeros((), x.dtype)
        return Watch(
            peak=jnp.abs(x),
            horizon=jnp.minimum(1e20 * jnp.maximum(max_abs(x), 1), huge(x) / 16),
            start_value=value,
            low_value=value,
            low_gradient=zero + jnp.inf,
            noise=zero,
            last_change=zero,
            softest=zero + jnp.inf,
            idle=jnp.int32(0),
            audited_value=value,
            strikes=jnp.int32(0),
            doubt=jnp.asarray(False),
        )

    def sizes(self, point: Point, rule: Rule) -> Array:
        """The scale of each parameter.

        Its past gives one to a parameter that tends to zero, unless `f` is so steep there that
        the small value must be meant.
        """
        level = self.rounding(point.value) + rule.epsilon**1.25 * self.descent(point.value)
        floor = rule.epsilon**0.4 * self.peak
        steep = floor * jnp.abs(point.grad) > level
        return jnp.abs(point.x) + jnp.where(steep, divide(jnp.maximum(level, 0), jnp.abs(point.grad)), floor)

    def is_negligible(self, x: Array, step: Array, rule: Rule) -> Array:
        allowed = rule.step_tolerance * jnp.abs(x) + rule.epsilon * self.peak
        return largest(jnp.abs(step) - allowed) <= 0

    def descent(self, value: Array) -> Array:
        return (self.start_value - value).astype(self.noise.dtype)

    def rounding(self, value: Array) -> Array:
        """How much of a change in `f` may be rounding."""
        return jnp.maximum(
            (K("narrow", 8) * epsilon(value) * jnp.abs(value)).astype(self.noise.dtype), self.noise
        )

    def has_run_away(self, x: Array, value: Array) -> Array:
        limit = huge(value) ** 0.8
        plunged = (value < -limit) & (value < 2 * self.start_value)
        return plunged | (max_abs(x) >= self.horizon / 2)

    def is_final_audit(self, value: Array) -> Array:
        """Whether restarts have stopped paying."""
        return self._strikes(value) >= K("strikes", 1)

    def _strikes(self, value: Array) -> Array:
        gain = (self.audited_value - value).astype(self.noise.dtype)
        return jnp.where(gain > 4 * self.rounding(value), 0, self.strikes)

    def after_audit(self, value: Array) -> "Watch":
        strikes = self._strikes(value) + 1
        return dataclasses.replace(self, audited_value=value, strikes=strikes, idle=jnp.int32(0))

    def after_step(
        self, x: Array, value: Array, gradient: Array, change: Array, curvature: Array
    ) -> "Watch":
        fell = (self.low_value - value).astype(x.dtype) > self.rounding(value)
        progress = fell | (gradient < 0.9 * self.low_gradient)
        return dataclasses.replace(
            self,
            peak=jnp.maximum(self.peak, jnp.abs(x)),
            low_value=jnp.where(fell, value, self.low_value),
            low_gradient=jnp.where(progress, gradient, self.low_gradient),
            last_change=change,
            softest=jnp.where(curvature > 0, jnp.minimum(self.softest, curvature), self.softest),
            idle=jnp.where(progress, 0, self.idle + 1),
        )

    def after_search(self, failed: Array, scatter: Array, value: Array, n_iter: Array) -> "Watch":
        # Beyond this limit, values that defy the slopes mean a jump in f or a wrong gradient.
        limit = epsilon(value) ** 0.5 * (jnp.abs(value).astype(scatter.dtype) + self.descent(value))
        noise = jnp.where(failed & (scatter <= limit), 4 * scatter, 0)
        # Long solves are those with long plateaus, so patience grows with the iterations.
        bored = self.idle > K("pat", 8) + n_iter // K("patdiv", 4)
        return dataclasses.replace(self, noise=jnp.maximum(self.noise, noise), doubt=failed | bored)
