"""The parts of a `jqn.State` and of a `jqn.Solve`, exactly as they have been released.

The names and the order of their fields are the saved format: `jqn.save` and Orbax store a leaf
under its path, `numpy.savez` by its position, and pickles and exported programs name the classes.
So none of them may change. They hold no logic, and only `conversion.py` reads them.
`docs/saving.md` says what each field holds.
"""

import collections
import dataclasses
from typing import Any

import jax

from jqn._base.tree import static
from jqn._storage.exporting import exportable


def _record(name: str, fields: str, static_fields: str = "") -> Any:
    entries: list[Any] = [(field, Any) for field in fields.split()]
    entries += [(field, Any, static()) for field in static_fields.split()]
    kind = dataclasses.make_dataclass(name, entries, frozen=True, eq=False)
    kind.__module__ = __name__
    return exportable(jax.tree_util.register_dataclass(kind))


def _tuple(name: str, fields: str) -> Any:
    return collections.namedtuple(name, fields, module=__name__)


Point = _record("Point", "x value grad aux")
Linearised = _record("Linearised", "x value grad aux factor projected")
Constrained = _record(
    "Constrained", "x value grad aux rows jacobian plan", "equalities structure shapes"
)
Plan = _record(
    "Plan", "direction multipliers model_grad curvature slope weights spans leeway restoring goal"
)

DenseInverse = _record("DenseInverse", "matrix blank")
DeferredInverse = _record("DeferredInverse", "matrix scale left right weights pending h_grad blank")
FactoredInverse = _record("FactoredInverse", "matrix blank")
Factors = _record("Factors", "lower pivots blank")
TrustedHessian = _record("TrustedHessian", "hessian radius axes blank")
Ring = _record("Ring", "s y sy r_inverse s_grad count gamma diagonal blank")
RingWithProducts = _record("RingWithProducts", "ring s_s newer_s_y")
Structured = _record("Structured", "factor projected second scales radius uses_second retry blank")
Retry = _record("Retry", "is_due z factor projected rise expected")
DampedModel = _record(
    "DampedModel", "scales damping own_damping step predicted last_step is_shared is_unscaled"
)

RootPoint = _record("RootPoint", "x value grad aux")
PointWithJacobian = _record("PointWithJacobian", "x value grad aux jacobian")
RootState = _record(
    "RootState",
    "model step terms largest is_lenient is_zero_from_the_start least_merit idle unsettled",
)
Terms = _record("Terms", "values x probes_left")
Region = _record("Region", "weights scales radius weighted_merit predicted jumps is_jumping")
Watched = _record("Watched", "region first_sizes takes_full_steps")
UpdatedJacobian = _record(
    "UpdatedJacobian", "region jacobian differences is_fresh poor_steps needs_scales"
)
Differences = _record("Differences", "column factor repeats")
LowRankInverse = _record("LowRankInverse", "scale left right count steps longest")
InexactStep = _record("InexactStep", "direction length weights")
RecentSteps = _record("RecentSteps", "s y gram count extrapolations first_merit is_plain damping")

Watch = _record(
    "Watch",
    "peak horizon start_value low_value low_gradient idle noise softest audited_value retries",
)
Bundle = _record("Bundle", "gradients distances head first_size")
Record = _record("Record", "stiffness travelled push stalled_value stalled_violation levelling")

# Only a pending solve has the rest.
Search = _record(
    "Search",
    "purpose ended accepted direction slope blur far noise count step line best best_step "
    "best_change seen",
)
Seen = _tuple("Seen", "best suspect")
Leg = _record("Leg", "kind first_evaluation held n_iter claim promise lengths natural bowl tally")
Bowl = _tuple(
    "Bowl",
    "rise gap resolution grain blur is_outside is_proportional is_rough is_faint promises is_steep",
)
Tally = _tuple("Tally", "pushes cuts returns passed retries is_mirrored")
