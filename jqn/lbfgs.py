"""Limited-memory BFGS: for any number of parameters."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.initial_matrix import initial_limited
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.run import solve
from jqn._interface.solver import Solver
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._methods.quasi_newton.limited_memory import LimitedMemory
from jqn._solve.algorithm import Algorithm

__all__ = ["run", "solver"]

_DIAGONAL_AFTER = {"auto": 100, "scalar": None, "diagonal": 1}
# The pairs tell each parameter's scale if they are about as many, and cheap to read once more.
_MOST_BALANCED = 64


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    history: int | None = None,
    scaling: Literal["auto", "scalar", "diagonal"] = "auto",
    cautious: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise `f(x, *args)` by L-BFGS: the last few BFGS updates, applied to a diagonal.

    Args:
        f: Returns a real scalar.
        x0: The start: any pytree of floating arrays.
        args: Further arguments of `f`.
        history: How many pairs to keep. `None` picks by the number of parameters.
        scaling: The matrix that the pairs update. `"scalar"` is the textbook `(sᵀy/yᵀy)·I`;
            `"diagonal"` learns a scale for each parameter; `"auto"` does so after 8 pairs
            if the parameters are few, and otherwise after 100.
        cautious: Update only if `sᵀy > cautious·‖g‖·sᵀs`; 1e-6 is usual. It depends on units.
        **options: See `jqn.Options`.

    >>> result = jqn.lbfgs.run(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2))
    >>> result.x.round(3).tolist(), bool(result.success)
    ([1.0, 1.0], True)
    """
    return solve(
        solver(f, history=history, scaling=scaling, cautious=cautious, **options), x0, args
    )


def solver(
    f: Callable[..., Any] | None,
    *,
    history: int | None = None,
    scaling: Literal["auto", "scalar", "diagonal"] = "auto",
    cautious: float | None = None,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    checks.choice("scaling", scaling, tuple(_DIAGONAL_AFTER))
    history, cautious = recipes.checked_history(history), recipes.checked_cautious(cautious)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        pairs = recipes.pairs_for(layout, history)
        initial = initial_limited(hess_inv0, layout)
        balances = (
            scaling == "auto" and initial is None and layout.size <= min(2 * pairs, _MOST_BALANCED)
        )
        approximation = LimitedMemory(initial, cautious, pairs, _DIAGONAL_AFTER[scaling], balances)
        return Algorithm(QuasiNewton(approximation, default_line_search()))

    return Solver(f, recipe, options, solver, shards=True)
