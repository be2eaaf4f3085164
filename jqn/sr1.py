"""The symmetric rank-one update in a trust region."""

from collections.abc import Callable
from typing import Any, Unpack

from jax import Array

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.sr1 import SR1
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    radius: float | Array | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` with `B⁺ = B + rrᵀ/rᵀs`, `r = y − Bs`, which may be indefinite.

    Rejected trials also update `B`, and count as evaluations but not as iterations.
    `line_search` has no effect.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        radius: The first radius. `None` takes the length of the other methods' first trial.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.sr1.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(solver(f, radius=radius, dense_limit=dense_limit, **options), x0, args)


def solver(
    f: Callable[..., Any] | None,
    *,
    radius: float | Array | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    if radius is not None:
        radius = checks.number("radius", radius, strict=True)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        initial = recipes.affordable_initial(layout, hess_inv0, dense_limit)
        return Algorithm(SR1(initial, radius))

    return Solver(f, recipe, options, solver)
