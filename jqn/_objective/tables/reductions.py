"""Reductions, running totals and searches of a traced table.

Like pandas they skip gaps. A NaN that the parameters produce is not skipped in a numeric result,
so that the solver learns that the function is undefined there.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._objective.tables.operators import operand
from jqn._objective.tables.table import (
    Table,
    is_arrow,
    is_nullable,
    on_stand_ins,
    refusal,
    replaced,
    result,
)

REDUCTIONS = "sum mean std var min max prod any all cumsum cumprod".split()
SEARCHES = "argmax argmin argsort searchsorted".split()


def reduced(name: str, table: Table, arguments: dict[str, Any]) -> Table | Array:
    shown, skips = f".{name}()", arguments.get("skipna", True)
    if arguments.get("numeric_only") and table.gaps.ndim == 2:
        for dtype in set(table.dtypes):
            if dtype.kind == "O" or (dtype.kind == "b" and is_arrow(dtype)):
                raise refusal(shown, f"with `numeric_only=True`, which drops the dtype `{dtype}`,")
    ddof = arguments.get("ddof", 1)
    # pandas truncates a fraction for nullable rows, but not for nullable columns.
    if not ddof >= 0 or (ddof % 1 and any(map(is_nullable, table.dtypes))):
        raise refusal(shown, f"with the argument `ddof={ddof}`")
    template = on_stand_ins(shown, getattr(table.stand_in(), name), **arguments)
    axis = int(arguments.get("axis") in (1, "columns")) if np.ndim(template) else None
    if name in ("any", "all"):
        return result(template, _truth(name, table, axis, skips), None, [])
    values, missing = table.filled(name.endswith("prod")), table.missing
    if name.startswith("cum"):
        missing = missing if skips else missing.cumsum(axis) > 0
        return result(template, getattr(jnp, name)(values, axis), missing, [table])
    fewest = {"sum": 0, "prod": 0, "std": ddof // 1 + 1, "var": ddof // 1 + 1}.get(name, 1)
    undefined = (~missing).sum(axis) < fewest
    if not skips:
        undefined = undefined | missing.any(axis)
    if name in ("min", "max"):
        values = replaced(missing, np.inf if name == "min" else -np.inf, table.values)
        found = getattr(jnp, name)(values, axis) if values.size else jnp.zeros(np.shape(template))
    elif name in ("sum", "prod"):
        found = getattr(jnp, name)(values, axis)
    else:
        found = _moment(name, values, missing, axis, ddof, undefined)
    return result(template, found, undefined, [table])


def _moment(
    name: str, values: Array, missing: Any, axis: int | None, ddof: float, undefined: Any
) -> Array:
    """A mean, variance or standard deviation, with a finite derivative where it is undefined."""
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        values = values.astype(float)

    def average(terms: Array, ddof: float) -> Array:
        count = (~missing).sum(axis, keepdims=True)
        divisor = jnp.where(count > ddof, count - ddof, 1).astype(terms.real.dtype)
        return terms.sum(axis, keepdims=True) / divisor

    mean = average(values, 0)
    if name == "mean":
        return mean.squeeze(axis)
    deviations = replaced(missing, 0, values - mean)
    variance = average((deviations * deviations.conj()).real, ddof).squeeze(axis)
    return variance if name == "var" else jnp.sqrt(replaced(undefined, 1, variance))


def _truth(name: str, table: Table, axis: int | None, skips: bool) -> Array:
    """`any` or `all`. A NaN that is not skipped is true, but such an NA can make the result NA."""
    if not skips and table.has_gaps and any(map(is_nullable, table.dtypes)):
        raise refusal(f".{name}()", "with `skipna=False` of nullable columns with gaps")
    skipped = (table.missing | jnp.isnan(table.values)) if skips else False
    return getattr(jnp, name)(replaced(skipped, name == "all", table.values), axis)


def searched(name: str, table: Table, arguments: dict[str, Any]) -> Table | Array:
    """The positions of entries in a Series."""
    shown = f".{name}()"
    if table.has_gaps and not (table.kinds == {"b"} and name in ("argmax", "argmin")):
        raise refusal(shown, "of entries with gaps")
    method, values = getattr(table.stand_in(), name), table.values
    if name == "searchsorted":
        sought = operand(arguments["value"], shown)
        on_stand_ins(shown, method, **arguments | {"value": sought.stand_in})
        return jnp.searchsorted(values, sought.values, arguments.get("side", "left"))
    template = on_stand_ins(shown, method, **arguments)
    if name == "argsort":
        return result(template, jnp.argsort(values), None, [])
    return getattr(jnp, f"nan{name}")(replaced(table.missing, jnp.nan, values))
