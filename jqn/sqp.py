"""Sequential quadratic programming, for equality and inequality constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack, cast

import jax
import numpy as np
from jax import Array

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._base.status import Status
from jqn._base.tree import pytree
from jqn._interface import recipes
from jqn._interface.bounds import checked_box
from jqn._interface.initial_matrix import initial_dense
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.initial_matrix import FromHessian
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.factored import FactoredHybrid
from jqn._methods.sqp.iteration import SQP
from jqn._methods.sqp.kkt_test import KKTTest
from jqn._methods.sqp.messages import explained
from jqn._methods.sqp.problem_type import Multipliers, WithConstraints
from jqn._solve.algorithm import Algorithm
from jqn._stopping.limits import Limits
from jqn._storage.conversion import own_state
from jqn._storage.exporting import exportable

__all__ = ["ConstrainedResult", "Multipliers", "run", "solver"]

_SIZE_LIMIT = 2_000  # An iteration then takes seconds.


exportable(Multipliers)


@exportable
@pytree
class ConstrainedResult(Result):
    """A `jqn.Result` of `jqn.sqp`. Its `hess_inv` is that of the Lagrangian.

    Attributes:
        multipliers: The Lagrange multipliers, as `multipliers.eq` and `multipliers.ineq`.
        violation: The most by which any constraint is not met at `x`.
    """

    multipliers: Multipliers
    violation: Array

    @staticmethod
    def _own_fields(point: Any) -> dict[str, Any]:
        return {"multipliers": point.multipliers, "violation": point.violation}

    def _message_for(self, status: Status) -> str:
        first = tuple(np.argwhere(np.asarray(self.status) == status)[0])
        point, best = (
            dataclasses.replace(p, aux=None) for p in (self.state.point, self.state.best)
        )
        state = dataclasses.replace(self.state, point=point, best=best, curvature=None)
        return explained(status, own_state(jax.tree.map(lambda v: np.asarray(v)[first], state)))

    def _details(self) -> str:
        return f"  violation: {float(self.violation):.3g}\n"

    __repr__ = Result.__repr__


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    ctol: Any = None,
    *,
    size_limit: int | None = _SIZE_LIMIT,
    **options: Unpack[Options],
) -> ConstrainedResult:
    """Minimise `f(x, *args)` subject to `eq(x, *args) == 0`, `ineq(x, *args) >= 0` and bounds.

    The start need not be feasible. Success means that the constraints are met and the optimality
    conditions hold. If no feasible point is found, the status is `INFEASIBLE`, and `x` is the point
    of least violation.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of real floating arrays.
        args: Further arguments of `f`, `eq` and `ineq`.
        eq: Returns any pytree of arrays, which must all be zero.
        ineq: Returns any pytree of arrays, which must not be negative.
        bounds: `(lower, upper)`, as for `jqn.lbfgsb`. Nothing is evaluated outside them.
        ctol: The largest violation to accept. `None` holds each constraint to near the rounding
            of its own terms, whatever its units.
        size_limit: The most variables and constraints together; `None` for any number.
        **options: See `jqn.Options`. `gtol` applies to the gradient of the Lagrangian.

    >>> result = jqn.sqp.run(lambda x: x.sum(), jnp.array([1.0, 0.0]), eq=lambda x: x @ x - 2)
    >>> result.x.round(3).tolist(), round(float(result.multipliers.eq), 3)
    ([-1.0, -1.0], -0.5)
    """
    made = solver(f, eq=eq, ineq=ineq, bounds=bounds, ctol=ctol, size_limit=size_limit, **options)
    return cast(ConstrainedResult, solve(made, x0, args))


def solver(
    f: Callable[..., Any] | None,
    *,
    eq: Callable[..., Any] | int | None = None,
    ineq: Callable[..., Any] | int | None = None,
    bounds: Any = None,
    ctol: Any = None,
    size_limit: int | None = _SIZE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own.

    For `ask` and `tell`, `f` is `None`, and `eq` and `ineq` are the numbers of constraints. `tell`
    then takes one vector of `f`, the equalities and the inequalities, and its Jacobian matrix.
    """
    given: dict[str, Any] = {k: v for k, v in {"eq": eq, "ineq": ineq}.items() if v is not None}
    counts = tuple(checks.count(k, v, 0) for k, v in given.items()) if f is None else ()
    for name, function in given.items():
        if f is not None and not callable(function):
            raise TypeError(
                f"`{name}` must be one function, which may return many values; got a "
                f"{type(function).__name__}. For SciPy's constraints, use `jqn.scipy.minimize`."
            )
    if options.get("linear_solver") == "cg":
        raise ValueError('`linear_solver="cg"` needs a definite system, and constraints give none.')
    if size_limit is not None:
        size_limit = checks.count("size_limit", size_limit, 1)
    problem_type = WithConstraints(tuple(given), size_limit, counts)
    ctol = None if ctol is None else checks.number("ctol", ctol)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        recipes.refuse_complex(layout, "jqn.sqp")
        initial, box = initial_dense(hess_inv0, layout), checked_box(bounds, layout)
        if isinstance(initial, FromHessian):
            raise ValueError(
                '`hess_inv0="exact"` does not apply: the multipliers are not known yet.'
            )
        approximation = FactoredHybrid(initial, None, recipes.scaling_for("auto", initial))
        return Algorithm(
            method=SQP(approximation, default_line_search(), ctol, feasible_set=box),
            problem_type=problem_type,
            limits=Limits(ctol=ctol),
            rule_type=KKTTest,
            result_type=ConstrainedResult,
        )

    return Solver(f, recipe, options, solver, **given)
