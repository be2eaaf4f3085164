"""Every number of the verdict, with its reason. `eps` is the rounding unit of the parameters."""

import math

# A minimiser's slopes rise so many times as much over a push as they fall at the point. At a kink,
# at the edge of the domain and far from a minimiser, the two are of one size.
SMOOTH_RATIO = 20.0
# In a bowl, the values differ from what the slopes imply by a share of the rise in this range. A
# convex function stays below a half, and only a wall comes near minus a half.
BOWL = -0.4, 0.55
# A push that leaves the bowl is turned round and shortened by this factor.
SHORTENING = 8.0
# A wrong slope opens a gap in proportion to the push, to within this factor. Rounding does not.
PROPORTION_SLACK = 1.4
# A parameter that the push moves this many times too little to be felt is pushed again.
UNFELT = 100.0
# A descent has come back if this share of the push is left, and no more than the second share of
# what one direction holds on average, which is 1/√n.
BACK = 0.05, 0.15
# The evaluations for a way back: negative curvature usually shows at the second or third. Where a
# valley may hide, it gets twice that and half of all so far, up to the second number.
SHORT_LEG, LONG_LEG = 6, 200
# The most pushes of one point. Each descent that has ended too early asks for one more.
MOST_PUSHES = 6
# A parameter that has lost its effect is tried at its start, and on four sides of that.
WAYS_BACK = 5
# Where values cannot show a gain, slopes do if they imply this share of the rise.
SURE_DESCENT = 1e-3
# The floor of a valley is level if it rises over a push by less than so many worthwhile gains.
LEVEL_FLOOR = 8.0
# A parameter promises a gain only beyond this many times that of a step within the tolerance.
PROMISE_MARGIN = 1e3
# Far ahead `f` has levelled off if it keeps less than this share of its slope, and has gained no
# more than so many times what one step promised.
FLATTENED, TAIL_GAIN = 0.1, 16.0
# Differences of rounded numbers scatter by a few times the rounding itself.
SCATTER = 4.0


def push_share(eps: float) -> float:
    """The length of a push, as a share of each parameter: far above rounding, yet local."""
    return eps**0.25


def most_shortenings(eps: float, last_bit: float) -> int:
    """A date is large beside its effect: a push may shrink to the last quarter of its digits."""
    return int(math.log(push_share(eps) / last_bit**0.75, SHORTENING))


def worthwhile_share(eps: float) -> float:
    """A gain below this share of `f` is not worth a search for valleys."""
    return eps**0.57


def grain_share(eps: float) -> float:
    """A value that so small a share of the parameters would change is zero, as in an exact fit."""
    return min(eps**0.7, 2e-7)
