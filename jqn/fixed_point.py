"""Fixed points, by Anderson acceleration."""

from collections.abc import Callable
from typing import Any, Unpack, cast

from jqn._base.layout import Layout
from jqn._interface import equations, recipes
from jqn._interface.equations import RootResult
from jqn._interface.options import Options
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.equations.anderson import Anderson
from jqn._methods.equations.problem_type import Equations
from jqn._objective.function import ValuesFunction
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]

_HISTORY = 10


def run(
    g: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    history: int | None = None,
    **options: Unpack[Options],
) -> RootResult:
    """Solve `g(x, *args) = x`, with no derivatives. It converges wherever plain iteration does.

    Args:
        g: Returns a pytree like `x0`.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `g`.
        history: The steps from which it extrapolates; by default 10, or the size of `x0` if less.
        **options: As for `jqn.root`, with `g(x) − x` as `F`. `fixed` replaces an entry's equation.

    >>> round(float(jqn.fixed_point.run(jnp.cos, 1.0).x), 4)
    0.7391
    """
    return cast(RootResult, solve(solver(g, history=history, **options), x0, args))


def solver(
    g: Callable[..., Any] | None, *, history: int | None = None, **options: Unpack[Options]
) -> Solver:
    """The steps of `run`, for a loop of your own. With `None`, `tell` takes the value of `g`."""
    recipes.refuse_options(options, "fixed_point", "line_search", "hess_inv0")
    if options.get("value_and_grad"):
        raise TypeError("`value_and_grad` does not apply to `jqn.fixed_point`.")
    history = recipes.checked_history(history)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        method = Anderson(recipes.pairs_for(layout, history or min(_HISTORY, layout.size)))
        problem_type = Equations(layout, ValuesFunction, is_fixed_point=True)
        return equations.algorithm(method, problem_type, options)

    return Solver(g, recipe, options, solver)
