"""The Broyden class, from BFGS (`phi=0`) to DFP (`phi=1`)."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from jax import Array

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
    phi: float | Array = 0.5,
    scaling: Literal["auto", "self", "initial", "none"] = "initial",
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` with `B⁺ = B⁺(BFGS) + phi·(sᵀBs)·wwᵀ`, `w = y/sᵀy − Bs/sᵀBs`.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        phi: From 0 to 1, where the matrix stays positive definite. It may be traced.
        scaling: As for `jqn.bfgs`.
        cautious: Update only if `sᵀy > cautious·‖g‖·sᵀs`; 1e-6 is usual. It depends on units.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.broyden.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2), phi=0.3)
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(
        solver(f, phi=phi, scaling=scaling, cautious=cautious, dense_limit=dense_limit, **options),
        x0,
        args,
    )


def solver(
    f: Callable[..., Any] | None,
    *,
    phi: float | Array = 0.5,
    scaling: Literal["auto", "self", "initial", "none"] = "initial",
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    recipe = recipes.broyden_class(phi, scaling, cautious, dense_limit)
    return Solver(f, recipe, options, solver)
