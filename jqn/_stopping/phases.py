"""The state of the verification: its phase, the incumbent, and what it has learnt of `f` there."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import pytree, zeros
from jqn._stopping.evidence import LocalCurvature


class Phase(enum.IntEnum):
    """What the method's current descent is for. All but the first check the incumbent."""

    DESCEND = 0  # It minimises `f`, and its iterates are the ones that users see.
    PERTURB = 1  # It evaluates `f` once, at a perturbation of the incumbent.
    DESCEND_AGAIN = 2  # It descends from that perturbed point.
    RESTART = 3  # It descends with a new model, from the incumbent or from an earlier point.
    EXTRAPOLATE = 4  # It descends from far ahead of the incumbent, where `f` may level off.


class Counts(NamedTuple):
    """The attempts that have been made on one incumbent. They only rise."""

    widenings: Array  # of the perturbation
    shortenings: Array
    descents: Array  # from a perturbed point, that have ended
    confirmations: Array  # those descents that spoke for the incumbent
    restarts: Array

    @staticmethod
    def zero() -> "Counts":
        return Counts(*[jnp.int32(0)] * len(Counts._fields))


@pytree
class Verification:
    phase: Array
    first_evaluation: Array  # the count of evaluations when this phase began
    incumbent: Point  # the point at which the descent stopped
    incumbent_n_iter: Array
    tentative_status: Array  # the status with which it stopped
    lengths: Array  # of the perturbation in each parameter
    balanced_lengths: Array  # the lengths at which all parameters would change `f` alike
    distances: Array  # how far each parameter may be from the solution where this phase starts
    curvature: LocalCurvature
    counts: Counts
    has_run_away: Array  # Parameters have lost, on their way here, an effect that they had on `f`.

    @staticmethod
    def inactive(point: Point) -> "Verification":
        incumbent, count = zeros(point), jnp.int32(0)
        return Verification(
            phase=jnp.int32(Phase.DESCEND.value),
            first_evaluation=count,
            incumbent=incumbent,
            incumbent_n_iter=count,
            tentative_status=count,
            lengths=incumbent.x,
            balanced_lengths=incumbent.x,
            distances=incumbent.x,
            curvature=LocalCurvature.unknown(jnp.zeros((), point.x.dtype)),
            counts=Counts.zero(),
            has_run_away=jnp.asarray(False),
        )

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def is_active(self) -> Array:
        return self.phase != Phase.DESCEND.value
