"""A solve is a series of descents, its legs. All but the first kind test a point that is held."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.point import Point
from jqn._base.tree import pytree, select, zeros
from jqn._iteration.state import State
from jqn._verdict.push import Bowl

# A leg may DESCEND for good, evaluate a PUSH aside, RETURN from there, RETRY from the held point
# with a fresh model, or LOOK far ahead of a runaway.
DESCEND, PUSH, RETURN, RETRY, LOOK = range(5)


@pytree
class Leg:
    """With all its leaves zero, it is an ordinary descent."""

    kind: Array
    held: Point
    n_iter: Array  # at the held point
    claim: Array  # the status with which its descent ended
    promise: Array  # the gain that its next step had promised
    last_evaluation: Array  # that this leg may make
    lengths: Array  # of the push in each parameter
    natural: Array  # the lengths for a fresh model
    bowl: Bowl
    cuts: Array  # how often the push has been shortened
    pushes: Array  # of the held point so far
    returns: Array  # the ways back that have ended
    passed: Array  # those of them that spoke for the point
    is_mirrored: Array  # the push is the opposite of what was left of the last

    @staticmethod
    def first(state: State) -> "Leg":
        held, none = zeros(state.point), jnp.int32(0)
        zero, counts = jnp.zeros((), held.x.dtype), (none, none, none, none, jnp.asarray(False))
        return Leg(none, held, none, none, zero, none, held.x, held.x, Bowl.blank(zero), *counts)

    @property
    def is_test(self) -> Array:
        return self.kind != DESCEND


def swapped(state: State, leg: Any) -> tuple[State, Any]:
    """The state as users see it, at the held point. A second call undoes the first."""
    if leg is None:
        return state, leg
    own, held = (state.point, state.n_iter), (leg.held, leg.n_iter)
    own, held = select(leg.is_test, (held, own), (own, held))
    return (
        dataclasses.replace(state, point=own[0], n_iter=own[1]),
        dataclasses.replace(leg, held=held[0], n_iter=held[1]),
    )
