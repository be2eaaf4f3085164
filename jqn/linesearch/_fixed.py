"""A step of fixed length, with no decrease condition. It is halved while `f` is not finite."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base import checks
from jqn._base.tree import pytree
from jqn.linesearch._protocol import LineSearch, Proposal


@pytree
class Fixed:
    step: Any

    def start(self, value: Array, slope: Array, step: Array, max_step: Array) -> Proposal:
        return Proposal(jnp.minimum(jnp.asarray(self.step, slope.dtype), max_step), ())

    def advance(self, state: tuple, step: Array, value: Array, slope: Array) -> Proposal:
        return Proposal(step / 2, state, accept=jnp.isfinite(value))


def fixed(step: float | Array = 1.0) -> LineSearch:
    """Take `step` times the direction, even uphill; halve it only while `f` is not finite.

    Args:
        step: A positive scalar, which may be traced.
    """
    return Fixed(checks.number("step", step, strict=True))
