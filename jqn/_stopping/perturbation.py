"""The lengths by which the incumbent is perturbed, one for each parameter.

A parameter's size is only a first guess of its scale, since it may be a date or start at zero. The
response of `f` then corrects the lengths, until all parameters have a similar weight, and that is
small beside the decrease of the solve. Neither the units nor a shift affect that aim.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._stopping import constants
from jqn._stopping.evidence import Secant
from jqn._stopping.monitor import Monitor
from jqn._stopping.rule import StoppingRule


class Balance(NamedTuple):
    """What the weights of a perturbation say of its lengths."""

    is_too_long: Array
    is_too_short: Array
    wanted: Array  # the weight that each parameter should have

    @staticmethod
    def of(rule: StoppingRule, monitor: Monitor, value: Array, secant: Secant) -> "Balance":
        eps, n = rule.epsilon, monitor.earlier_x.size
        decrease, level = monitor.total_decrease(value), monitor.level(value)
        most = constants.greatest_weight(eps, decrease, level, secant.weight_of_sizes)
        # The values must show the perturbation clearly if they are to check a supplied gradient.
        least = (constants.visible_share(eps) if rule.checks_gradient else eps) * level
        wanted = jnp.minimum(jnp.maximum(secant.total_weight / n, least), most)
        return Balance(
            is_too_long=(secant.greatest_weight > constants.HEAVY * most) & (decrease + level > 0),
            is_too_short=wanted * secant.inverse_least_weight > constants.LIGHT * n,
            wanted=wanted,
        )


def balanced(lengths: Array, weights: Array, wanted: Array, eps: float) -> Array:
    """The lengths at which each parameter would have the `wanted` weight."""
    factors = where(weights == 0, eps**-0.5, jnp.sqrt(wanted / weights))
    return where(factors > 0, lengths * factors, lengths)


def shortened(lengths: Array, balanced: Array, x: Array, is_widened: Array, eps: float) -> Array:
    """The `lengths`, where those of the heavy parameters have moved towards the `balanced` ones."""
    # Only part of the way, since the weight of a degenerate parameter falls faster than a square.
    shorter = lengths * jnp.cbrt(balanced / lengths) ** 2
    # A parameter that is heavy from the first does not tend to zero, as its past may suggest.
    own = constants.local_share(eps) * jnp.abs(x)
    shorter = where((own > 0) & ~is_widened, jnp.minimum(shorter, own), shorter)
    return where(balanced < lengths, shorter, lengths)


def is_insensitive(lengths: Array, balanced: Array, travel: Array) -> Array:
    """Which parameters are far too light, and would be so even over the whole of their travel."""
    least = (constants.INSENSITIVE * constants.LIGHT * lengths.size) ** 0.5
    return (balanced > jnp.maximum(least * lengths, travel)) & (travel > 0)
