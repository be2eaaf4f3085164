"""The only module that converts between the core's own records and the saved format.

Most records correspond field by field, and the first table gives those whose names differ. The
functions after it handle the places where the format keeps something in a field meant for another.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._methods.equations.anderson import RecentSteps
from jqn._methods.equations.broyden import LowRankInverse
from jqn._methods.equations.hybrid import Differences, UpdatedJacobian
from jqn._methods.equations.iteration import RootState, Terms
from jqn._methods.equations.krylov import InexactStep
from jqn._methods.equations.newton import Region
from jqn._methods.equations.problem_type import PointWithJacobian, RootPoint
from jqn._methods.equations.watchdog import Watched
from jqn._methods.large_fits.iteration import DampedModel
from jqn._methods.least_squares.iteration import LeastSquaresState
from jqn._methods.least_squares.model import Correction, GaussNewtonModel
from jqn._methods.least_squares.problem_type import Linearised
from jqn._methods.method import MethodState
from jqn._methods.quasi_newton.broyden import DenseInverse
from jqn._methods.quasi_newton.cholesky import Factors
from jqn._methods.quasi_newton.compact import PairsWithProducts
from jqn._methods.quasi_newton.deferred import DeferredInverse
from jqn._methods.quasi_newton.factored import FactoredInverse
from jqn._methods.quasi_newton.limited_memory import RecentPairs
from jqn._methods.search import Search
from jqn._methods.sqp.iteration import Trials
from jqn._methods.sqp.kkt_test import KKTHistory
from jqn._methods.sqp.problem_type import Constrained, QPSolution
from jqn._methods.sqp.state import SQPState
from jqn._methods.sqp.suspect import Suspect
from jqn._methods.sr1 import SymmetricHessian
from jqn._methods.trust_region import TrustRegionState
from jqn._solve.algorithm import Algorithm
from jqn._solve.run import Run, Snapshot
from jqn._stopping.evidence import LocalCurvature
from jqn._stopping.hull import RecentGradients
from jqn._stopping.monitor import Monitor, Progress
from jqn._stopping.phases import Counts, Verification
from jqn._storage import records
from jqn._storage.state import State, format_of

_UNSCALED = {"is_unscaled": "blank"}

# For each class of the core: its saved class, and the saved name of each field that has another.
_SAVED: dict[type, tuple[type, dict[str, str]]] = {
    Point: (records.Point, {}),
    Linearised: (records.Linearised, {}),
    Constrained: (records.Constrained, {"constraints": "rows", "qp": "plan"}),
    QPSolution: (
        records.Plan,
        {
            "penalties": "weights",
            "largest_violations": "leeway",
            "is_restoring": "restoring",
            "restoration_goal": "goal",
        },
    ),
    DenseInverse: (records.DenseInverse, _UNSCALED),
    DeferredInverse: (records.DeferredInverse, _UNSCALED),
    FactoredInverse: (records.FactoredInverse, _UNSCALED),
    Factors: (records.Factors, _UNSCALED),
    SymmetricHessian: (records.TrustedHessian, _UNSCALED),
    RecentPairs: (records.Ring, _UNSCALED),
    PairsWithProducts: (records.RingWithProducts, {}),
    GaussNewtonModel: (
        records.Structured,
        {"second_order": "second", "uses_second_order": "uses_second", "correction": "retry"}
        | _UNSCALED,
    ),
    Correction: (records.Retry, {"offset": "rise", "predicted": "expected"}),
    DampedModel: (records.DampedModel, {}),
    **{
        kind: (getattr(records, kind.__name__), {})
        for kind in (
            RootPoint,
            PointWithJacobian,
            RootState,
            Terms,
            Region,
            Watched,
            UpdatedJacobian,
            Differences,
            LowRankInverse,
            InexactStep,
            RecentSteps,
        )
    },
    RecentGradients: (records.Bundle, {}),
    KKTHistory: (
        records.Record,
        {"gradient_variation": "stiffness", "levelling_steps": "levelling"},
    ),
    Monitor: (
        records.Watch,
        {
            "earlier_x": "peak",
            "runaway_size": "horizon",
            "first_value": "start_value",
            "reference_value": "low_value",
            "least_prediction": "low_gradient",
            "idle_steps": "idle",
            "resumed_value": "audited_value",
            "premature_stops": "retries",
        },
    ),
    Search: (
        records.Search,
        {"noise_level": "blur", "n_trials": "count", "line_search": "line", "trials": "seen"},
    ),
    Verification: (
        records.Leg,
        {
            "phase": "kind",
            "incumbent": "held",
            "incumbent_n_iter": "n_iter",
            "tentative_status": "claim",
            "balanced_lengths": "natural",
            "curvature": "bowl",
            "counts": "tally",
        },
    ),
    LocalCurvature: (
        records.Bowl,
        {
            "total_weight": "rise",
            "trapezoid_error": "gap",
            "least_decrease": "resolution",
            "zero_residual_floor": "grain",
            "noise_level": "blur",
            "is_nonquadratic": "is_outside",
            "is_nonsmooth": "is_rough",
            "is_unresolved": "is_faint",
            "predicts_decrease": "promises",
        },
    ),
    Counts: (
        records.Tally,
        {
            "widenings": "pushes",
            "shortenings": "cuts",
            "descents": "returns",
            "confirmations": "passed",
            "restarts": "retries",
        },
    ),
}
_OWN = {
    saved: (own, {old: new for new, old in names.items()}) for own, (saved, names) in _SAVED.items()
}


def _field_names(kind: Any) -> list[str]:
    return list(kind._fields) if issubclass(kind, tuple) else list(kind.__dataclass_fields__)


def _relabelled(table: dict, value: Any, /, **given: Any) -> Any:
    """The counterpart of `value`, with the `given` fields. What has none is returned as it is."""
    if type(value) not in table:
        return value
    kind, names = table[type(value)]
    found = {names.get(name, name): getattr(value, name) for name in _field_names(type(value))}
    wanted = (name for name in _field_names(kind) if name not in given)
    return kind(**{name: _relabelled(table, found[name]) for name in wanted}, **given)


def _saved(value: Any, /, **given: Any) -> Any:
    return _relabelled(_SAVED, value, **given)


def _own(value: Any, /, **given: Any) -> Any:
    return _relabelled(_OWN, value, **given)


# --- A state


def saved_curvature(state: MethodState) -> Any:
    """It only renames the arrays, and so copies none."""
    if type(state.model) not in _SAVED:  # A method with no released format is saved as it is.
        return dataclasses.replace(state, point=None, best=None)
    if isinstance(state, TrustRegionState):
        return _saved(state.model, radius=state.radius)
    return _saved(state if isinstance(state, RootState) else state.model)


def saved_watch(monitor: Monitor) -> Any:
    return _saved(monitor, softest=jnp.zeros_like(monitor.noise))


def to_state(snapshot: Snapshot, algorithm: Algorithm) -> State:
    state, progress = snapshot
    watch, curvature, x = saved_watch(progress.monitor), saved_curvature(state), state.point.x
    if isinstance(state, SQPState):
        returnable = where(state.may_return_to_best, state.best.value, jnp.inf)
        watch = dataclasses.replace(watch, low_value=returnable)
        bundle = _saved(
            progress.history,
            travelled=jnp.zeros_like(x, bool),
            push=jnp.broadcast_to(state.is_perturbing, x.shape),
            stalled_value=_saved_suspect(state.suspect, state.point.value.dtype),
            stalled_violation=state.stalled_violation,
        )
    elif isinstance(state, LeastSquaresState):
        bundle = jnp.broadcast_to(progress.history, (x.size, x.size))
    else:
        bundle = _saved(progress.history)
    return State(
        point=_saved(state.point),
        curvature=curvature,
        watch=watch,
        bundle=bundle,
        best=_saved(state.best),
        status=progress.status,
        n_iter=progress.n_iter,
        n_evals=progress.n_evals,
        format=format_of(curvature),
        layout=algorithm.layout,
        method=algorithm.name,
    )


def own_state(saved: State) -> Any:
    """The method's own state, for one problem."""
    curvature, bundle = saved.curvature, saved.bundle
    common = {"point": _own(saved.point), "best": _own(saved.best)}
    if isinstance(curvature, MethodState):
        return dataclasses.replace(curvature, **common)
    if isinstance(curvature, records.RootState):
        return _own(curvature, **common)
    common["model"] = _own(curvature)
    if isinstance(curvature, records.Structured):
        return LeastSquaresState(**common, radius=curvature.radius)
    if isinstance(curvature, records.TrustedHessian):
        return TrustRegionState(**common, radius=curvature.radius)
    if isinstance(bundle, records.Record):
        return SQPState(
            **common,
            is_perturbing=bundle.push.any(),
            may_return_to_best=saved.watch.low_value == common["best"].value,
            stalled_violation=bundle.stalled_violation,
            suspect=_own_suspect(bundle.stalled_value, common["point"]),
        )
    return MethodState(**common)


def to_snapshot(saved: State) -> Snapshot:
    state = own_state(saved)
    progress = Progress(
        status=saved.status,
        n_iter=saved.n_iter,
        n_evals=saved.n_evals,
        monitor=_own(saved.watch),
        history=saved.bundle[0] if isinstance(state, LeastSquaresState) else _own(saved.bundle),
        extrapolation=jnp.zeros_like(saved.watch.noise),
    )
    return Snapshot(state, progress)


def as_other_fit(saved: State) -> State:
    """Zeros in the shape that the state of a dense fit has if the fit is large, or the reverse."""
    point, n = saved.point, saved.point.x.size
    fields = point.x, point.value, point.grad, point.aux
    if isinstance(saved.curvature, records.Structured):
        model = _saved(DampedModel.zero(point.x))
        return dataclasses.replace(
            saved, point=records.Point(*fields), curvature=model, bundle=None
        )
    table = jnp.zeros((n + 1, n), point.x.dtype)
    model = _saved(GaussNewtonModel.zero(point.x, saved.done), radius=table[0, 0])
    point = records.Linearised(*fields, table, table[:, 0])
    return dataclasses.replace(saved, point=point, curvature=model, bundle=table[1:])


def _saved_suspect(suspect: Suspect, dtype: Any) -> Array:
    """It is saved as one number, which is negative for a kink."""
    return where(suspect.has_kink, -suspect.number, suspect.number).astype(dtype)


def _own_suspect(saved: Any, point: Constrained) -> Suspect:
    """The oldest files of format 2 hold a value of `f` in its place, which names no function."""
    size = abs(saved)
    is_valid = (size <= 1 + len(point.constraints)) & (size == size.round())
    return Suspect(where(is_valid, size, 0).astype(jnp.int32), has_kink=saved < 0)


# --- A pending solve


def to_pending(run: Run, algorithm: Algorithm) -> tuple[State, tuple]:
    """The visible state, and the records of the search and the verification."""
    state, progress, search, verification = run.swapped()
    seen = search.trials
    if seen is not None:
        seen = records.Seen(_saved(seen.best), _saved_suspect(seen.suspect, search.step.dtype))
    direction = where(search.is_start, verification.distances, search.direction)
    saved = _saved(search, direction=direction, far=progress.extrapolation, seen=seen)
    tally = _saved(verification.counts, is_mirrored=verification.has_run_away)
    may_be_level = verification.curvature.may_be_level.astype(search.slope.dtype)
    leg = _saved(verification, promise=may_be_level, tally=tally)
    return to_state(Snapshot(state, progress), algorithm), (saved, leg)


def to_run(saved: State, pending: tuple) -> Run:
    (search, leg), trials = pending, pending[0].seen
    if trials is not None:
        trials = Trials(_own(trials.best), _own_suspect(trials.suspect, _own(trials.best)))
    snapshot = to_snapshot(saved).with_progress(extrapolation=search.far)
    verification = _own(
        leg,
        distances=search.direction,
        curvature=_own(leg.bowl, may_be_level=leg.promise > 0),
        has_run_away=leg.tally.is_mirrored,
    )
    return Run(*snapshot, _own(search, trials=trials), verification).swapped()
