"""When an equation counts as met, whatever its units and those of the unknowns.

The *terms* of equation `i` are `Σⱼ |∂Fᵢ/∂xⱼ|·sizeⱼ`: its change if every unknown changed by its own
size. A residual divided by them is the relative change in `x` that would explain it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, tiny, where
from jqn._xla.reductions import max_abs

_LEAST_SHARE = 1e-10  # With the tolerance, this stays above the root of the least float32.
_LOOSEST = 1e-5  # Even in float32, a root meets each equation to five digits of its terms.


class Accuracy(NamedTuple):
    eps: float  # the rounding unit of the unknowns
    tolerance: Any  # An equation is met if its residual is within this share of its terms.

    @property
    def stalled_tolerance(self) -> Any:
        """The same where no step does better. Terms may cancel that the derivatives do not show."""
        return jnp.maximum(min(self.eps**0.6, _LOOSEST), self.tolerance)

    @property
    def short_step(self) -> Any:
        """A Newton step of this share of the unknowns leaves far less than itself to do."""
        return jnp.maximum(self.eps ** (1 / 3), self.tolerance)

    @property
    def nearby(self) -> float:
        """Measured terms hold while no unknown has moved by more than this share of its size."""
        return self.eps**0.25

    def sizes(self, x: Array, largest: Array, is_lenient: Any) -> Array:
        """An unknown that tends to zero keeps a share of the `largest` size that it has had.

        That share is tiny, so that a tiny root is not taken for zero. It is larger once the
        iteration has stalled, as it does where rounding hides a root at zero.
        """
        share = where(is_lenient, jnp.full((), self.eps**0.3, x.dtype), _LEAST_SHARE)
        return jnp.abs(x) + share * largest

    def unmet(self, residual: Array, terms: Array) -> Array:
        """Zero for each equation that is met, whose rounding would hide the smaller equations."""
        return where(jnp.abs(residual) <= self.tolerance * terms, 0, residual)

    def is_nearly_met(self, residual: Array, terms: Array) -> Array:
        return jnp.all(jnp.abs(residual) <= self.stalled_tolerance * terms)

    def unsettled(self, step: Array, x: Array, largest: Array, is_lenient: Any) -> Array:
        """The largest entry of `step`, over `largest`, that is not short beside its unknown."""
        is_short = jnp.abs(step) <= self.short_step * self.sizes(x, largest, is_lenient)
        return max_abs(where(is_short, 0, divide(step, largest, 1.0)))

    def has_vanished(self, residual: Array, terms: Array) -> Array:
        """Which equations are zero together with their derivatives, as `exp(−x)` is far out."""
        return jnp.abs(residual) + terms < tiny(residual) / self.eps
