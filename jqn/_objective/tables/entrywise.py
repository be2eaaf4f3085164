"""Methods and unary operators that keep a traced table's labels and work entry by entry."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._objective.tables.operators import operand
from jqn._objective.tables.table import (
    Table,
    check_labels,
    may_hold,
    on_stand_ins,
    refusal,
    replaced,
    result,
)

UNARY = {"abs": "abs", "__neg__": "-", "__pos__": "+", "__invert__": "~"}


def unary(name: str, table: Table) -> Table | Array:
    function, values = getattr(operator, name), table.filled()
    are_bits = table.kinds == {"b"} or (table.kinds <= set("iu") and values.dtype.kind in "iu")
    if name == "__invert__" and not are_bits:
        raise refusal("~", "of other entries than booleans, or integers without gaps,")
    if name == "__neg__":
        _refuse_booleans(table, "-")
    template = on_stand_ins(UNARY[name], function, table.stand_in())
    return result(template, function(values), table.missing, [table])


def _refuse_booleans(table: Table, operation: str) -> None:
    if "b" in table.kinds:
        raise refusal(operation, "of booleans")


def copy(table: Table, deep: bool = True) -> Table:
    return table


def astype(table: Table, dtype: Any, copy: bool = True) -> Table | Array:
    try:
        wanted = np.dtype(dtype)
    except TypeError:
        wanted = None
    if wanted is None or wanted.kind not in "biufc":
        raise refusal(".astype()", f"with the argument `dtype={dtype!r}`")
    if table.gaps_vary and wanted.kind in "biu":
        raise refusal(".astype()", f"with the argument `dtype={dtype!r}`, where gaps may remain,")
    template = on_stand_ins(".astype()", table.stand_in().astype, wanted)
    # As a boolean NaN is true, like the ones that fill the gaps. NA is an error in pandas.
    values = table.filled()
    if wanted.kind in "iu" and wanted.itemsize < 4:  # NumPy wraps around where JAX would saturate.
        values = values.astype(int)
    values = values.astype(jax.dtypes.canonicalize_dtype(wanted))
    return result(template, values, table.missing if wanted.kind in "fc" else None, [table])


def clip(table: Table, lower: Any = None, upper: Any = None, out: None = None) -> Table | Array:
    """A missing bound is no bound. Scalar bounds in the wrong order are swapped, as in pandas."""
    _refuse_booleans(table, ".clip()")
    given = {k: v for k, v in {"lower": lower, "upper": upper}.items() if v is not None}
    values, bounds, stand_ins = table.filled(), {}, {}
    for name, value in given.items():
        check_labels(table, value)
        bound = operand(value, ".clip()")
        shape = np.shape(bound.values)
        fits = shape == values.shape or (shape == values.shape[1:] and not isinstance(value, Table))
        if shape and not fits:
            raise refusal(".clip()", f"with the argument `{name}` of shape {shape}")
        bounds[name], stand_ins[name] = bound.values, bound.stand_in
        if (bound.known is None and bound.kinds & set("fO")) or may_hold(bound.missing):
            unbounded = -np.inf if name == "lower" else np.inf
            bounds[name] = jnp.where(
                bound.missing | jnp.isnan(bound.values), unbounded, bound.values
            )
    template = on_stand_ins(".clip()", table.stand_in().clip, **stand_ins)
    low, high = bounds.get("lower"), bounds.get("upper")
    if low is None or high is None:
        values = jnp.clip(values, low, high)
    elif np.ndim(low) == np.ndim(high) == 0:
        swapped = low > high
        values = jnp.clip(values, jnp.where(swapped, high, low), jnp.where(swapped, low, high))
    elif np.ndim(high) == 0:
        values = jnp.minimum(jnp.maximum(values, low), high)
    else:  # Where the bounds cross, pandas tests the original entry against an upper array.
        inside = jnp.clip(values, low, jnp.where(low > high, low, high))
        values = jnp.where(values > high, high, inside)
    return result(template, values, table.missing, [table])


def fillna(table: Table, value: Any) -> Table | Array:
    """Unlike the reductions, this also treats a NaN that the parameters produce as a gap."""
    filling = operand(value, ".fillna()")
    template = on_stand_ins(".fillna()", table.stand_in().fillna, filling.stand_in)
    if filling.missing:
        return table
    return result(
        template, replaced(table.missing | jnp.isnan(table.values), value, table.values), None, []
    )


def rounded(table: Table, decimals: int = 0, out: None = None) -> Table | Array:
    values = table.filled()
    if "O" in table.kinds:
        raise refusal(".round()", "of columns with the dtype `object`")
    if decimals < 0 and table.kinds & set("biu"):
        raise refusal(".round()", "of integers with a negative `decimals`")
    values = values if values.dtype == bool else jnp.round(values, int(decimals))
    return result(table.stand_in(), values, table.missing, [table])


METHODS: dict[str, Callable] = {
    "astype": astype,
    "clip": clip,
    "copy": copy,
    "fillna": fillna,
    "round": rounded,
}
