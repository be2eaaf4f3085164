"""L-BFGS-B: L-BFGS within bounds."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn import linesearch
from jqn._base.layout import Layout
from jqn._interface import recipes
from jqn._interface.bounds import checked_box
from jqn._interface.first_matrix import first_limited
from jqn._interface.options import Options
from jqn._interface.result import Result
from jqn._interface.solver import Solver
from jqn._methods.method import Method
from jqn._methods.quasi_newton.compact import CompactMemory
from jqn._methods.quasi_newton.iteration import QuasiNewton

__all__ = ["run", "solver"]


def run(
    f: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    bounds: tuple[Any, Any] | None = None,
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
        history: How many pairs to keep. `None` picks by the number of parameters.
        **options: See `jqn.Options`.

    >>> f = lambda x: jnp.sum((x - jnp.array([-1.0, 0.5])) ** 2)
    >>> jqn.lbfgsb.run(f, jnp.ones(2), bounds=(0.0, None)).x.round(3).tolist()
    [0.0, 0.5]
    """
    return solver(f, bounds=bounds, history=history, **options)._run(x0, args)


def solver(
    f: Callable[..., Any] | None,
    *,
    bounds: tuple[Any, Any] | None = None,
    history: int | None = None,
    **options: Unpack[Options],
) -> Solver:
    """The steps of `run`, for a loop of your own. `f` may be `None` for `ask` and `tell`."""
    history = recipes.checked_history(history)

    def parts(layout: Layout, hess_inv0: Any) -> Method:
        recipes.refuse_complex(layout, "bounds")
        first = first_limited(hess_inv0, layout)
        if callable(first):
            raise ValueError("With bounds, `hess_inv0` must be a scalar or a diagonal.")
        model = CompactMemory(first, None, recipes.pairs_for(layout, history))
        return QuasiNewton(model, linesearch.more_thuente(), checked_box(bounds, layout))

    return Solver(f, parts, options, solver)
