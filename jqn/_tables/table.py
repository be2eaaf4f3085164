"""A Series or a DataFrame whose entries may be traced, and pandas' operations on it.

JAX computes the entries. The labels of a result and its missing entries come from pandas itself,
which is given stand-ins.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.tree import is_traced

ARITHMETIC = "add sub mul truediv floordiv mod pow matmul".split()
LOGIC = "and_ or_ xor".split()
COMPARISONS = "lt le gt ge eq ne".split()
_STAND_IN = 2.0  # No operation makes a NaN of it, or a number of a NaN.
_IDENTITIES = {"min": np.inf, "max": -np.inf, "cumsum": 0, "cumprod": 1}


class TableError(TypeError):
    """An operation whose meaning in pandas jqn cannot give."""


def refusal(name: str) -> TableError:
    return TableError(
        f"jqn cannot give pandas' `{name}`, called this way, on a table that depends on the "
        "parameters. Apply it to the data alone, or take `.to_numpy()` and write it in `jax.numpy`."
    )


def misalignment(first: Any, second: Any) -> TableError:
    return TableError(
        f"Two pandas objects meet whose labels differ: {_brief(first)} and {_brief(second)}. "
        "pandas would pair them by label, and JAX by position. Align them first, as with "
        "`a, b = a.align(b, join='inner')`, or take `.to_numpy()` of each to pair them by position."
    )


def _brief(index: Any) -> str:
    return f"[{', '.join(map(repr, index[:5].tolist()))}{', ...' if len(index) > 5 else ''}]"


def is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and issubclass(type(value), tuple(getattr(pandas, k) for k in kinds))


def is_table(value: Any) -> bool:
    return is_pandas(value, "Series", "DataFrame")


def numbers_in(data: Any) -> np.ndarray | None:
    """With NaN for what is missing; `None` if they are no numbers."""
    values = data.to_numpy()
    if values.dtype == object and not any(isinstance(v, str) for v in values.flat):
        try:
            return np.where(np.asarray(data.isna()), np.nan, values).astype(float)
        except (TypeError, ValueError):
            return None
    if values.dtype.kind in "iu":  # JAX would wrap those that its integers cannot hold.
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        return narrow if np.array_equal(narrow, values) else values.astype(float)
    return values if values.dtype.kind in "bfc" else None


def to_array(data: Any) -> Array:
    values = numbers_in(data)
    if values is None:
        raise TableError(
            f"A pandas {type(data).__name__} that holds other things than numbers meets JAX. "
            "Select the numeric columns; for dates, write `(t - t.min()).dt.total_seconds()`."
        )
    return jnp.asarray(values)


class Table(NamedTuple):
    values: Array
    gaps: Any  # a pandas object with the labels, true where the data leave an entry missing
    data: Any = None  # the pandas object itself, if it does not depend on the parameters

    @staticmethod
    def of(data: Any) -> "Table":
        return Table(to_array(data), data.isna(), data)

    def stand_in(self, entries: Any = _STAND_IN) -> Any:
        return (self.gaps.astype(float) * 0 + entries).mask(self.gaps)

    def filled(self, entry: Any = 1) -> Array:
        """A NaN would spoil the derivative even where it is skipped."""
        gaps = self.gaps.to_numpy(bool)
        return jnp.where(gaps, entry, self.values) if gaps.any() else self.values


def _shaped_as(form: Any, values: Array) -> Table | Array:
    """`values` with the labels and the gaps of what pandas made of the stand-ins."""
    if np.shape(form) != values.shape:
        return values
    gaps = np.asarray(sys.modules["pandas"].isna(form), bool)
    values = jnp.where(gaps, jnp.nan, values) if gaps.any() else values
    return Table(values, form.isna()) if is_table(form) else values


def _check_labels(a: Any, b: Any, inner: bool = False) -> None:
    if not (isinstance(a, Table) and isinstance(b, Table)):
        return
    ours, theirs = a.gaps.axes, b.gaps.axes
    pairs = [(ours[-1], theirs[0])] if inner else zip(ours[::-1], theirs[::-1], strict=False)
    for first, second in pairs:
        if not first.equals(second):
            raise misalignment(first, second)


def _entries(operand: Any) -> Any:
    return operand.values if isinstance(operand, Table) else operand


def combined(name: str, a: Any, b: Any) -> Table | Array:
    """A binary operator on a table, and another or anything that JAX takes."""
    function, operands = getattr(operator, name), (_as_operand(a), _as_operand(b))
    _check_labels(*operands, inner=name == "matmul")
    stand_ins, filled = zip(*map(_stand_in_and_filled, operands), strict=True)
    try:
        form = function(*(v > 0 if name in LOGIC else v for v in stand_ins))
    except Exception:  # pandas has no such operation, as on three axes, so JAX's is meant.
        return function(*map(_entries, operands))
    return _shaped_as(form, function(*(filled if name in ARITHMETIC else map(_entries, operands))))


def _as_operand(value: Any) -> Any:
    if is_pandas(value, "Index"):
        return to_array(value)
    return np.asarray(value) if type(value) in (list, tuple) else value


def _stand_in_and_filled(operand: Any) -> tuple[Any, Any]:
    if isinstance(operand, Table):
        return operand.stand_in(), operand.filled()
    if is_traced(operand) or not np.ndim(operand):
        return np.full(np.shape(operand), _STAND_IN)[()], operand
    gaps = np.isnan(np.asarray(operand))
    return np.where(gaps, np.nan, _STAND_IN), np.where(gaps, 1, operand) if gaps.any() else operand


def reduced(name: str, table: Table, *args: Any, **options: Any) -> Table | Array:
    """A reduction or a running total. It skips what the data leave missing."""
    try:
        form = getattr(table.stand_in(), name)(*args, **options)
    except (TypeError, ValueError):  # These are JAX's arguments and not pandas'.
        return getattr(table.values, name)(*args, **options)
    given = {k: v for k, v in options.items() if v is not None and k != "numeric_only"}
    if len(args) > 1 or given.keys() - {"axis", "skipna", "ddof"}:
        raise refusal(f".{name}()")
    across = (args[0] if args else given.get("axis")) in (1, "columns")
    own: dict[str, Any] = {"axis": int(across) if is_table(form) else None}
    if name in ("std", "var"):
        own["ddof"] = given.get("ddof", 1)
    if name.startswith("cum"):
        return _shaped_as(form, getattr(jnp, name)(table.filled(_IDENTITIES[name]), **own))
    if (gaps := table.gaps.to_numpy(bool)).any():
        if name in ("any", "all"):
            raise refusal(f".{name}()")
        own |= {"where": ~gaps} | ({"initial": _IDENTITIES[name]} if name in _IDENTITIES else {})
    return _shaped_as(form, getattr(jnp, name)(table.filled(), **own))


def entrywise(name: str, table: Table, *args: Any, **options: Any) -> Table:
    """A method or unary operator that means the same in both, and keeps the labels."""
    options = {{"lower": "min", "upper": "max"}.get(k, k): v for k, v in options.items()}
    for other in (*args, *options.values()):
        _check_labels(table, other)
        has_gaps = isinstance(other, Table) and other.gaps.to_numpy().any()
        if has_gaps or (isinstance(other, Table) and other.gaps.ndim != table.gaps.ndim):
            raise refusal(f".{name}()")
    options = {k: _entries(v) for k, v in options.items() if k != "deep"}
    values = getattr(table.filled(), name)(*map(_entries, args), **options)
    return _shaped_as(table.stand_in(), values)  # type: ignore[return-value]


def rearranged(table: Table, operation: Callable[[Any], Any]) -> Table | Array:
    """An `operation` that moves, drops or fills entries without looking at them.

    pandas does it to their positions, and again to those plus one: what then differs is no filling.
    """
    positions = np.arange(table.values.size, dtype=float).reshape(table.values.shape)
    form, again = (operation(table.stand_in(positions + shift)) for shift in (0, 1))
    found = np.asarray(form, float)
    moved = np.asarray(again, float) == found + 1
    values = table.values.ravel()[np.where(moved, found, 0).astype(np.int32)]
    return _shaped_as(form, values if moved.all() else jnp.where(moved, values, found))


def item(table: Table, key: Any) -> Table | Array:
    """`table[key]`. A key that pandas refuses goes by position, unless it could be a label."""
    if not is_traced(key):
        try:
            return rearranged(table, operator.itemgetter(key))
        except Exception:
            if isinstance(key, str):
                raise
    labels, index = table.gaps.axes[-1], to_array(key) if is_table(key) else _entries(key)
    by_position = labels.dtype.kind not in "iuf" or np.array_equal(labels, np.arange(len(labels)))
    counts_back = isinstance(key, int | np.integer) and key < 0
    if not (by_position or counts_back or key is None or key is ... or type(key) is tuple):
        raise TableError(
            f"Indexing with `[...]` looks for labels in pandas, and these are {_brief(labels)}. "
            "To go by position, write `.iloc[...]` or `.to_numpy()[...]`."
        )
    return table.values[index]
