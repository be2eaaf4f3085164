"""BFGS for functions with kinks, with a stopping test that holds at one."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn import linesearch
from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.initial_matrix import initial_limited
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.quasi_newton.broyden import Broyden
from jqn._methods.quasi_newton.limited_memory import LimitedMemory
from jqn._methods.quasi_newton.nonsmooth import Nonsmooth
from jqn._solve.algorithm import Algorithm
from jqn._stopping.hull import HullTest

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    history: int | None = None,
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` until nearby gradients have a short vector in their convex hull.

    `gtol`, if given, bounds that vector. At a kink the implicit derivative is NaN.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        history: How many pairs to keep; `None` keeps a dense matrix, which stalls far less.
        cautious: Update only if `sᵀy > cautious·‖g‖·sᵀs`; 1e-6 is usual. It depends on units.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.nonsmooth.run(lambda x: jnp.abs(x - 1.5).sum(), jnp.array([0.3, 4.0]))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.5, 1.5], True)
    """
    return solve(
        solver(f, history=history, cautious=cautious, dense_limit=dense_limit, **options), x0, args
    )


def solver(
    f: Callable[..., Any] | None,
    *,
    history: int | None = None,
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    history, cautious = recipes.checked_history(history), recipes.checked_cautious(cautious)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        if history is None:
            initial = recipes.affordable_initial(layout, hess_inv0, dense_limit)
            approximation: Any = Broyden(initial, None, cautious, "none")
        else:
            pairs = recipes.pairs_for(layout, history)
            approximation = LimitedMemory(initial_limited(hess_inv0, layout), cautious, pairs)
        return Algorithm(Nonsmooth(approximation, linesearch.lewis_overton()), rule_type=HullTest)

    return Solver(f, recipe, options, solver)
