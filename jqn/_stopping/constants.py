"""Every number by which a solve stops, with its reason.

`eps` is the rounding unit of the parameters. A "share" is a relative size.
"""

from typing import Any

# --- Rounding

# The error in a value of `f`, in units of its last bit, until a search has measured a larger one.
LAST_BITS = 8.0
# Differences of rounded numbers scatter by a few times the rounding itself.
SCATTER = 4.0


def trapezoid_share(eps: float) -> float:
    """Over a step shorter than this, the trapezoid rule, of third order, is exact to rounding."""
    return eps ** (1 / 3)


# --- The size of a parameter that tends to zero, as a share of its earlier size

# This generous one is the scale for differences.
SHRUNK_SHARE = 1e-2


def least_size(eps: float) -> float:
    """This strict one is the scale for tolerances."""
    return eps**0.4


# --- The end of a descent

# A predicted decrease that falls to this share of its least is progress, whatever `f` shows.
PROGRESS_FACTOR = 0.9
# So many steps without progress end a descent. Long solves are those with long plateaus, so the
# number grows by one after every few iterations.
PATIENCE, ITERATIONS_PER_PATIENCE = 8, 4
# Parameters that grow by this factor have run away.
RUNAWAY_GROWTH = 1e20
# A value below minus this power of the largest number is about to overflow.
OVERFLOW_POWER = 0.8
# Near a minimiser, a step that gains nothing is far shorter than this share of the parameters.
LONG_STEP = 1e-3
# A parameter may be growing without end if it is within this factor of its earlier size.
NEAR_EARLIER = 64.0
# An extrapolation goes so many times the size of such a parameter.
FAR_SIZES = 3.0


def step_tolerance(eps: float) -> float:
    """A shorter step suggests convergence. It leaves 30% of the digits to rounding."""
    return min(eps**0.7, 1e-6)


# --- The perturbation. A parameter's weight is the change in `f` that its curvature causes.


def local_share(eps: float) -> float:
    """The first length, as a share of the parameter: far above rounding, yet local."""
    return eps**0.25


def least_perturbation(eps: float) -> float:
    """A date is large beside its effect, so a perturbation may shrink to its last few digits."""
    return eps**0.75


def visible_share(eps: float) -> float:
    """A change in `f` by this share is hundreds of last bits at least."""
    return eps**0.6


def greatest_weight(eps: float, decrease: Any, level: Any, weight_of_sizes: Any) -> Any:
    """A perturbation of this weight is local beside the solve's `decrease`.

    The other two terms keep it well above the rounding of `f`, whose size is `level`, and of `x`.
    """
    return eps ** (1 / 3) * decrease + visible_share(eps) * level + eps**1.2 * weight_of_sizes


# A weight that is so many times too large is worth another evaluation.
HEAVY = 100.0
# So is one that is too small by this factor times n. By chance, the least of n is 1/n of the mean.
LIGHT = 30.0
# A parameter has no effect if it stays too light by this further factor.
INSENSITIVE = 100.0
# Where `f` is nearly quadratic, the error of the trapezoid rule over a perturbation lies in this
# range, as a share of sᵀy. A convex function stays below 1/2, and only a barrier nears −1/2.
QUADRATIC_RANGE = -0.4, 0.55
# Outside that range, the perturbation is reversed and its length is divided by this factor.
SHORTENING = 8.0
# Each widening at least halves the logarithm of the error. So many shortenings reach the last
# digits of a parameter.
MOST_WIDENINGS, MOST_SHORTENINGS = 6, 10

# --- What a perturbation shows

# At a smooth minimiser, the gradient after a perturbation is at least so many times that before
# it. At a kink, at the edge of the domain and far from a minimiser, the two are of one size.
SMOOTH_RATIO = 20.0
# A wrong gradient gives the trapezoid rule an error in proportion to the perturbation, to within
# this factor. Rounding does not.
PROPORTION_SLACK = 1.4
# One parameter alone predicts a decrease only if that is so many times the decrease of a step
# within the tolerance.
PREDICTION_MARGIN = 1e3


def worthwhile_share(eps: float) -> float:
    """A decrease below this share of `f` is not worth a search for valleys."""
    return eps**0.57


def zero_residual_share(eps: float) -> float:
    """`f` counts as zero, as in an exact fit, if so short a step would change it by all of it."""
    return min(eps**0.7, 2e-7)


def cancellation(eps: float) -> float:
    """Terms that are so many times their sum have lost most of their digits."""
    return eps**-0.75


# --- The descents of the verification

# A descent has come back to the incumbent if this share of the perturbation is left, and no more
# than the second share of what one direction holds of it on average, which is 1/√n.
RETURNED_SHARE, RETURNED_SHARE_OF_DIRECTION = 0.05, 0.15
# The evaluations for a descent. Negative curvature usually shows at the second or third. If there
# is any doubt, it gets twice the first number and half of all so far, up to the second.
SHORT_PHASE, LONG_PHASE = 6, 200
# The most descents from perturbed points. Each stop that has proved premature asks for one more.
MOST_DESCENTS = 6
# Where the values cannot show a decrease, the gradients do if they imply this share of the weight.
SURE_DECREASE = 1e-3
# The floor of a valley is level if it rises by less than so many worthwhile decreases over a
# perturbation.
LEVEL_FLOOR = 8.0
# A level floor along which parameters have grown by this factor is an asymptote.
SUSPECT_GROWTH = 1e7
# A model is stuck if its descent has gained less than so many times what the verification did.
STUCK_DECREASE = 10.0
# At the end of an extrapolation, `f` has levelled off if it keeps less than this share of its
# slope, and has fallen by no more than so many times what one step predicted.
FLATTENED, TAIL_DECREASE = 0.1, 16.0
