"""A tracer that stands for a `Table`: an array to JAX, and a pandas object to all other code.

Only a true tracer can go wherever an array can, so its class is changed for a subclass.
"""

import functools
import operator
import sys
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.tree import is_traced
from jqn._tables import order
from jqn._tables import table as tables
from jqn._tables.table import Table, is_table, numbers_in

_REDUCTIONS = "sum mean std var min max prod any all cumsum cumprod".split()
_ENTRYWISE = "abs astype clip copy round".split()
_REARRANGING = """dropna head reindex repeat reset_index shift sort_index squeeze tail take
    to_frame transpose""".split()
_NAMED_OPERATORS = {name: name for name in "add sub mul truediv pow".split()}
_NAMED_OPERATORS |= {"div": "truediv", "dot": "matmul"}
_POSITIONAL = "argmax argmin argsort item searchsorted".split()  # alike on a Series with no gaps
_OF_THE_ARRAY = "at conj flatten ravel real reshape view".split()
_OF_BOTH = "dtype ndim shape size".split()

_tables: dict[int, Table] = {}


def asked_by(frame: Any, package: str) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] == package


def is_operator(frame: Any) -> bool:
    """Whether `frame` is that of an array's operator, which asks its operand for an array."""
    return frame.f_code.co_varnames[:2] == ("self", "other")


def labelled(found: Any, kinds: tuple[str, ...] = ("Series",)) -> Any:
    """A `Table`, or numeric data of one of pandas' `kinds`, as a tracer. All else as it is."""
    if tables.is_pandas(found, *kinds) and numbers_in(found) is not None:
        found = Table.of(found)
    if not isinstance(found, Table):
        return found
    if not is_traced(found.values):  # as under `jax.disable_jit`
        return found.stand_in(np.asarray(found.values)) if found.data is None else found.data
    tracer: Any = order.marked(found.values, found.gaps.axes)
    _tables[id(tracer)] = found._replace(values=order.marked(found.values, None))
    weakref.finalize(tracer, _tables.pop, id(tracer))
    tracer.__class__ = _subclass(tracer.__class__)
    return tracer


def as_data(value: Any) -> Any:
    """`value`, with its pandas object in place of each tracer that has one."""

    def of_leaf(leaf: Any) -> Any:
        if id(leaf) in _tables and _tables[id(leaf)].data is not None:
            return _tables[id(leaf)].data
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(of_leaf, value) if type(value) in (tuple, list) else of_leaf(value)


def _as_table(value: Any) -> Any:
    return Table.of(value) if is_table(value) else _tables.get(id(value), value)


def binary(name: str, a: Any, b: Any) -> Any:
    data = as_data(a), as_data(b)
    if not is_traced(data) and any(map(is_table, data)):
        try:
            return labelled(getattr(operator, name)(*data), ("Series", "DataFrame"))
        except ValueError:
            if all(map(is_table, data)):
                raise
    return labelled(tables.combined(name, _as_table(a), _as_table(b)))


def _method(table: Table, name: str, *args: Any, **options: Any) -> Any:
    data_args, data_options = as_data(args), {k: as_data(v) for k, v in options.items()}
    are_data = not is_traced((data_args, data_options))
    if table.data is not None and are_data:
        try:
            return labelled(getattr(table.data, name)(*data_args, **data_options))
        except Exception:
            if not hasattr(table.values, name):  # Otherwise these may be JAX's arguments.
                raise
    if name == "__getitem__":
        return labelled(tables.item(table, data_args[0] if are_data else _as_table(args[0])))
    if name in _REDUCTIONS:
        return labelled(tables.reduced(name, table, *args, **options))
    if name in _NAMED_OPERATORS and len(args) == 1 and not options:
        return labelled(tables.combined(_NAMED_OPERATORS[name], table, _as_table(args[0])))
    if name == "fillna" and len(args) == 1 and not options and jnp.isscalar(args[0]):
        values = jnp.where(jnp.isnan(table.values), args[0], table.values)
        return labelled(Table(values, table.gaps & False))
    if name in _ENTRYWISE or name.startswith("__"):
        others = {k: _as_table(v) for k, v in options.items()}
        name = "__abs__" if name == "abs" else name
        return labelled(tables.entrywise(name, table, *map(_as_table, args), **others))
    if name in _REARRANGING and are_data and not options.get("inplace"):
        call = operator.methodcaller(name, *data_args, **data_options)
        try:
            return labelled(tables.rearranged(table, call))
        except (TypeError, ValueError):
            pass  # These may be JAX's arguments.
    is_alike = name in _POSITIONAL and table.gaps.ndim == 1 and not table.gaps.any()
    if is_alike or (name in _REARRANGING and hasattr(table.values, name)):
        values = getattr(table.values, name)(*args, **options)
        return labelled(Table(values, table.gaps)) if name == "argsort" else values
    if name == "to_numpy" and not (args or options):
        return table.values
    raise tables.refusal(f".{name}()")


class _Indexer:
    def __init__(self, table: Table, name: str) -> None:
        self._table, self._name = table, name

    def __getitem__(self, key: Any) -> Any:
        table, name, key = self._table, self._name, as_data(key)
        if is_traced(key):
            raise tables.refusal(f".{name}[...]")
        if table.data is not None:
            return labelled(getattr(table.data, name)[key])
        if callable(key):  # It would look at the entries.
            raise tables.refusal(f".{name}[...]")
        return labelled(tables.rearranged(table, lambda form: getattr(form, name)[key]))


def _attribute(table: Table, name: str) -> Any:
    if name in ("iloc", "loc"):
        return _Indexer(table, name)
    if callable(getattr(type(table.gaps), name, None)) and name not in ("dt", "cat", "str"):
        return functools.partial(_method, table, name)
    if table.data is not None:
        return labelled(getattr(table.data, name))
    if name in ("index", "columns", "axes", "empty"):
        return getattr(table.gaps, name)
    if name == "T" or name in getattr(table.gaps, "columns", ()):
        return labelled(tables.rearranged(table, operator.attrgetter(name)))
    if name == "values":
        return table.values
    raise tables.refusal(f".{name}")


def _getattribute(self: Any, name: str) -> Any:
    table, frame = _tables[id(self)], sys._getframe(1)
    if name == "__jax_array__":
        # An operator that is given no array leaves the operation to this side.
        return lambda: None if is_operator(frame) else table.values
    if asked_by(frame, "jax"):
        return object.__getattribute__(self, name)
    if table.data is not None and (name == "__class__" or asked_by(frame, "pandas")):
        return getattr(table.data, name)
    if name in _OF_THE_ARRAY:
        return getattr(table.values, name)
    if name.startswith("_") or name in _OF_BOTH or not hasattr(table.gaps, name):
        return object.__getattribute__(self, name)
    return _attribute(table, name)


def _to_concrete_value(self: Any) -> Any:
    """`jnp.asarray` returns a tracer as it is, labels and all, unless it seems concrete."""
    frame: Any = sys._getframe(1)
    while frame.f_code.co_name in ("to_concrete_value", "is_concrete"):
        frame = frame.f_back
    in_asarray = frame.f_code is jnp.array.__code__
    return self if in_asarray else _tables[id(self)].values.to_concrete_value()  # type: ignore[attr-defined]


def _array(self: Any, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
    table = _tables[id(self)]
    return np.array(table.values if table.data is None else table.data, dtype, copy=copy)


def _array_wrap(self: Any, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
    """A NumPy function of data has pandas' result."""
    if context is None or context[0].nout > 1:
        return array[()] if return_scalar else array
    return labelled(context[0](*as_data(context[1][: context[0].nin])))


def _special(name: str, meaning: Callable) -> Callable:
    def method(self: Any, *others: Any) -> Any:
        if asked_by(sys._getframe(1), "jax"):
            arrays = (_tables[id(v)].values if id(v) in _tables else v for v in (self, *others))
            return getattr(next(arrays), name)(*arrays)
        return meaning(self, *others)

    return method


def operators() -> dict[str, Callable]:
    """The binary ones, by the names of their methods."""
    found: dict[str, Callable] = {}
    for name in (*tables.ARITHMETIC, *tables.LOGIC, *tables.COMPARISONS):
        found[f"__{name.rstrip('_')}__"] = functools.partial(binary, name)
        if name not in tables.COMPARISONS:
            found[f"__r{name.rstrip('_')}__"] = lambda b, a, name=name: binary(name, a, b)
    return found


def _iterate(self: Any) -> Any:
    table = _tables[id(self)]
    entries = table.values if table.data is None else table.data
    return iter(table.gaps if table.gaps.ndim == 2 else entries)


@functools.cache
def _subclass(base: type) -> type:
    meanings = operators() | {"__iter__": _iterate}
    for name in ("__getitem__", "__neg__", "__pos__", "__abs__", "__invert__"):
        meanings[name] = lambda self, *key, name=name: _method(_tables[id(self)], name, *key)
    methods = {name: _special(name, meaning) for name, meaning in meanings.items()} | {
        "__contains__": lambda self, key: key in _tables[id(self)].gaps,
        "__getattribute__": _getattribute,
        "__array__": _array,
        "__array_wrap__": _array_wrap,
        "to_concrete_value": _to_concrete_value,
    }
    return type("TracedTable", (base,), {"__slots__": (), "__hash__": base.__hash__, **methods})
