"""The self-scaled Broyden method: for high accuracy on networks and other ill-conditioned fits."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.broyden import SelfScaledBroyden
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)`, choosing the scale and the Broyden parameter anew at each update.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        cautious: Update only if `sᵀy > cautious·‖g‖·sᵀs`; 1e-6 is usual. It depends on units.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.ssbroyden.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(solver(f, cautious=cautious, dense_limit=dense_limit, **options), x0, args)


def solver(
    f: Callable[..., Any] | None,
    *,
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    cautious = recipes.checked_cautious(cautious)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        initial = recipes.affordable_initial(layout, hess_inv0, dense_limit)
        approximation = SelfScaledBroyden(initial, None, cautious, "self")
        return Algorithm(QuasiNewton(approximation, default_line_search()))

    return Solver(f, recipe, options, solver)
