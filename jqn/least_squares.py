"""Least squares: Gauss-Newton in a trust region, with a secant term for large residuals."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.bounds import checked_box
from jqn._interface.large_fits import adapted
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._interface.sparsity import Sparsity, checked_sparsity
from jqn._methods.least_squares.bounds import BoundedLevenbergMarquardt
from jqn._methods.least_squares.iteration import LevenbergMarquardt
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT, LOSSES, Squares
from jqn._methods.least_squares.stopping import LeastSquaresRule
from jqn._solve.algorithm import Algorithm
from jqn._stopping.limits import Limits

__all__ = ["run", "solver"]


def run(
    residuals: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    *,
    sparsity: Any = "auto",
    jacobian_limit: int | None = JACOBIAN_LIMIT,
    **options: Unpack[Options],
) -> Result:
    """Minimise `½·f_scale²·Σ loss(|r|²/f_scale²)` over the entries `r` of `residuals(x, *args)`.

    Each evaluation of a small fit takes the Jacobian, in forward or reverse mode as suits its shape
    and the function. `result.hess_inv` is the inverse of `JᵀJ`, or of its diagonal in a fit by
    products alone. For error bars see `jqn.uncertainty`.

    Args:
        residuals: Returns any pytree of real or complex arrays.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `residuals`.
        bounds: `(lower, upper)`, as for `jqn.lbfgsb`. Nothing is evaluated outside them.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`, as in SciPy.
        f_scale: The size of residual beyond which a robust loss counts it for less.
        sparsity: With `"auto"`, a large fit is solved by the pattern that its trace shows, or else
            by products with the Jacobian. `"dense"` and `"matrix-free"` choose those ways. A SciPy
            sparse matrix gives the pattern, with columns in the order of `ravel_pytree(x0)`.
        jacobian_limit: The most entries of a dense Jacobian, or of `JᵀJ`; `None` for any number.
        **options: See `jqn.Options`. Here `ftol` is relative to `f` however small that is, and with
            `value_and_grad=True` the function returns its residuals and their Jacobian matrix.
            `line_search` and `hess_inv0` do not apply.

    >>> t = jnp.arange(5.0)
    >>> result = jqn.least_squares.run(lambda k: jnp.exp(-k * t) - 0.5**t, 1.0)
    >>> round(float(result.x), 4), bool(result.success)
    (0.6931, True)
    """
    own = {"bounds": bounds, "loss": loss, "f_scale": f_scale, "jacobian_limit": jacobian_limit}
    return solve(solver(residuals, sparsity=sparsity, **own, **options), x0, args)


def solver(
    residuals: Callable[..., Any] | None,
    *,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    sparsity: Any = "auto",
    jacobian_limit: int | None = JACOBIAN_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. With `None`, use `ask` and `tell`."""
    recipes.refuse_options(options, "least_squares", "line_search", "hess_inv0")
    if jacobian_limit is not None:
        jacobian_limit = checks.count("jacobian_limit", jacobian_limit, 1)
    f_scale = checks.number("f_scale", f_scale, strict=True)
    squares = Squares(f_scale, checks.choice("loss", loss, tuple(LOSSES)), jacobian_limit)
    chosen = Sparsity(checked_sparsity(sparsity), jacobian_limit)
    if chosen.demands_large and (residuals is None or options.get("value_and_grad")):
        raise ValueError(
            "This `sparsity` needs residuals that JAX differentiates, so neither `ask` and `tell` "
            "nor `value_and_grad`. `jqn.scipy.least_squares` takes other functions."
        )

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        method = LevenbergMarquardt()
        if bounds is not None:
            recipes.refuse_complex(layout, "bounds")
        if bounds is not None or options.get("fixed") is not None:
            method = BoundedLevenbergMarquardt(feasible_set=checked_box(bounds, layout))
        # A sum of squares has a natural zero, so `ftol` is relative.
        return Algorithm(method, squares, Limits(least_level=0.0), LeastSquaresRule)

    return Solver(residuals, recipe, options, solver, adapted=functools.partial(adapted, chosen))
