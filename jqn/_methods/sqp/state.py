"""The state of SQP."""

from jax import Array

from jqn._base.tree import pytree
from jqn._methods.method import MethodState
from jqn._methods.sqp.suspect import Suspect


@pytree
class SQPState(MethodState):
    """The multipliers and the penalties are in `point.qp`, as they belong to their point."""

    is_perturbing: Array  # The next step is a perturbation, or a return to the best point.
    may_return_to_best: Array  # This descent found it feasible, and has not gone back to it yet.
    stalled_violation: Array  # the violation where a restoration last stalled, or else infinity
    suspect: Suspect  # for the message of a failure
