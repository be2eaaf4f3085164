"""Dense BFGS: the first choice for up to a few hundred parameters."""

import functools
from collections.abc import Callable
from typing import Any, Literal, Unpack

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.broyden import Broyden
from jqn._methods.quasi_newton.cholesky import CholeskyBFGS
from jqn._methods.quasi_newton.deferred import DEFERRED_FROM
from jqn._methods.quasi_newton.factored import FactoredBFGS
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    form: Literal["inverse", "cholesky"] = "inverse",
    scaling: Literal["auto", "self", "initial", "none"] = "auto",
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` by BFGS, `H⁺ = (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ` with `ρ = 1/sᵀy`.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        form: Keep the inverse Hessian, or the factors of the Hessian, `LDLᵀ`.
        scaling: `"none"` starts from `I`; `"initial"` scales that by `sᵀy/yᵀy` after the first
            step; `"self"` also enlarges the matrix whenever a step shows it too small. `"auto"`
            is `"self"` from a larger first matrix shaped by the slopes, and `"none"` if
            `hess_inv0` is given.
        cautious: Update only if `sᵀy > cautious·‖g‖·sᵀs`; 1e-6 is usual. It depends on units.
        dense_limit: The most parameters for which to allocate the matrix; `None` for any number.
        **options: See `jqn.Options`.

    >>> result = jqn.bfgs.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(
        solver(
            f, form=form, scaling=scaling, cautious=cautious, dense_limit=dense_limit, **options
        ),
        x0,
        args,
    )


def solver(
    f: Callable[..., Any] | None,
    *,
    form: Literal["inverse", "cholesky"] = "inverse",
    scaling: Literal["auto", "self", "initial", "none"] = "auto",
    cautious: float | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    checks.choice("form", form, ("inverse", "cholesky"))
    recipes.checked_scaling(scaling)
    cautious = recipes.checked_cautious(cautious)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        initial = recipes.affordable_initial(layout, hess_inv0, dense_limit)
        if form == "cholesky":
            kind: Any = CholeskyBFGS
        elif layout.dtype == "float32" and layout.size < DEFERRED_FROM:
            kind = FactoredBFGS
        else:
            kind = functools.partial(Broyden, phi=None)
        approximation = kind(
            initial, cautious=cautious, scaling=recipes.scaling_for(scaling, initial)
        )
        search = default_line_search()
        return Algorithm(QuasiNewton(approximation, search, starts_at_identity=scaling == "none"))

    return Solver(f, recipe, options, solver)
