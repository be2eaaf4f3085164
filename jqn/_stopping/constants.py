"""Every number by which a solve stops, with its reason.

`eps` is the rounding unit of the parameters. A "share" is a relative size.
"""

import math

# --- Rounding

# The error in a value of `f`, in units of its last bit, until a search has measured a larger one.
LAST_BITS = 8.0
# Differences of rounded numbers scatter by a few times the rounding itself.
SCATTER = 4.0


def trapezoid_share(eps: float) -> float:
    """Over a step shorter than this, the trapezoid rule, of third order, is exact to rounding."""
    return eps ** (1 / 3)


# --- The size of a parameter that tends to zero, as a share of the largest that it has had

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
# A parameter may be growing without end if it is within this factor of its largest value.
NEAR_LARGEST = 64.0
# An extrapolation goes so many times the size of such a parameter, and so many steps at least.
FAR_SIZES, FAR_STEPS = 3.0, 6.0


def step_tolerance(eps: float) -> float:
    """A shorter step suggests convergence. It leaves 30% of the digits to rounding."""
    return min(eps**0.7, 1e-6)


# --- The verification

# At a smooth minimiser, the gradient after a perturbation is at least so many times that before
# it. At a kink, at the edge of the domain and far from a minimiser, the two are of one size.
SMOOTH_RATIO = 20.0
# Where `f` is nearly quadratic, the error of the trapezoid rule over a perturbation lies in this
# range, as a share of sᵀy. A convex function stays below 1/2, and only a barrier nears −1/2.
QUADRATIC_RANGE = -0.4, 0.55
# If the perturbation leaves the region where `f` is nearly quadratic, it is reversed and its
# length is divided by this factor.
SHORTENING = 8.0
# A wrong gradient gives the trapezoid rule an error in proportion to the perturbation, to within
# this factor. Rounding does not.
PROPORTION_SLACK = 1.4
# A parameter whose effect on `f` is so many times smaller than is typical is perturbed further.
INSENSITIVE_RATIO = 100.0
# A descent has come back to the incumbent if this share of the perturbation is left, and no more
# than the second share of what one direction holds of it on average, which is 1/√n.
RETURNED_SHARE, RETURNED_SHARE_OF_DIRECTION = 0.05, 0.15
# The evaluations for a descent from a perturbed point. Negative curvature usually shows at the
# second or third. Where rounding may hide a valley, the descent gets twice that number and half of
# all evaluations so far, up to the second number.
SHORT_PHASE, LONG_PHASE = 6, 200
# The most perturbations of one point. Each descent that has stopped too early asks for one more.
MOST_PERTURBATIONS = 6
# An insensitive parameter is tried at its starting value, and at four points around that.
MOST_RECOVERIES = 5
# Where the values cannot show a decrease, the gradients do if they imply this share of sᵀy.
SURE_DECREASE = 1e-3
# The floor of a valley is level if it rises by less than so many worthwhile decreases over a
# perturbation.
LEVEL_FLOOR = 8.0
# One parameter alone predicts a decrease only if that is so many times the decrease of a step
# within the tolerance.
PREDICTION_MARGIN = 1e3
# At the end of an extrapolation, `f` has levelled off if it keeps less than this share of its
# slope, and has fallen by no more than so many times what one step predicted.
FLATTENED, TAIL_DECREASE = 0.1, 16.0


def local_share(eps: float) -> float:
    """The length of a perturbation: far above rounding, yet local."""
    return eps**0.25


def most_shortenings(eps: float, last_bit: float) -> int:
    """A date is large beside its effect, so a perturbation may shrink to its last few digits."""
    return int(math.log(local_share(eps) / last_bit**0.75, SHORTENING))


def worthwhile_share(eps: float) -> float:
    """A decrease below this share of `f` is not worth a search for valleys."""
    return eps**0.57


def zero_residual_share(eps: float) -> float:
    """`f` counts as zero, as in an exact fit, if so short a step would change it by all of it."""
    return min(eps**0.7, 2e-7)
