"""The budgets of iterations and evaluations, and their defaults."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jqn import _checks
from jqn._tree import is_traced

_INT32_MAX = np.iinfo(np.int32).max


def as_int32(budget: Any) -> Any:
    if is_traced(budget):
        return budget.astype(jnp.int32)
    return None if budget is None else np.int32(min(budget, _INT32_MAX))


def most_iterations(options: Mapping[str, Any]) -> int:
    """The tighter of the budgets, where it sets the size of an array."""
    given = [name for name in ("max_iter", "max_evals") if options[name] is not None]
    return min(_checks.count(name, options[name], 0) for name in given)


def with_budgets(options: Mapping[str, Any], n: int) -> dict[str, Any]:
    options = dict(options)
    if options["max_iter"] is None and options["max_evals"] is None:
        options["max_iter"] = min(max(200 * n, 1_000), 15_000)
    if options["derivative"] == "unrolled":
        # Reverse mode needs a loop of known length; no healthy solve comes near this one.
        most = 32 * (most_iterations(options) + 8)
        options["max_evals"] = options["max_evals"] or most
    return options
