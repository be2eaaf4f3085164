"""Check a call of a traced table's method, and pass it to the code for its kind of operation."""

from typing import Any

from jqn._objective.tables import arguments, entrywise, reductions, selection
from jqn._objective.tables.operators import combined, operand
from jqn._objective.tables.table import Table, refusal

_ARRAY_BOUNDS = {"min": "lower", "max": "upper"}


def called(name: str, table: Table, args: tuple, options: dict[str, Any]) -> Any:
    """`table.name(*args, **options)`, in which each other table is a `Table` too."""
    shown = f".{name}()"
    if name not in arguments.ALLOWED or (
        name in (*arguments.ARITHMETIC, *arguments.COMPARISONS)
        and name not in arguments.NAMED_OPERATORS
    ):
        raise refusal(shown)
    if name == "clip":
        options = {_ARRAY_BOUNDS.get(k, k): v for k, v in options.items()}
    given = arguments.by_name(getattr(table.gaps, name), args, options)
    if arguments.is_array_call(name, given) and _pandas_rejects(name, table, args, options):
        options = {k: v.values if isinstance(v, Table) else v for k, v in options.items()}
        args = tuple(v.values if isinstance(v, Table) else v for v in args)
        return getattr(table.to_numpy(shown), name)(*args, **options)
    arguments.check(name, given, shown)
    if name in arguments.NAMED_OPERATORS:
        return _named_operator(name, table, **given)
    if name in entrywise.UNARY:
        return entrywise.unary(name, table)
    if name in entrywise.METHODS:
        return entrywise.METHODS[name](table, **given)
    if name in reductions.REDUCTIONS:
        return reductions.reduced(name, table, given)
    if name in reductions.SEARCHES:
        return reductions.searched(name, table, given)
    if name in selection.REARRANGING:
        return selection.rearranged_by(name, table, given)
    return table.to_numpy(shown)


def _named_operator(name: str, table: Table, other: Any) -> Any:
    if name != "dot" and isinstance(other, Table) and other.gaps.ndim > table.gaps.ndim:
        raise refusal(f".{name}()", "of a Series with the argument `other` (DataFrame)")
    return combined(arguments.NAMED_OPERATORS[name], table, other)


def _pandas_rejects(name: str, table: Table, args: tuple, options: dict[str, Any]) -> bool:
    """Whether the call has no meaning in pandas, and the array has a method of this name."""

    def stand_in(value: Any) -> Any:
        is_traced = arguments.kind_of(value).startswith("traced")
        return operand(value, name).stand_in if is_traced or isinstance(value, Table) else value

    if not hasattr(table.values, name):
        return False
    method = getattr(table.stand_in(), name)
    try:
        method(*map(stand_in, args), **{k: stand_in(v) for k, v in options.items()})
    except (TypeError, ValueError):
        return True
    return False
