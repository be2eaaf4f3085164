"""A solve is a series of descents, its legs. All but the first kind test a point that is held."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import pytree, select, zeros
from jqn._stopping.evidence import Bowl
from jqn._storage.state import State

# A leg may DESCEND for good, evaluate a PUSH aside, RETURN from there, RETRY from the held point
# with a fresh model, or LOOK far ahead of a runaway.
DESCEND, PUSH, RETURN, RETRY, LOOK = range(5)


class Tally(NamedTuple):
    """How the test of the held point stands."""

    pushes: Array
    cuts: Array  # how often the push has been shortened
    returns: Array  # the ways back that have ended
    passed: Array  # those of them that spoke for the point
    retries: Array
    is_mirrored: Array  # the push is the opposite of what was left of the last


@pytree
class Leg:
    """With all its leaves zero, it is an ordinary descent."""

    kind: Array
    first_evaluation: Array  # the count of evaluations at its start
    held: Point
    n_iter: Array  # at the held point
    claim: Array  # the status with which its descent ended
    promise: Array  # the gain that its next step had promised
    lengths: Array  # of the push in each parameter
    natural: Array  # the lengths at which all parameters would weigh alike on `f`
    bowl: Bowl
    tally: Tally

    @staticmethod
    def first(state: State) -> "Leg":
        held, none, no = zeros(state.point), jnp.int32(0), jnp.asarray(False)
        zero, tally = jnp.zeros((), held.x.dtype), Tally(none, none, none, none, none, no)
        bowl = Bowl(zero, zero, zero, zero, zero, no, no, no, no, no, no)
        return Leg(none, none, held, none, none, zero, held.x, held.x, bowl, tally)

    @property
    def is_test(self) -> Array:
        return self.kind != DESCEND


def swapped(state: State, leg: Leg) -> tuple[State, Leg]:
    """The state as users see it, at the held point. A second call undoes the first."""
    own, held = (state.point, state.n_iter), (leg.held, leg.n_iter)
    own, held = select(leg.is_test, (held, own), (own, held))
    return (
        dataclasses.replace(state, point=own[0], n_iter=own[1]),
        dataclasses.replace(leg, held=held[0], n_iter=held[1]),
    )
