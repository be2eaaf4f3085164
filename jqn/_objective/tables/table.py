"""A Series or a DataFrame whose entries may be traced.

JAX computes the entries of a result. Its labels, dtypes and gaps (missing entries) come from
pandas, which runs the same operation on a stand-in: a pandas object with placeholder entries.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.tree import is_traced

PLACEHOLDER = 2  # Unlike 0 and 1, it neither produces a NaN nor absorbs one in any operation.


class TableError(TypeError):
    """An operation for which jqn cannot reproduce what pandas would compute."""


def refusal(operation: str, detail: str = "") -> TableError:
    return TableError(
        f"jqn cannot give pandas' `{operation}`{detail and ' '}{detail} on a table that depends on "
        "the parameters. Apply it to the data alone, or take `.to_numpy()` and write it in "
        "`jax.numpy`."
    )


def misalignment(first: Any, second: Any) -> TableError:
    return TableError(
        f"Two pandas objects meet whose labels differ: {brief(first)} and {brief(second)}. "
        "pandas would pair them by label, and JAX by position. Align them first, as with "
        "`a, b = a.align(b, join='inner')`, or take `.to_numpy()` of each to pair them by position."
    )


def brief(index: Any) -> str:
    return f"[{', '.join(map(repr, index[:5].tolist()))}{', ...' if len(index) > 5 else ''}]"


def is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and issubclass(type(value), tuple(getattr(pandas, k) for k in kinds))


def is_table(value: Any) -> bool:
    return is_pandas(value, "Series", "DataFrame")


def numbers_in(data: Any) -> np.ndarray | None:
    """The entries of `data` with NaN for missing ones, or `None` if they are not numbers."""
    values = data.to_numpy()
    if values.dtype == object and not any(isinstance(v, str) for v in values.flat):
        try:
            return np.where(np.asarray(data.isna()), np.nan, values).astype(float)
        except (TypeError, ValueError):
            return None
    if values.dtype.kind in "iu":  # Integers that would overflow in JAX become floats.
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


def dtypes_of(data: Any) -> list[Any]:
    """The dtype of each column. One that has no arithmetic, like a category, counts as float."""
    dtypes = list(data.dtypes) if data.ndim == 2 else [data.dtype]
    return [d if isinstance(d, np.dtype) or is_nullable(d) else np.dtype(float) for d in dtypes]


def is_nullable(dtype: Any) -> bool:
    """Whether a gap in this dtype is `pd.NA`, which, unlike NaN, stays a gap in a comparison."""
    return getattr(dtype, "na_value", None) is sys.modules["pandas"].NA


def is_arrow(dtype: Any) -> bool:
    return isinstance(dtype, sys.modules["pandas"].ArrowDtype)


def may_hold(mask: Any) -> bool:
    """Whether any entry of a mask is true, or could be for some parameters."""
    return is_traced(mask) or bool(np.any(mask))


def replaced(mask: Any, entry: Any, values: Any) -> Any:
    """`values` with `entry` where `mask` is true. An empty mask adds nothing to the trace."""
    return jnp.where(mask, entry, values) if may_hold(mask) else values


class Table(NamedTuple):
    """Entries in JAX, with what pandas would know about them.

    The parameters can move a gap: `1 ** nan` is 1, and `False & NA` is false. So `missing`, which
    says where the gaps are, may be traced, while `gaps` has those of the stand-in.
    """

    values: Array  # NaN at the gaps, unless they are booleans
    gaps: Any  # a boolean pandas object, which also holds the labels
    dtypes: list[Any]  # pandas' dtype of each column
    missing: Any  # a boolean array
    gaps_vary: bool = False  # whether `missing` can differ from `gaps` at more than isolated points
    data: Any = None  # the pandas object itself, if it does not depend on the parameters

    @staticmethod
    def of(data: Any) -> "Table":
        gaps = data.isna().astype(bool)
        return Table(
            values=to_array(data),
            gaps=gaps,
            dtypes=dtypes_of(data),
            missing=gaps.to_numpy(bool),
            data=data,
        )

    @property
    def kinds(self) -> set[str]:
        """NumPy's one-letter kinds of the columns."""
        return {dtype.kind for dtype in self.dtypes}

    @property
    def has_gaps(self) -> bool:
        return self.gaps_vary or bool(self.gaps.to_numpy().any())

    def with_labels(self, entries: Any) -> Any:
        """A pandas object of floats with these entries, and this table's labels and gaps."""
        return (self.gaps.astype(float) * 0 + entries).mask(self.gaps)

    def stand_in(self, entries: Any = PLACEHOLDER) -> Any:
        """A pandas object with these entries, and this table's labels, gaps and dtypes."""
        floats = self.with_labels(entries)

        def cast(part: Any, dtype: Any) -> Any:
            return (part.clip(upper=1) if dtype.kind == "b" else part).astype(dtype)

        if len(set(self.dtypes)) == 1:
            return cast(floats, self.dtypes[0])
        for column, dtype in enumerate(self.dtypes):
            floats.isetitem(column, cast(floats.iloc[:, column], dtype))
        return floats

    def filled(self, entry: Any = True) -> Array:
        """The entries with `entry` in the gaps, as even a skipped NaN spoils a derivative."""
        values = replaced(self.missing, entry, self.values)
        return values.astype(bool) if self.kinds == {"b"} else values

    def to_numpy(self, operation: str) -> Array:
        """The entries by position. An array of booleans has no way to mark a gap."""
        if self.values.dtype == bool and self.has_gaps:
            raise refusal(operation, "of nullable booleans with gaps, which need `.fillna(False)`,")
        return self.values


def on_stand_ins(operation: str, call: Callable, /, *args: Any, **options: Any) -> Any:
    """Run a pandas operation on stand-ins. If pandas rejects it, raise a `TableError`."""
    try:
        with np.errstate(all="ignore"):
            return call(*args, **options)
    except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
        raise refusal(operation, f"with these arguments (pandas says: {error})") from error


def result(template: Any, values: Array, missing: Any, sources: Sequence[Any]) -> Table | Array:
    """`values` with the labels and dtypes of `template`.

    `template` is what pandas computed from the stand-ins of the `sources`. If it is a scalar or an
    array, the result is an array with NaN at the gaps.
    """
    gaps = np.asarray(sys.modules["pandas"].isna(template), bool)
    missing = gaps if missing is None else np.broadcast_to(False, gaps.shape) | missing
    gaps_vary = any(source.gaps_vary for source in sources)
    # Integers stay integers unless a gap is expected, so that they can still be used as indices.
    holds_nan = gaps_vary or gaps.any() or jnp.issubdtype(values.dtype, jnp.inexact)
    if not is_table(template):
        return replaced(missing, jnp.nan, values) if holds_nan else values
    table = Table(
        values=values,
        gaps=template.isna(),
        dtypes=dtypes_of(template),
        missing=missing,
        gaps_vary=gaps_vary,
    )
    if table.kinds == {"b"}:
        return table._replace(values=values.astype(bool))
    if values.dtype == bool:
        values = values.astype(int if table.kinds <= set("iu") else float)
    return table._replace(values=replaced(missing, jnp.nan, values) if holds_nan else values)


def check_labels(a: Any, b: Any, inner: bool = False) -> None:
    """Refuse two tables that pandas would have to align. `inner` pairs axes as `@` does."""
    if not (isinstance(a, Table) and isinstance(b, Table)):
        return
    ours, theirs = a.gaps.axes, b.gaps.axes
    pairs = [(ours[-1], theirs[0])] if inner else zip(ours[::-1], theirs[::-1], strict=False)
    for first, second in pairs:
        if not first.equals(second):
            raise misalignment(first, second)
