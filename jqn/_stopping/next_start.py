"""Where the next phase of the verification starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import asymmetric_vector, epsilon, where
from jqn._stopping import constants, perturbation
from jqn._stopping.decisions import Action
from jqn._stopping.phases import Counts
from jqn._stopping.situation import Situation


class NextStart(NamedTuple):
    step: Array  # from the incumbent
    lengths: Array  # of the perturbation from now on
    scales: Array  # of the parameters, for a new model


def next_start(
    now: Situation,
    is_to: dict[Action, Array],
    counts: Counts,
    next_step: Array,
    is_insensitive: Array,
) -> NextStart:
    """`next_step` is the one that the method proposes at its current point."""
    verification, monitor, eps = now.verification, now.progress.monitor, now.rule.epsilon
    incumbent, balanced = verification.incumbent, verification.balanced_lengths
    x, back = incumbent.x, monitor.earlier_x - incumbent.x
    recovery = where(counts.restarts > 1, now.recovery.step, where(is_insensitive, back, 0))
    recovery = where(is_to[Action.RESTART], recovery, 0)

    # A parameter that the next step would hardly change has its own size, however small.
    has_settled = jnp.abs(next_step) < constants.local_share(eps) ** 0.5 * jnp.abs(x)
    sizes = monitor.strict_sizes(x + recovery, eps)
    sizes = where(is_to[Action.PERTURB] & has_settled, jnp.abs(x), where(sizes > 0, sizes, 1))
    # One that is taken back may be large beside the way that it has come.
    is_recovered = recovery != 0
    sizes = where(is_recovered, jnp.minimum(sizes, jnp.abs(recovery)), sizes)
    first = constants.local_share(eps) * sizes
    known = now.rule.known_lengths(now.state, incumbent, monitor)
    suited = first if known is None else where(is_recovered | ~(known > 0), first, known)

    # Where `f` is far from quadratic the weights mean little, so any widening is taken back.
    shorter = jnp.minimum(verification.lengths, first) / constants.SHORTENING
    shorter = jnp.maximum(shorter, constants.least_perturbation(epsilon(x)) * jnp.abs(x))
    far, lengths = now.progress.extrapolation * next_step, verification.lengths
    lighter = perturbation.shortened(lengths, balanced, x, counts.widenings > 0, eps)
    for is_chosen, chosen in [
        (is_to[Action.WIDEN], jnp.maximum(balanced, lengths)),
        (is_to[Action.SHORTEN], where(now.local.is_nonquadratic, shorter, lighter)),
        (is_to[Action.PERTURB] | is_recovered, suited),
        (is_to[Action.EXTRAPOLATE], jnp.maximum(jnp.abs(far), sizes)),
    ]:
        lengths = where(is_chosen, chosen, lengths)

    # A model learns the way back from one perturbation, so each descent has another direction. At
    # a kink, the second is the opposite of the first.
    descents, is_kinked = counts.descents, now.local.is_nonsmooth
    is_reversed = ((counts.shortenings + where(is_kinked, descents, 0)) & 1) == 1
    seed = verification.incumbent_n_iter + where(is_kinked, 0, descents * x.size)
    step = where(is_reversed, -lengths, lengths) * asymmetric_vector(x, seed)
    step = where(is_to[Action.MIRROR], (x - now.state.point.x) / now.secant.largest_share, step)
    step = now.rule.feasible_set.free_part(x, incumbent.grad, step)
    step = where(is_to[Action.EXTRAPOLATE], far, step)
    step = where(is_to[Action.RESTART] | is_to[Action.RESUME], recovery, step)
    return NextStart(step, lengths, where(is_recovered | now.levels_off, first, balanced))
