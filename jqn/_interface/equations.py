"""What `jqn.root` and `jqn.fixed_point` share: their result, and the meaning of their options."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from jqn._base import checks
from jqn._base.layout import Layout, library_for
from jqn._base.status import MESSAGES, Status
from jqn._base.tree import PyTree, pytree
from jqn._interface.result import InverseHessian, Result
from jqn._methods.equations.iteration import RootMethod
from jqn._methods.equations.problem_type import Equations
from jqn._methods.equations.stopping import RootRule
from jqn._solve.algorithm import Algorithm
from jqn._storage.exporting import exportable

_MESSAGES = MESSAGES | {
    Status.CONVERGED: "Converged: every equation is met to the accuracy of the unknowns.",
    Status.CONVERGED_GTOL: "Converged: the residual is within `gtol`.",
    Status.CONVERGED_FTOL: "Converged: the residual is within `ftol`.",
    Status.ROUNDING: "Stopped by rounding at a root: the residual cannot be resolved further.",
    Status.NONFINITE_START: "The start, or the value there, is not finite. Check `x0` and `args`.",
    Status.IMPRECISE: (
        "Rounding hides whether this is a root: the equations are flat here, or too "
        "ill-conditioned for this dtype. Try another start, or rewrite them with less cancellation."
    ),
}


@exportable
@pytree
class RootResult(Result):
    """A `jqn.Result` of `jqn.root` or `jqn.fixed_point`.

    `success` means a root, and `fun` is the Euclidean norm of the `residual`. After a failure, `x`
    is the point of least `fun`. `grad` holds the residual too, as do the traces and the states.
    """

    @property
    def residual(self) -> PyTree:
        """`F(x)`, or `g(x) − x`, with its entries arranged like those of `x`."""
        return jax.tree.map(lambda v: v.conj(), self.grad)

    @property
    def hess_inv(self) -> InverseHessian:
        """Equations have none."""
        raise AttributeError("A root has no `hess_inv`. Differentiate the solve instead.")

    def _message_for(self, status: Status) -> str:
        return _MESSAGES[status]

    __repr__ = Result.__repr__


def check_dense(layout: Layout, dense_limit: Any) -> None:
    if dense_limit is not None and layout.size > checks.count("dense_limit", dense_limit, 1):
        raise checks.TooLarge(
            f"{layout.size:,} unknowns need a dense Jacobian, and the limit is {dense_limit:,}.",
            'Use `method="krylov"` with no bounds, or lift the limit with `dense_limit=None`.',
        )


def algorithm(method: RootMethod, problem_type: Equations, options: Mapping[str, Any]) -> Algorithm:
    given = [options[name] for name in ("xtol", "xrtol") if options.get(name) is not None]
    if given:
        tolerance = library_for(given).asarray(given, problem_type.layout.dtype).max()
        method = dataclasses.replace(method, tolerance=tolerance)
    return Algorithm(method, problem_type, rule_type=RootRule, result_type=RootResult)
