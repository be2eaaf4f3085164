"""The numbers by which SQP stops. `eps` is the rounding unit, and lengths are relative."""

# Multipliers that pull this many times as hard as `f` only cancel each other, and prove nothing.
LARGEST_PULL = 1e3
# The curvature seen on a step counts for less the longer it was, and for nothing beyond this.
LOCAL_REACH = 0.5
# The idle steps that end in a stall, and the shortest trial for slopes alone to judge.
BLIND_STEPS, SHORTEST_BLIND_STEP = 3, 1e-3
# A search that keeps less of an infeasible point's step shows that the linearisation is no guide.
JAMMED_STEP = 1e-3
# A step may raise a violation to this share of the constraint's terms. Far outside, `f` can fall
# faster than any weight makes up for.
LEEWAY = 0.25
# So many long steps outwards that gain nothing show that there is no minimiser.
LEVELLING_STEPS = 16
# How far parameters are nudged off what may be a ridge.
NUDGE_SHARE = 1e-2
# Rows contradict each other beyond this share of what a stall may leave: several share the gap.
CONTRADICTION = 1 / 8
# Back at its best point, a solve starts anew with steps shorter by the square of this.
CAUTION = 0.1
# Differences of rounded numbers scatter by a few times the rounding itself.
SCATTER = 4.0


def feasibility(eps: float) -> float:
    """A violation, as a share of the constraint's terms. The last step gives it for nothing."""
    return min(64 * eps, 1e-6)


def stalled_feasibility(eps: float) -> float:
    """The same where no step does better: terms may cancel that the slopes do not show."""
    return eps**0.6


def balance(eps: float) -> float:
    """The gradient of the Lagrangian, as a share of its terms. Float32 goes on to a stall."""
    return min(eps**0.5, 1e-6)


def idle_weight(eps: float) -> float:
    """A slope times the size of its parameter, as a share of the largest such term."""
    return eps**0.75


def local_length(eps: float) -> float:
    """Far above rounding, yet local."""
    return eps**0.25


def straight_length(eps: float) -> float:
    """Over a shorter step the trapezoid rule, of third order, is exact to rounding."""
    return eps ** (1 / 3)
