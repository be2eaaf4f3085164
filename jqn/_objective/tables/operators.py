"""Arithmetic, comparisons and logic between a traced table and another operand."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.tree import is_traced
from jqn._objective.tables import arguments
from jqn._objective.tables.table import (
    PLACEHOLDER,
    Table,
    check_labels,
    dtypes_of,
    is_arrow,
    is_nullable,
    is_table,
    may_hold,
    numbers_in,
    on_stand_ins,
    refusal,
    replaced,
    result,
    to_array,
)

_SYMBOLS = dict(
    zip(
        (*arguments.ARITHMETIC, *arguments.LOGIC, *arguments.COMPARISONS),
        "+ - * / // % ** @ & | ^ < <= > >= == !=".split(),
        strict=True,
    )
)


class Operand(NamedTuple):
    """A table, an array or a scalar, described in the same terms."""

    values: Any
    filled: Any  # `values` with ones in the gaps
    missing: Any
    stand_in: Any  # the operand itself if it is not traced, so that pandas sees its true entries
    known: np.ndarray | None  # the entries, if they are not traced
    kinds: set[str]
    gaps: Any = False  # the missing entries of `stand_in`
    gaps_vary: bool = False


def operand(value: Any, operation: str) -> Operand:
    if isinstance(value, Table):
        known = None if value.data is None else numbers_in(value.data)
        stand_in = value.stand_in() if known is None else value.stand_in(known)
        return Operand(
            values=value.values,
            filled=value.filled(),
            missing=value.missing,
            stand_in=stand_in,
            known=known,
            kinds=value.kinds,
            gaps=value.gaps.to_numpy(bool),
            gaps_vary=value.gaps_vary,
        )
    if is_traced(value):
        kind = "f" if jnp.issubdtype(value.dtype, jnp.floating) else value.dtype.kind
        stand_in = np.full(value.shape, PLACEHOLDER, float if kind == "f" else value.dtype)[()]
        return Operand(
            values=value,
            filled=value,
            missing=np.zeros(value.shape, bool),
            stand_in=stand_in,
            known=None,
            kinds={kind},
        )
    values: Any
    if hasattr(value, "to_numpy"):  # It is an Index, or the array behind a nullable column.
        values, stand_in = to_array(value), value
        known = np.asarray(numbers_in(value))
    else:
        known = np.asarray(value)
        if known.dtype.kind not in "biufc":
            raise refusal(operation, f"with an operand of dtype {known.dtype}")
        # A Python scalar stays one, so that JAX does not widen the table's dtype for it.
        values = value if isinstance(value, int | float | complex | jax.Array) else known
        stand_in = value if isinstance(value, int | float | complex) else known[()]
    missing, dtype = np.isnan(known), getattr(stand_in, "dtype", known.dtype)
    filled = replaced(missing, True, values)
    filled = filled.astype(bool) if dtype.kind == "b" and missing.any() else filled
    return Operand(
        values=values,
        filled=filled,
        missing=missing,
        stand_in=stand_in,
        known=known,
        kinds={dtype.kind},
        gaps=missing,
    )


def combined(name: str, a: Any, b: Any) -> Table | Array:
    """The result of the operator `name` on a table and another operand, in either order."""
    function, symbol = getattr(operator, name), _SYMBOLS[name]
    if not (isinstance(a, Table) or isinstance(b, Table)):  # An Index meets an array.
        return function(*(v if isinstance(v, jax.Array) else to_array(v) for v in (a, b)))
    first_is_traced = isinstance(a, Table) and (a.data is None or not isinstance(b, Table))
    table, other = (a, b) if first_is_traced else (b, a)
    arguments.check(name, {"other": other}, symbol)
    check_labels(a, b, inner=name == "matmul")
    x, y = operand(a, symbol), operand(b, symbol)
    try:
        template = on_stand_ins(symbol, function, x.stand_in, y.stand_in)
    except Exception:
        if isinstance(other, Table) or np.shape(other) in ((), table.values.shape):
            raise
        # pandas cannot broadcast these shapes, so the table is being used as an array.
        return function(x.values, y.values)
    if name in arguments.COMPARISONS:
        return _comparison(name, template, x, y)
    if name in arguments.LOGIC:
        return _logic(name, template, x, y)
    return _arithmetic(name, template, x, y)


def _comparison(name: str, template: Any, x: Operand, y: Operand) -> Table | Array:
    """A gap or a NaN compares as NA in a nullable column, and as a NaN does in any other."""
    nullable = np.array([is_nullable(dtype) for dtype in dtypes_of(template)], bool)
    if any(map(is_arrow, _dtypes(x, y))):
        mixes_booleans = "b" in x.kinds | y.kinds and len(x.kinds | y.kinds) > 1
        if mixes_booleans or any(np.ndim(v.gaps) == 0 and v.gaps for v in (x, y)):
            raise refusal(_SYMBOLS[name], "of Arrow columns with NaN, or of booleans with numbers,")
    missing: Any = False
    for v in (x, y):
        if np.ndim(v.values) == template.ndim:
            can_be_nan = nullable.any() and v.known is None and v.kinds & set("fc")
            missing = missing | (v.missing | jnp.isnan(v.values) if can_be_nan else v.missing)
        elif np.ndim(v.values) and np.any(v.gaps) and any(map(is_nullable, _dtypes(x, y))):
            raise refusal(_SYMBOLS[name], "of nullable columns with a row that has gaps")
    values = getattr(operator, name)(*(_with_nan(v) for v in (x, y)))
    return result(template, values, missing & nullable if nullable.any() else False, (x, y))


def _with_nan(x: Operand) -> Any:
    return replaced(x.missing, jnp.nan, x.values) if "b" in x.kinds else x.values


def _dtypes(*operands: Operand) -> list[Any]:
    tables = (v.stand_in for v in operands if is_table(v.stand_in))
    return [dtype for table in tables for dtype in dtypes_of(table)]


def _logic(name: str, template: Any, x: Operand, y: Operand) -> Table | Array:
    """Nullable booleans follow three-valued logic: `False & NA` is false, `True | NA` is true."""
    function, dtypes = getattr(operator, name), [jnp.result_type(v.filled) for v in (x, y)]
    are_booleans = x.kinds == y.kinds == {"b"}
    are_integers = x.kinds | y.kinds <= set("iu") and all(d.kind in "iu" for d in dtypes)
    mixes = {"b"} in (x.kinds, y.kinds) and any(_is_zero_or_one(v) for v in (x, y))
    if not (are_booleans or are_integers or mixes):
        raise refusal(_SYMBOLS[name], "with operands that are not both booleans or both integers")
    values, missing = function(x.filled, y.filled), x.missing | y.missing
    if not may_hold(missing):
        return result(template, values, missing, (x, y))
    if name != "xor":
        for v in (x, y):
            missing = missing & (v.missing | (v.filled != (name == "or_")))
    found = result(template, replaced(missing, False, values), missing, (x, y))
    if isinstance(found, Table) and name != "xor" and np.any(x.gaps | y.gaps):
        return found._replace(gaps_vary=True)
    return found


def _is_zero_or_one(x: Operand) -> bool:
    """Whether `x` is integer data on which bitwise and logical operators agree."""
    return x.kinds <= set("iu") and x.known is not None and bool(np.isin(x.known, (0, 1)).all())


def _arithmetic(name: str, template: Any, x: Operand, y: Operand) -> Table | Array:
    _check_dtypes(name, x, y)
    values = getattr(operator, name)(x.filled, y.filled)
    if name == "matmul":
        rows = x.missing.any(-1)[(..., *[None] * (y.missing.ndim - 1))]
        return result(template, values, rows | y.missing.any(0), (x, y))
    missing = x.missing | y.missing
    if name == "floordiv" and (y.known is None or not y.known.all()):
        # JAX gives NaN where pandas gives an infinity.
        quotient = jax.lax.stop_gradient(jnp.true_divide(x.filled, y.filled))
        values = jnp.where(y.filled == 0, quotient, values)
    if name == "pow" and may_hold(missing):
        # `1 ** nan` and `nan ** 0` are 1, so the other operand decides whether a gap remains.
        values = jnp.where(missing, 1, values)
        stays = np.array(
            [is_arrow(dtype) for dtype in dtypes_of(template)], bool
        )  # Not so in Arrow.
        missing = missing & (stays | ~(_equals(x, 1) | _equals(y, 0)))
    elif name != "pow":  # Known entries can add gaps, as the zero in `table % 0` does.
        missing = missing | _new_gaps(template, x, y)
    return result(template, values, missing, (x, y))


def _new_gaps(template: Any, x: Operand, y: Operand) -> np.ndarray:
    return np.asarray(template.isna(), bool) & ~(x.gaps | y.gaps)


def _equals(x: Operand, number: int) -> Any:
    return ((x.values if x.known is None else x.known) == number) & ~x.missing


def _check_dtypes(name: str, x: Operand, y: Operand) -> None:
    """Refuse what pandas computes by rules for integers or booleans that JAX would not apply."""
    if name == "add" and "b" in x.kinds & y.kinds and len(x.kinds | y.kinds) > 1:
        raise refusal("+", "of booleans that stand beside columns of other dtypes")
    divides_integers = name in ("floordiv", "mod") and all(v.kinds & set("biu") for v in (x, y))
    if divides_integers and (y.known is None or not y.known.all()):
        raise refusal(_SYMBOLS[name], "of integers with a divisor that may be zero")
