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
    shortened: Array  # the lengths that mend the first fault,
    balanced: Array  # and those at which all parameters would weigh alike

    @staticmethod
    def of(
        own_lengths: Array,
        lengths: Array,
        weights: Array,
        secant: Secant,
        monitor: Monitor,
        value: Array,
        rule: StoppingRule,
    ) -> "Balance":
        """A heavy parameter is shortened to its `own_lengths` at least."""
        eps, decrease, level = rule.epsilon, monitor.total_decrease(value), monitor.level(value)
        most = constants.greatest_weight(eps, decrease, level, secant.weight_of_sizes)
        # The values must show the perturbation clearly if they are to check a supplied gradient.
        least = (constants.visible_share(eps) if rule.checks_gradient else eps) * level
        wanted = jnp.minimum(jnp.maximum(secant.total_weight / lengths.size, least), most)
        factors = where(weights == 0, eps**-0.5, jnp.sqrt(wanted / weights))
        # A cube root, since the weight of a degenerate parameter falls faster than a square.
        shortened = jnp.minimum(lengths * jnp.cbrt(most / weights), own_lengths)
        return Balance(
            is_too_long=(secant.greatest_weight > constants.HEAVY * most) & (decrease + level > 0),
            is_too_short=wanted * secant.inverse_least_weight > constants.LIGHT * lengths.size,
            shortened=where(weights > most, shortened, lengths),
            balanced=where(factors > 0, lengths * factors, lengths),
        )


def is_insensitive(lengths: Array, balanced: Array, travel: Array) -> Array:
    """Which parameters are far too light, and would be so even over the whole of their travel."""
    least = (constants.INSENSITIVE * constants.LIGHT * lengths.size) ** 0.5
    return (balanced > jnp.maximum(least * lengths, travel)) & (travel > 0)
