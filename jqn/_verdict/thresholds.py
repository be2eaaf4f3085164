"""Every threshold of the verdict, with its reason. Lengths are relative to the parameters."""

import dataclasses

# The rounding in a value of `f`, in units of its last bit, before any search has measured more.
LAST_BITS = 8.0
# Differences of rounded values scatter by a few times the rounding itself.
SCATTER_MARGIN = 4.0
# A gradient that falls to this share of its lowest is progress, even if `f` cannot show it.
GRADIENT_PROGRESS = 0.9
# The steps without progress that call for an audit, and the iterations that earn one more: long
# solves are those with long plateaus.
PATIENCE, ITERATIONS_PER_PATIENCE = 8, 4
# After a restart in a narrow valley, the first searches fail because their steps are too short to
# represent. This many still teach the model, and call for no audit.
RETRIES = 3

# An audit compares how steeply `f` rises at its probe with how steeply it falls at the point. At a
# kink the two are of one size, so this ratio is enough once nothing else is left to try.
SMOOTH_RATIO = 20.0
# In a bowl the values rise as the slopes imply. On a wall they rise by less than this share of it,
# and across a jump by more than its inverse.
BOWL_SHARE = 0.2
# A gain below this share of `f` is not worth a search for valleys.
WORTHWHILE_GAIN = 1e-4

# Where a last bit of the parameters moves their slopes by more than this share of `f`, and nothing
# else settles the matter, the dtype cannot tell.
IMPRECISE_SHARE = 1e-2

# Curvatures within this ratio of each other are within the reach of a short exploration.
TAME_RATIO = 1e6
# The probes that an exploration may make. Negative curvature usually shows at the second or third.
MOST_PROBES = 6
# Where a valley may hide, a long solve earns one probe for so many of its evaluations.
EVALUATIONS_PER_PROBE = 3
# A push has come back if less is left than this share of it, and than this share of what a single
# direction holds on average, which is 1/√n.
RETURNED_SHARE, RETURNED_SINGLE = 0.02, 0.15
# The steps have covered the space if they leave this share of the pattern, over n, unexplained.
# A symmetry between two parameters leaves the gap between their entries, which is larger.
COVERED_SHARE = 0.01
# A larger swing in that account would drown it in rounding.
COVERED_SWING = 1e3
# From so many parameters on, memory matters more than a thorough exploration.
LEAN_FROM = 2**16
# With more parameters the steps rarely cover the space, so it is not worth keeping count.
MOST_TRACKED = 100
# How many probe lengths a probe may go: on its way back, and to a minimum that it has predicted.
LONGEST_PROBE, FURTHEST_PROBE = 2.0, 16.0
# A push has left the bowl if values and slopes differ by more than this share of its curvature.
BOWL_GAP = 0.3
# Slopes show a way down, where values cannot, if they imply this share of the steepest rise.
SURE_DESCENT = 1e-3

# The probes that must all show a wrong gradient, each this much shorter, and the factor by which
# their gaps may stray from proportion. Rounding passes for that less than once in a hundred times.
CHECKS, CHECK_SHORTENING, CHECK_SLACK = 3, 0.25, 1.4
# The gap as a share of the change in slope: the least that is looked into, far above the trapezoid
# rule's error, and the least that convicts, since a convex function's stays below a half.
SUSPECT_GAP, CONVEX_GAP = 0.05, 0.55

# Near a minimiser, a step that gains nothing is far shorter than this.
LONG_STEP = 1e-3
# How many times its own size a growing parameter is sent ahead, and the iterations between looks.
FAR_MULTIPLE, LOOK_EVERY = 3.0, 8
# The probes of one look, of which the later only settle the other parameters.
FAR_PROBES = 3
# Far ahead, `f` has flattened if it falls by less than this share of its slope here.
FLATTENED = 0.1
# A value below minus this power of the largest number is about to overflow.
OVERFLOW_POWER = 0.8
# Parameters that grow by this factor have run away; by the second, if rounding has stopped them.
RUNAWAY_GROWTH, FAR_GROWTH = 1e20, 1e12
# A runaway still lowers `f` by this share of itself for each doubling of the parameters.
RUNAWAY_SLOPE = 0.1
# The scale for differences in a parameter that tends to zero, as a share of its largest value.
SHRUNK_SHARE = 1e-2
# A first trial shorter than this share of the start would teach little but rounding.
LEAST_FIRST_STEP = 1e-2

# The share of the residuals that a step may still explain where rounding prevents it: the gain is a
# tenth of a worthwhile one.
LARGEST_OFFSET = 3e-3
# The steps have spread in a direction if they went this many times as far as is left to go.
SPREAD_MARGIN = 30.0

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
# How far parameters are pushed off what may be a ridge.
PUSH_SHARE = 1e-2


@dataclasses.dataclass(frozen=True)
class Precision:
    """The thresholds that follow from the rounding unit of a dtype."""

    epsilon: float

    @property
    def step_tolerance(self) -> float:
        """A shorter step suggests convergence. It leaves 30% of the digits to rounding."""
        return min(self.epsilon**0.7, 1e-6)

    @property
    def probe_length(self) -> float:
        """Where an audit measures the slope: far above rounding, yet local."""
        return self.epsilon**0.25

    @property
    def audit_tolerance(self) -> float:
        """How near an audit must place the minimiser; wider than a step, as it has no model."""
        return 4 * self.epsilon**0.62

    @property
    def offset_tolerance(self) -> float:
        """The share of the residuals that a step may still explain. `f` cannot show its square."""
        return min(self.epsilon**0.5, 1.5e-4)

    @property
    def feasibility(self) -> float:
        """A violation, as a share of the constraint's terms. The last step gives it for nothing."""
        return min(64 * self.epsilon, 1e-6)

    @property
    def stalled_feasibility(self) -> float:
        """The same where no step does better: terms may cancel that the slopes do not show."""
        return self.epsilon**0.6

    @property
    def balance_tolerance(self) -> float:
        """The gradient of the Lagrangian, as a share of its terms. Float32 goes on to a stall."""
        return min(self.epsilon**0.5, 1e-6)

    @property
    def stalled_balance(self) -> float:
        """The same once a restart has gained nothing. At a kink the share is near 1."""
        return self.epsilon**0.35

    @property
    def least_size(self) -> float:
        """The size of a parameter that tends to zero, as a share of the largest it has had."""
        return self.epsilon**0.4

    @property
    def noise_size(self) -> float:
        """A parameter below this share of the largest may be zero but for rounding."""
        return self.epsilon**0.75

    @property
    def least_gain(self) -> float:
        """A change in `f` below this share of the descent so far is nothing, even where f is 0."""
        return self.epsilon**1.25

    @property
    def straight_length(self) -> float:
        """Over a shorter step the trapezoid rule, of third order, is exact to rounding."""
        return self.epsilon ** (1 / 3)

    @property
    def most_noise(self) -> float:
        """The share of `f` that cancellation may cost. More is a jump, or a wrong gradient."""
        return self.epsilon**0.5

    @property
    def valley_growth(self) -> float:
        """The growth beyond which the rounding of the parameters can hide a valley's floor."""
        return self.epsilon**-0.5

    @property
    def kink_radius(self) -> float:
        """Gradients this near count as the point's own; bisection gets no nearer to a kink."""
        return self.epsilon**0.55

    @property
    def hull_tolerance(self) -> float:
        """How short a vector the hull must hold. Its Gram matrix resolves half the digits."""
        return self.epsilon**0.4

    @property
    def flat_share(self) -> float:
        """Gradients below this share of the first one are small already, as at a smooth minimum."""
        return self.epsilon**0.25

    @property
    def stall_slack(self) -> float:
        """What widens both hull tests once the solve can go no further."""
        return self.epsilon**-0.125
