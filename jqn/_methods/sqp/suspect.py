"""The function whose values did not follow its slopes over a short step, for a failure to name.

A suspect is a number: 1 for `f`, and 2 onwards for the rows; negative for a kink, and 0 for none.
"""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, where
from jqn._methods.sqp import constants as at
from jqn._methods.sqp.problem import Constrained

# A smooth function departs from the trapezoid rule by a far smaller share of its terms.
_ASTRAY = 0.05


def suspect_of(origin: Constrained, trial: Constrained, sizes: Array, eps: float) -> Array:
    def stacked(point: Constrained) -> tuple[Array, Array]:
        value = point.value.astype(sizes.dtype)[None]
        return jnp.concatenate([value, point.rows]), jnp.vstack([point.grad, point.jacobian])

    (before, old), (after, new), s = stacked(origin), stacked(trial), trial.x - origin.x
    slopes = (jnp.abs(old) + jnp.abs(new)) / 2
    gap, turn = jnp.abs(after - before - dot(old + new, s) / 2), jnp.abs(dot(new - old, s))
    noise = at.stalled_feasibility(eps) * (jnp.abs(before) + dot(slopes, sizes))
    matters = (origin.plan.weights > 0) | (origin.shortfall(origin.rows) != 0)
    counts = jnp.pad(matters, (1, 0), constant_values=~origin.plan.restoring) & (gap > noise)
    counts &= jnp.all(jnp.abs(s) <= at.SCATTER * at.local_length(eps) * sizes)
    shares = where(counts, divide(gap, dot(slopes, jnp.abs(s)), 1.0), 0)
    worst = (shares == shares.max()) & (shares > _ASTRAY)
    number = where(worst, jnp.arange(1, len(gap) + 1, dtype=gap.dtype), 0).max()
    # Across a kink, the slopes at the two ends enclose the change.
    return where((worst & (gap <= turn)).any(), -number, number)
