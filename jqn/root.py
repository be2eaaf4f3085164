"""Roots of a square system of nonlinear equations."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Unpack, cast

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._interface import equations, recipes
from jqn._interface.bounds import checked_box
from jqn._interface.equations import RootResult
from jqn._interface.initial_matrix import is_function
from jqn._interface.options import Options
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.equations.broyden import LimitedBroyden
from jqn._methods.equations.hybrid import Hybrid
from jqn._methods.equations.iteration import RootMethod
from jqn._methods.equations.krylov import NewtonKrylov
from jqn._methods.equations.problem_type import DENSE_UP_TO, Equations
from jqn._methods.equations.watchdog import WatchedNewton
from jqn._objective.function import OperatorFunction, ValuesFunction, VectorFunction
from jqn._solve.algorithm import Algorithm

__all__ = ["RootResult", "run", "solver"]

_Method = Literal["auto", "newton", "hybrid", "broyden", "krylov"]
_METHODS = "auto", "newton", "hybrid", "broyden", "krylov"
_HISTORY = 30


def run(
    F: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    bounds: Any = None,
    method: _Method = "auto",
    *,
    history: int | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> RootResult:
    """Solve `F(x, *args) = 0`. Success means a root, whatever the units of `F` and `x`.

    Args:
        F: Returns any pytree with as many entries as `x0`.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `F`.
        bounds: As for `jqn.lbfgsb`, with `"newton"` or `"hybrid"`. Nothing is evaluated outside.
        method: `"newton"` takes the Jacobian at each step. `"hybrid"` and `"broyden"` need only
            values, and the second holds no matrix. `"krylov"` needs products with the Jacobian.
            `"auto"` is `"newton"` up to 200 unknowns or with bounds, and otherwise `"krylov"`.
        history: The updates that `"broyden"` keeps; by default 30.
        preconditioner: For `"krylov"`, a linear function that approximates the inverse of the
            Jacobian, on pytrees like `x0`.
        dense_limit: The most unknowns for `"newton"` and `"hybrid"`; `None` for any number.
        **options: See `jqn.Options`. `gtol` and `ftol` each bound the largest entry of `F`, and
            `xtol` and `xrtol` the relative change in `x` that would explain it. With
            `value_and_grad=True`, `F` also returns its Jacobian matrix. `line_search`,
            `hess_inv0` and `fixed` do not apply.

    >>> result = jqn.root.run(lambda x: [x[0] * x[1] - 2, x[0] - x[1] + 1], jnp.ones(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 2.0], True)
    """
    own: Any = {"history": history, "preconditioner": preconditioner, "dense_limit": dense_limit}
    made = solver(F, bounds=bounds, method=method, **own, **options)
    return cast(RootResult, solve(made, x0, args))


def solver(
    F: Callable[..., Any] | None,
    *,
    bounds: Any = None,
    method: _Method = "auto",
    history: int | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    dense_limit: int | None = recipes.DENSE_LIMIT,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own.

    With `None`, use `ask` and `tell`. `tell` takes the value of `F`, and for `"newton"` also its
    Jacobian. `"auto"` is then `"hybrid"` or `"broyden"`, and `"krylov"` is not available.
    """
    checks.choice("method", method, _METHODS)
    recipes.refuse_options(options, "root", "line_search", "hess_inv0")
    if options.get("fixed") is not None:
        raise TypeError(
            "`fixed` would leave more equations than unknowns. Pass that value through `args` and "
            "drop an equation, or use `jqn.least_squares`."
        )
    history = recipes.checked_history(history)
    given = {
        "bounds": (bounds is not None, ("newton", "hybrid")),
        "value_and_grad": (options.get("value_and_grad", False), ("newton",)),
        "history": (history is not None, ("broyden",)),
        "preconditioner": (preconditioner is not None, ("krylov",)),
    }
    allowed = ["newton", "hybrid", "krylov", "broyden"] if method == "auto" else [method]
    for name, (is_given, methods) in given.items():
        if is_given and not (allowed := [each for each in allowed if each in methods]):
            needed = " or ".join(f'`method="{each}"`' for each in methods)
            raise ValueError(f"`{name}` needs {needed}, and no option of another method.")

    def chosen(n: int) -> str:
        small, large = ("hybrid", "broyden") if F is None else ("newton", "krylov")
        preferred = [small] if n <= DENSE_UP_TO else [large, small]
        return next((each for each in preferred if each in allowed), allowed[0])

    def recipe(layout: Layout, inverse: Any) -> Algorithm:
        name = chosen(layout.size)
        made: RootMethod
        if name == "krylov":
            if not (inverse is None or is_function(inverse, layout)):
                raise TypeError(f"`preconditioner` must be a function, got {inverse!r}.")
            made = NewtonKrylov(inverse)
        elif name == "broyden":
            made = LimitedBroyden(recipes.pairs_for(layout, history or _HISTORY))
        else:
            equations.check_dense(layout, dense_limit)
            made = WatchedNewton() if name == "newton" else Hybrid()
        if bounds is not None:
            recipes.refuse_complex(layout, "bounds")
            made = dataclasses.replace(made, feasible_set=checked_box(bounds, layout))
        function_type = {"newton": VectorFunction, "krylov": OperatorFunction}.get(name)
        return equations.algorithm(
            made, Equations(layout, function_type or ValuesFunction), options
        )

    return Solver(F, recipe, options | {"hess_inv0": preconditioner}, solver)
