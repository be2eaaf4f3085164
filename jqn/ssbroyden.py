"""The self-scaled Broyden method: for high accuracy on networks and other ill-conditioned fits."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn import _recipes, linesearch
from jqn._boundary.layout import Layout
from jqn._curvature.broyden import SelfScaledBroyden
from jqn._loops.problem import Method
from jqn._options import Options
from jqn._result import Result
from jqn._solver import Solver

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    cautious: float | None = None,
    dense_limit: int | None = _recipes.DENSE_LIMIT,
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
    return solver(f, cautious=cautious, dense_limit=dense_limit, **options)._run(x0, args)


def solver(
    f: Callable[..., Any],
    *,
    cautious: float | None = None,
    dense_limit: int | None = _recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The `init` and `step` of `run`, for a loop of your own."""
    cautious = _recipes.checked_cautious(cautious)

    def parts(layout: Layout, hess_inv0: Any) -> Method:
        first = _recipes.dense_first(layout, hess_inv0, dense_limit)
        return Method(
            SelfScaledBroyden(first, None, cautious, "self"), linesearch.more_thuente(strong=False)
        )

    return Solver(f, parts, options, solver)
