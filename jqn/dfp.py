"""The Davidon-Fletcher-Powell method."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from jqn._interface import recipes
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    scaling: Literal["auto", "self", "initial", "none"] = "initial",
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` by DFP, `H⁺ = H − HyyᵀH/yᵀHy + ssᵀ/sᵀy`, searching with `c2=0.1`.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        scaling: As for `jqn.bfgs`.
        cautious: Update only if `sᵀy > cautious·‖g‖·sᵀs`; 1e-6 is usual. It depends on units.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.dfp.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(
        solver(f, scaling=scaling, cautious=cautious, dense_limit=dense_limit, **options), x0, args
    )


def solver(
    f: Callable[..., Any] | None,
    *,
    scaling: Literal["auto", "self", "initial", "none"] = "initial",
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    recipe = recipes.broyden_class(1.0, scaling, cautious, dense_limit)
    return Solver(f, recipe, options, solver)
