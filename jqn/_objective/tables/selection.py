"""Indexing, and the methods that move, drop or add entries without looking at their values."""

import operator
import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.tree import is_traced
from jqn._objective.tables import arguments
from jqn._objective.tables.table import (
    Table,
    TableError,
    brief,
    is_table,
    on_stand_ins,
    refusal,
    result,
)

REARRANGING = """dropna head reindex repeat reset_index shift sort_index squeeze tail take to_frame
    transpose""".split()


class _UnknownLabel:
    """The label of an entry that a traced key selected. It equals no other label."""

    def __repr__(self) -> str:
        return "<traced>"


def has_unknown_labels(table: Table) -> bool:
    axes = (axis for axis in table.gaps.axes if axis.dtype == object)
    return any(isinstance(label, _UnknownLabel) for axis in axes for label in axis)


def check_labels_are_known(table: Table, operation: str) -> None:
    if has_unknown_labels(table):
        raise refusal(operation, "by labels that a traced key has selected")


def rearranged(table: Table, operation: Callable[[Any], Any], shown: str) -> Table | Array:
    """Apply an `operation` that only moves entries, by running it on a table of their positions.

    The result tells from where to gather each entry. To recognise fill values, the operation is run
    again on the positions plus one: an entry that does not change was filled in.
    """
    template = on_stand_ins(shown, operation, table.stand_in())
    positions = np.arange(table.values.size, dtype=float).reshape(table.values.shape)
    # Only `dropna` needs the gaps. Elsewhere `missing`, which may differ, moves with the entries.
    zeros = table.with_labels(0) if shown == ".dropna()" else table.gaps.astype(float) * 0
    found, again = (
        on_stand_ins(shown, np.asarray, operation(zeros + (positions + shift)), float)
        for shift in (0, 1)
    )
    moved = again > found
    sources = np.where(moved, found, 0).astype(np.int32)
    if not table.values.size:
        return result(template, jnp.asarray(found), None, [])
    values, missing = table.values.ravel()[sources], table.missing.ravel()[sources]
    if not moved.all():
        values = jnp.where(moved, values, found)
        missing = (missing & moved) | np.isnan(found)
    return result(template, values, missing, [table])


def rearranged_by(name: str, table: Table, given: dict[str, Any]) -> Table | Array:
    """The method `name`, one of `REARRANGING`."""
    shown = f".{name}()"
    if name == "dropna" and table.gaps_vary:
        raise refusal(shown, "of gaps that the parameters can move")
    if name in ("reindex", "sort_index"):
        check_labels_are_known(table, shown)
    if name == "transpose":
        given = {}
    if name == "take" and is_traced(key := _entries(given["indices"])):
        return _at_traced_positions(table, key, int(given.get("axis") in (1, "columns")), shown)
    given = {k: _data(v) for k, v in given.items()}
    return rearranged(table, operator.methodcaller(name, **given), shown)


def _data(value: Any) -> Any:
    return value.data if isinstance(value, Table) else value


def _entries(value: Any) -> Any:
    """A traced table's entries, or else the value as pandas would be given it."""
    return value.values if isinstance(value, Table) and value.data is None else _data(value)


def _at_traced_positions(table: Table, key: Array, axis: int, shown: str) -> Table | Array:
    if not jnp.issubdtype(key.dtype, jnp.integer):
        raise refusal(shown, "with a traced key that is not of integers, such as a mask,")
    values = jnp.take(table.values, key, axis)
    if key.ndim != 1:
        return values
    if len(set(table.dtypes)) > 1 and axis == 1:
        raise refusal(shown, "with a traced key among columns of several dtypes")
    labels = sys.modules["pandas"].Index([_UnknownLabel() for _ in range(len(key))], object)
    template = table.stand_in().take(np.zeros(len(key), int), axis).set_axis(labels, axis=axis)
    if not table.has_gaps:
        return result(template, values, None, [])
    missing = jnp.take(table.missing, key, axis)
    return result(template, values, missing, [table._replace(gaps_vary=True)])


def located(name: str, table: Table, key: Any) -> Table | Array:
    """`table.loc[key]` or `table.iloc[key]`."""
    shown = f".{name}[...]"
    arguments.check(name, {"key": key}, shown)
    if name == "loc":
        check_labels_are_known(table, shown)
    return rearranged(table, lambda stand_in: getattr(stand_in, name)[_data(key)], shown)


def item(table: Table, key: Any) -> Table | Array:
    """`table[key]`. A key that pandas could not take for labels indexes the entries by position."""
    if _is_array_key(table, key):
        return table.values[key]
    arguments.check("[]", {"key": key}, "[...]")
    key, labels = _entries(key), table.gaps.axes[-1]
    if not isinstance(key, slice) and table.gaps.ndim == 1:
        check_labels_are_known(table, "[...]")
    are_text_or_times = labels.inferred_type in ("string", "datetime64", "timedelta64", "period")
    if not is_traced(key):
        try:
            return rearranged(table, operator.itemgetter(key), "[...]")
        except KeyError:
            positions = np.asarray(key)
            if positions.dtype.kind not in "iu":
                raise
        counts_back = labels.dtype.kind in "iuf" and labels.min() >= 0 and np.all(positions < 0)
        if are_text_or_times or counts_back:
            np.arange(len(table.values))[positions]  # JAX would not report one out of range.
            return table.values[positions]
    elif table.gaps.ndim == 2 and are_text_or_times and key.dtype != bool:
        return table.values[key]
    elif key.dtype == bool or (
        table.gaps.ndim == 1 and (are_text_or_times or _are_positions(labels))
    ):
        return _at_traced_positions(table, key, 0, "[...]")
    raise TableError(
        f"Indexing with `[...]` looks for labels in pandas, and these are {brief(labels)}. "
        "To go by position, write `.iloc[...]` or `.to_numpy()[...]`."
    )


def _are_positions(labels: Any) -> bool:
    return labels.dtype.kind in "iuf" and np.array_equal(labels, np.arange(len(labels)))


def _is_array_key(table: Table, key: Any) -> bool:
    """Whether `key` adds an axis or indexes several, as in `[:, None]`, which pandas never does."""
    labels = table.gaps.axes[-1]
    if key is None or (key is ... and table.gaps.ndim == 2):
        return not labels.hasnans
    if type(key) is not tuple or any(is_table(part) for part in key):
        return False
    kinds = set(map(arguments.kind_of, key))
    by_position = {
        "None",
        "ellipsis",
        "integer",
        "slice",
        "sequence",
        "traced scalar",
        "traced array",
    }
    has_tuples = labels.nlevels > 1 or labels.inferred_type.startswith("mixed")
    return kinds <= by_position and (not has_tuples or bool(kinds & {"None", "ellipsis"}))
