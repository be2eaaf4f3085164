"""Find a function whose values do not follow its derivatives, so that a failure can name it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, where
from jqn._base.tree import select
from jqn._methods.sqp import constants
from jqn._methods.sqp.problem_type import Constrained
from jqn._stopping.constants import SCATTER, local_share

# Over a short step, a smooth function departs from the trapezoid rule by a far smaller share of its
# terms than this.
_LARGEST_DEPARTURE = 0.05

NONE, OBJECTIVE = 0, 1


class Suspect(NamedTuple):
    number: Array  # `NONE`, `OBJECTIVE`, or from 2 onwards a constraint
    has_kink: Array  # If not, its derivative is wrong or its values jump.

    @staticmethod
    def none() -> "Suspect":
        return Suspect(jnp.int32(NONE), jnp.asarray(False))

    def unless(self, condition: Array) -> "Suspect":
        return self._replace(number=where(condition, NONE, self.number))

    def otherwise(self, earlier: "Suspect") -> "Suspect":
        return select(self.number != NONE, self, earlier)


def suspect_between(origin: Constrained, trial: Constrained, sizes: Array, eps: float) -> Suspect:
    def stacked(point: Constrained) -> tuple[Array, Array]:
        values = jnp.concatenate([point.value.astype(sizes.dtype)[None], point.constraints])
        return values, jnp.vstack([point.grad, point.jacobian])

    (before, old), (after, new), s = stacked(origin), stacked(trial), trial.x - origin.x
    slopes = (jnp.abs(old) + jnp.abs(new)) / 2
    error, turn = jnp.abs(after - before - dot(old + new, s) / 2), jnp.abs(dot(new - old, s))
    noise = constants.stalled_feasibility(eps) * (jnp.abs(before) + dot(slopes, sizes))
    is_in_merit = (origin.qp.penalties > 0) | (origin.shortfall != 0)
    counts = jnp.pad(is_in_merit, (1, 0), constant_values=~origin.qp.is_restoring) & (error > noise)
    counts &= jnp.all(jnp.abs(s) <= SCATTER * local_share(eps) * sizes)
    shares = where(counts, divide(error, dot(slopes, jnp.abs(s)), 1.0), 0)
    is_worst = (shares == shares.max()) & (shares > _LARGEST_DEPARTURE)
    number = where(is_worst, jnp.arange(OBJECTIVE, len(error) + 1, dtype=jnp.int32), NONE).max()
    # Across a kink, the slopes at the two ends enclose the change.
    return Suspect(number, has_kink=(is_worst & (error <= turn)).any())
