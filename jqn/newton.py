"""Newton's method on the exact Hessian."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.newton import Newton, NoUpdate
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` with the Hessian from autodiff, shifted where it is indefinite.

    Each iteration forms one Hessian, which `n_evals` does not count.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.newton.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(solver(f, dense_limit=dense_limit, **options), x0, args)


def solver(
    f: Callable[..., Any],
    *,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The `init` and `step` of `run`, for a loop of your own."""

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        initial = recipes.affordable_initial(layout, hess_inv0, dense_limit)
        return Algorithm(Newton(NoUpdate(initial), default_line_search()))

    return Solver(f, recipe, options, solver)
