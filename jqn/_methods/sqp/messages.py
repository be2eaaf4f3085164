"""Why a constrained solve has failed, with the name of the function and the entry at fault."""

import itertools
from typing import Any

import jax
import numpy as np

from jqn._base.status import DERIVATIVE_ADVICE, MESSAGES, Status
from jqn._methods.sqp.state import SQPState
from jqn._methods.sqp.suspect import NONE, Suspect

_SUSPECTED = (
    Status.CONVERGED_HULL,
    Status.SEARCH_FAILED,
    Status.GRADIENT_MISMATCH,
    Status.IMPRECISE,
    Status.INFEASIBLE,
    Status.MAX_ITER,
    Status.MAX_EVALS,
)
_STALLED = (
    "The search failed, yet this point is no smooth minimiser. There may be a kink in `f` or a "
    "constraint, or a cusp where constraints meet."
)


def _names(point: Any) -> list[str]:
    """The names of `f` and of each constraint."""
    names, kinds = ["`f`"], jax.tree.unflatten(point.structure, range(len(point.shapes)))
    for kind, tree in kinds._asdict().items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            for index in itertools.product(*map(range, point.shapes[leaf])):
                names.append(f"`{kind}{jax.tree_util.keystr(path)}{list(index) or ''}`")
    return names


def _at_the_start(point: Any) -> str:
    if not np.isfinite(point.x).all():
        return "The start is not finite. Check `x0`."
    values, slopes = (
        np.append(point.value, point.constraints),
        np.vstack([point.grad, point.jacobian]),
    )
    for name, value in zip(_names(point), values, strict=False):
        if not np.isfinite(value):
            return f"At the start {name} is {value}. Check `args`, or start where it is finite."
    for name, row in zip(_names(point), slopes, strict=False):
        if not np.isfinite(row).all():
            return f"At the start {name} is finite, but its derivative is not. {DERIVATIVE_ADVICE}"
    return MESSAGES[Status.NONFINITE_START]


def _of_suspect(names: list[str], suspect: Suspect) -> str:
    if suspect.number == NONE:
        return ""
    name = names[suspect.number - 1]
    if suspect.has_kink:
        return f"{name} has a kink here: write a `min`, `max` or `abs` as smooth constraints."
    return f"The values of {name} do not follow its derivative, or they jump."


def explained(status: Status, state: SQPState) -> str:
    """`state` is that of one problem."""
    point, best = state.point, state.best
    if status is Status.NONFINITE_START:
        return _at_the_start(point)
    names, sentences = _names(point), [MESSAGES[status]]
    if status is Status.SEARCH_FAILED:
        sentences = [_STALLED]
    if status in (Status.MAX_ITER, Status.MAX_EVALS):  # `x` may be an early, feasible point.
        sentences = [MESSAGES[status].replace("result.x", "result.state.x")]
    if status is Status.INFEASIBLE:
        violations = np.where(best.is_equality, np.abs(best.constraints), -best.constraints)
        sentences += [
            f"The most violated is {names[1 + violations.argmax()]}, by {violations.max():.3g}."
        ]
    if status in _SUSPECTED:
        sentences += [_of_suspect(names, state.suspect)]
    return " ".join(filter(None, sentences))
