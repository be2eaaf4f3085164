"""The numbers of SQP. `eps` is the rounding unit, and lengths are relative to the parameters."""

# Multipliers whose terms are so many times the gradient of `f` only cancel each other, and so do
# not loosen the KKT test any further.
LARGEST_MULTIPLIER_TERM = 1e3
# The curvature seen over a step counts for less the longer that was, and for nothing beyond this.
LOCAL_LENGTH = 0.5
# A search that only the slopes can measure fails when its step length falls below this.
SHORTEST_UNRESOLVED_STEP = 1e-3
# A search that keeps less than this of the step from an infeasible point shows that the linearised
# constraints are a poor guide.
JAMMED_STEP = 1e-3
# A step may raise a violation to this share of the constraint's terms. Far from the feasible set,
# `f` can fall faster than any penalty makes up for.
ALLOWED_VIOLATION = 0.25
# So many long steps outwards that gain nothing show that there is no minimiser.
LEVELLING_STEPS = 16
# The parameters are perturbed by this share where the violation may be at a saddle.
PERTURBATION_SHARE = 1e-2


def feasibility(eps: float) -> float:
    """The tolerance on a violation, as a share of the constraint's terms.

    It can be near rounding, as the last step converges quadratically in the constraints.
    """
    return min(64 * eps, 1e-6)


def stalled_feasibility(eps: float) -> float:
    """The same where no step does better. Terms may cancel that the derivatives do not show."""
    return eps**0.6


def stationarity(eps: float) -> float:
    """The tolerance on the gradient of the Lagrangian, as a share of its terms.

    Float32 cannot reach it as a rule, and goes on until it stalls.
    """
    return min(eps**0.5, 1e-6)


def negligible_term(eps: float) -> float:
    """A derivative times its parameter's size is negligible below this share of the largest."""
    return eps**0.75
