"""What a solve remembers of its progress, free of units."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import epsilon, huge, where
from jqn._base.tree import pytree
from jqn._xla.reductions import max_abs

# The rounding in a value of `f`, in units of its last bit, before any search has measured more.
LAST_BITS = 8.0
# A slope that falls to this share of its lowest is progress, even if `f` cannot show it.
SLOPE_PROGRESS = 0.9
# Parameters that grow by this factor have run away.
RUNAWAY_GROWTH = 1e20
# The scale for differences in a parameter that tends to zero, as a share of its largest value.
SHRUNK_SHARE = 1e-2
# A value below minus this power of the largest number is about to overflow.
_OVERFLOW_POWER = 0.8


def least_size(eps: float) -> float:
    """The size of a parameter that tends to zero, as a share of the largest it has had."""
    return eps**0.4


def scales(sizes: Array) -> Array:
    """`sizes`, where a parameter that has always been zero takes 1, or the largest if less."""
    top = max_abs(sizes)
    return where(sizes > 0, sizes, where(top > 0, jnp.minimum(top, 1), 1))


@pytree
class Watch:
    peak: Array  # the largest magnitude that each parameter has had
    horizon: Array  # parameters beyond this magnitude have run away
    start_value: Array
    low_value: Array  # f when it last fell by more than rounding
    low_gradient: Array  # the least slope of a search since then
    idle: Array  # steps since `low_value` or `low_gradient` fell
    noise: Array  # the error in f that searches have shown
    softest: Array  # unused, but saved states have this leaf
    audited_value: Array  # f where the last descent ended; infinite during the first
    retries: Array  # the descents that ended too early

    @staticmethod
    def starting(x: Array, value: Array, extent: Array | None = None) -> "Watch":
        extent = max_abs(x) if extent is None else extent
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        horizon = jnp.minimum(RUNAWAY_GROWTH * jnp.maximum(extent, 1), huge(x) / 16)
        never, unseen = zero + jnp.inf, jnp.full_like(value, jnp.inf)
        return Watch(jnp.abs(x), horizon, value, value, never, none, zero, zero, unseen, none)

    def level(self, value: Array) -> Array:
        """`|value|`, in the dtype of the parameters."""
        return jnp.abs(value).astype(self.noise.dtype)

    def descent(self, value: Array) -> Array:
        """How far this descent has come."""
        return (jnp.minimum(self.start_value, self.audited_value) - value).astype(self.noise.dtype)

    def rounding(self, value: Array) -> Array:
        """How much of a change in `f` may be rounding."""
        return jnp.maximum(LAST_BITS * epsilon(value) * self.level(value), self.noise)

    def most_noise(self, value: Array) -> Array:
        """What cancellation may cost, even where `f` is zero. More is a jump or a wrong slope."""
        eps = epsilon(value)
        return eps**0.5 * self.level(value) + eps**0.75 * jnp.abs(self.descent(value))

    def extents(self, x: Array) -> Array:
        """A generous scale of each parameter, for differences."""
        return jnp.maximum(jnp.abs(x), SHRUNK_SHARE * self.peak)

    def has_run_away(self, extent: Array, value: Array) -> Array:
        """`extent` is a norm of the parameters."""
        overflows = (value < -(huge(value) ** _OVERFLOW_POWER)) & (value < 2 * self.start_value)
        return overflows | ((extent >= self.horizon / 2) & (value < self.start_value))

    def after_search(
        self, x: Array, value: Array, slope: Array, noise: Array, moved: Array
    ) -> "Watch":
        x, value, slope, noise = lax.stop_gradient((x, value, slope, noise))
        fell = moved & ((self.low_value - value).astype(slope.dtype) > self.rounding(value))
        progress = fell | (moved & (-slope < SLOPE_PROGRESS * self.low_gradient))
        return dataclasses.replace(
            self,
            peak=where(moved, jnp.maximum(self.peak, jnp.abs(x)), self.peak),
            low_value=where(fell, value, self.low_value),
            low_gradient=where(progress, -slope, self.low_gradient),
            idle=where(progress, 0, self.idle + moved.astype(jnp.int32)),
            noise=jnp.maximum(noise, self.noise),
        )

    def at_a_new_start(self, value: Array) -> "Watch":
        never = jnp.full_like(self.noise, jnp.inf)
        return dataclasses.replace(self, low_value=value, low_gradient=never, idle=jnp.int32(0))
