"""How a solve stands or ended."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.numerics import where


class Status(enum.IntEnum):
    """Why a solve stopped. `result.status` holds one of these values as an int32 array.

    The `CONVERGED` values and `ROUNDING` are the successes.

    >>> jqn.Status(int(jqn.bfgs.run(lambda x: (x - 1) ** 2, 5.0, gtol=1e-3).status)).name
    'CONVERGED_GTOL'
    """

    RUNNING = 0
    CONVERGED = 1
    CONVERGED_GTOL = 2
    CONVERGED_XTOL = 3
    CONVERGED_FTOL = 4
    CONVERGED_HULL = 5
    ROUNDING = 6
    MAX_ITER = 7
    MAX_EVALS = 8
    SEARCH_FAILED = 9
    NONFINITE_START = 10
    UNBOUNDED = 11
    INVALID_OPTION = 12
    STOPPED = 13
    LEVELLED_OFF = 14
    GRADIENT_MISMATCH = 15
    IMPRECISE = 16
    INFEASIBLE = 17
    NO_ROOT = 19  # The stopping rule has a status of its own before this.


def is_success(status: Array) -> Array:
    return (status >= Status.CONVERGED.value) & (status <= Status.ROUNDING.value)


def is_tolerance(status: Array) -> Array:
    """Whether `status` says that one of the user's tolerances is met."""
    return (status > Status.CONVERGED.value) & (status < Status.CONVERGED_HULL.value)


def first_that_holds(tests: Sequence[tuple[Array, Any]], otherwise: Any = Status.RUNNING) -> Array:
    """The outcome of the first test that holds, as an int32 array."""

    def number(outcome: Any) -> Any:
        return np.int32(outcome) if isinstance(outcome, int) else outcome

    found = number(otherwise)
    for holds, outcome in reversed(tests):
        found = where(holds, number(outcome), found)
    return jnp.asarray(found)


DERIVATIVE_ADVICE = (
    "Look for an overflow, or a root, power, logarithm or norm of zero, even in a branch that "
    "`jnp.where` discards. Give it a safe argument there, or start elsewhere."
)
MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: no parameter would change by more than the default tolerance.",
    Status.CONVERGED_GTOL: "Converged: the gradient is zero, or within `gtol`.",
    Status.CONVERGED_XTOL: "Converged: the last step was within `xtol` or `xrtol`.",
    Status.CONVERGED_FTOL: "Converged: the last change in f was within `ftol`.",
    Status.CONVERGED_HULL: "Converged at a kink: the gradients around this point cancel.",
    Status.ROUNDING: (
        "Stopped by rounding at a minimiser: f cannot be resolved further in this dtype."
    ),
    Status.MAX_ITER: (
        "The iteration budget ran out. Raise `max_iter`, or go on from `result.x` with "
        "`warm_start=result.state`."
    ),
    Status.MAX_EVALS: (
        "The evaluation budget ran out. Raise `max_evals`, or go on from `result.x` with "
        "`warm_start=result.state`."
    ),
    Status.SEARCH_FAILED: (
        "The search failed to lower f, yet this point is no smooth minimiser. The values and the "
        "gradients may disagree: check the gradient. Try `jqn.nonsmooth` if f has kinks, "
        "or `jqn.lbfgsb` if its domain ends here."
    ),
    Status.NONFINITE_START: (
        "The start, or f or its gradient there, is not finite. Check `x0` and `args`."
    ),
    Status.UNBOUNDED: (
        "f appears unbounded below. Check its sign, or add bounds or regularisation."
    ),
    Status.INVALID_OPTION: (
        "Nothing was solved: the bounds are crossed or NaN, or `l1` is negative or not finite."
    ),
    Status.LEVELLED_OFF: (
        "No minimiser was found: f levels off as x runs away, as a logistic loss does on separable "
        "data. Add bounds or regularisation, or try another start."
    ),
    Status.GRADIENT_MISMATCH: (
        "The values and the supplied gradients disagree. Check the gradient for a missing term, "
        "factor or sign, against `jax.grad` or finite differences."
    ),
    Status.IMPRECISE: (
        "Rounding hides whether this is a minimiser: f is flat here, or too ill-conditioned or too "
        "small for this dtype. Centre and rescale the data and the parameters."
    ),
    Status.INFEASIBLE: (
        "No point that meets the constraints was found; `x` has the least violation. Check them "
        "and the bounds for a contradiction or, if they are not convex, try another start."
    ),
    Status.NO_ROOT: (
        "No root was found: the residual stopped falling above zero, or fades only as x runs away. "
        "There may be none. Otherwise try another start or another method."
    ),
    Status.STOPPED: "The callback stopped the solve by raising `StopIteration`.",
}
# A message ends with this sentence, unless the solve was in float64 already.
FLOAT64_ADVICE = {
    Status.SEARCH_FAILED: "If the values are noisy, use float64 (`jax_enable_x64`).",
    Status.IMPRECISE: "It also helps to use float64 (`jax_enable_x64`).",
}
