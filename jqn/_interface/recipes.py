"""What the public modules share in building their algorithms."""

from collections.abc import Callable, Mapping
from typing import Any

from jqn._base import checks
from jqn._base.layout import Layout
from jqn._interface.initial_matrix import initial_dense
from jqn._interface.memory import check_memory
from jqn._methods.line_search import default_line_search
from jqn._methods.quasi_newton.broyden import SCALINGS, Broyden
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._solve.algorithm import Algorithm

DENSE_LIMIT = 10_000
_TABLES = 8  # of products of the pairs, with the copies that an iteration makes


def affordable_initial(layout: Layout, hess_inv0: Any, dense_limit: Any) -> Any:
    """The initial matrix of a dense method, once it is clear that such a matrix is affordable."""
    n = layout.size
    if dense_limit is not None and n > checks.count("dense_limit", dense_limit, 1):
        gigabytes = n * n * layout.dtype.itemsize / 1e9
        raise checks.TooLarge(
            f"A dense method on {n:,} parameters needs a matrix of {gigabytes:.3g} GB, and the "
            f"limit is {dense_limit:,} parameters.",
            "Use `jqn.lbfgs`, or lift the limit with `dense_limit=None`.",
        )
    return initial_dense(hess_inv0, layout)


def checked_scaling(scaling: Any) -> str:
    return checks.choice("scaling", scaling, SCALINGS)


def scaling_for(scaling: str, initial: Any) -> str:
    """`"auto"` leaves an initial matrix that the user has given as it is."""
    return "none" if scaling == "auto" and initial is not None else scaling


def checked_cautious(cautious: Any) -> Any:
    if isinstance(cautious, bool):
        return 1e-6 if cautious else None
    return None if cautious is None else checks.number("cautious", cautious)


def checked_history(history: Any) -> int | None:
    return None if history is None else checks.count("history", history, 1)


def pairs_for(layout: Layout, history: int | None) -> int:
    """By default many while the pairs are cheap to hold and read, and no more than `n` can use."""
    n = layout.size
    if history is None:
        return min(max(2 * n, 4), 30) if n <= 10_000 else 10
    entries = 2 * history * n + _TABLES * history**2
    what = f"`history`={history:,} on {n:,} parameters"
    check_memory(entries * layout.dtype.itemsize, what, "Keep fewer pairs; 10 to 100 are usual.")
    return history


def refuse_complex(layout: Layout, option: str) -> None:
    if layout.has_complex:
        raise TypeError(f"`{option}` needs real parameters; split complex ones into two arrays.")


def refuse_options(options: Mapping[str, Any], method: str, *names: str) -> None:
    for name in names:
        if options.get(name) is not None:
            raise TypeError(f"`{name}` does not apply to `jqn.{method}`.")


def broyden_class(phi: Any, scaling: Any, cautious: Any, dense_limit: Any) -> Callable:
    phi = checks.number("phi", phi, 0, 1)
    checked_scaling(scaling)
    cautious = checked_cautious(cautious)

    def recipe(layout: Layout, hess_inv0: Any) -> Algorithm:
        initial = affordable_initial(layout, hess_inv0, dense_limit)
        approximation = Broyden(initial, phi, cautious, scaling_for(scaling, initial))
        # Close to DFP the update no longer corrects itself, and needs a nearly exact search.
        search = default_line_search(c2=0.9 - 0.8 * phi**8, strong=True)
        return Algorithm(QuasiNewton(approximation, search, starts_at_identity=scaling == "none"))

    return recipe
