"""L-BFGS-B: L-BFGS within bounds."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.bounds import checked_box
from jqn._interface.initial_matrix import initial_limited
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.compact import CompactMemory
from jqn._methods.quasi_newton.lbfgsb import BoundedQuasiNewton
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    bounds: Any = None,
    history: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` over `lower ≤ x ≤ upper`, never evaluating `f` outside.

    A start outside the box is projected into it. Equal bounds fix a variable.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        bounds: `(lower, upper)`. Each is `None`, a scalar, or a pytree (or prefix) like `x0`.
            Or a dict that names some parameters, nested as they are, each with `(lower, upper)`.
        history: How many pairs to keep. `None` picks by the number of parameters.
        **options: See `jqn.Options`.

    >>> f = lambda x: jnp.sum((x - jnp.array([-1.0, 0.5])) ** 2)
    >>> jqn.lbfgsb.run(f, jnp.ones(2), bounds=(0.0, None)).x.round(3).tolist()
    [0.0, 0.5]
    """
    return solve(solver(f, bounds=bounds, history=history, **options), x0, args)


def solver(
    f: Callable[..., Any] | None,
    *,
    bounds: Any = None,
    history: int | None = None,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    history = recipes.checked_history(history)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        recipes.refuse_complex(layout, "bounds")
        initial = initial_limited(hess_inv0, layout)
        if callable(initial):
            raise ValueError("With bounds, `hess_inv0` must be a scalar or a diagonal.")
        approximation = CompactMemory(initial, None, recipes.pairs_for(layout, history))
        box, search = checked_box(bounds, layout), default_line_search(strong=True)
        return Algorithm(BoundedQuasiNewton(approximation, search, feasible_set=box))

    return Solver(f, recipe, options, solver)
