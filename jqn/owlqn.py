"""OWL-QN: L-BFGS with an L1 penalty."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.bounds import checked_orthant
from jqn._interface.initial_matrix import initial_limited
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.limited_memory import LimitedMemory
from jqn._methods.quasi_newton.owlqn import OrthantWise
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    l1: Any = 0.0,
    history: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args) + sum(l1·|x|)`. Zeros in the result are exact.

    `result.fun` includes the penalty; `result.grad` is the gradient of `f` alone.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        l1: The weights: a scalar, or a pytree (or prefix) like `x0`. 0 or `None` frees a leaf.
        history: How many pairs to keep. `None` picks by the number of parameters.
        **options: See `jqn.Options`.

    >>> f = lambda x: jnp.sum((x - jnp.array([0.2, 3.0])) ** 2) / 2
    >>> jqn.owlqn.run(f, jnp.ones(2), l1=1.0).x.round(3).tolist()
    [0.0, 2.0]
    """
    return solve(solver(f, l1=l1, history=history, **options), x0, args)


def solver(
    f: Callable[..., Any] | None,
    *,
    l1: Any = 0.0,
    history: int | None = None,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    history = recipes.checked_history(history)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        recipes.refuse_complex(layout, "l1")
        pairs = recipes.pairs_for(layout, history)
        approximation = LimitedMemory(
            initial_limited(hess_inv0, layout), None, pairs, whole_differences=False
        )
        # The path bends where a variable reaches zero, so the strong condition may never hold.
        search, orthant = default_line_search(), checked_orthant(l1, layout)
        return Algorithm(OrthantWise(approximation, search, feasible_set=orthant))

    return Solver(f, recipe, options, solver, shards=True)
