"""A tracer that represents a `Table`: an array to JAX, and a pandas object to all other code.

JAX accepts only its own tracers as arrays, so we make a real tracer and then change its class to a
subclass. The methods of that subclass inspect the calling frame to tell JAX from other callers.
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
from jqn._objective.tables import arguments, order, selection
from jqn._objective.tables.methods import called
from jqn._objective.tables.operators import combined
from jqn._objective.tables.table import Table, TableError, is_pandas, is_table, numbers_in, refusal

# Attributes that are taken from the array of entries, and those on which JAX and pandas agree.
_OF_THE_ARRAY = "at conj flatten ravel real reshape view".split()
_OF_BOTH = "dtype ndim shape size".split()

# The table behind each labelled tracer, by the `id` of the tracer.
_tables: dict[int, Table] = {}


def is_called_from(frame: Any, package: str) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] == package


def is_operator(frame: Any) -> bool:
    """Whether `frame` is that of an array's operator, which asks its operand for an array."""
    return frame.f_code.co_varnames[:2] == ("self", "other")


def labelled(found: Any, kinds: tuple[str, ...] = ("Series",)) -> Any:
    """Turn a `Table`, or numeric data of one of pandas' `kinds`, into a tracer; keep all else."""
    if is_pandas(found, *kinds) and numbers_in(found) is not None:
        found = Table.of(found)
    if not isinstance(found, Table):
        return found
    if not is_traced(found.values):  # This happens under `jax.disable_jit`.
        if found.data is not None:
            return found.data
        gaps = found.gaps & False | np.asarray(found.missing)
        return found._replace(gaps=gaps).stand_in(np.asarray(found.values))
    tracer: Any = order.marked(found.values, found.gaps.axes)
    _tables[id(tracer)] = found._replace(values=order.marked(found.values, None))
    weakref.finalize(tracer, _tables.pop, id(tracer))
    tracer.__class__ = _subclass(tracer.__class__)
    return tracer


def as_data(value: Any) -> Any:
    """`value`, with each labelled tracer of constant data replaced by its pandas object."""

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
    return labelled(combined(name, _as_table(a), _as_table(b)))


def _argument(value: Any) -> Any:
    """An argument of a traced table's method: a `Table` if it is traced or holds numbers."""
    value = as_data(value)
    return value if is_table(value) and numbers_in(value) is None else _as_table(value)


def _key(key: Any) -> Any:
    """A key as pandas takes it, or as a `Table` if it is a traced one."""
    key = as_data(key)
    return _tables.get(id(key), key)


def _method(table: Table, name: str, /, *args: Any, **options: Any) -> Any:
    data_args, data_options = as_data(args), {k: as_data(v) for k, v in options.items()}
    if table.data is not None and not is_traced((data_args, data_options)):
        before = table.data.copy()
        try:
            found = getattr(table.data, name)(*data_args, **data_options)
        except Exception:
            if not hasattr(table.values, name):  # Otherwise these may be an array's arguments.
                raise
        else:
            if not table.data.equals(before):  # The tracer would keep the old entries.
                raise TableError(
                    f"jqn cannot follow `.{name}()`, which changes a table in place, inside your "
                    "function. Assign its result, or change the data before the solve."
                )
            return labelled(found)
    if name == "__getitem__":
        return labelled(selection.item(table, _key(args[0])))
    options = {k: _argument(v) for k, v in options.items()}
    return labelled(called(name, table, tuple(map(_argument, args)), options))


class _Indexer:
    """What `table.loc` and `table.iloc` return."""

    def __init__(self, table: Table, name: str) -> None:
        self._table, self._name = table, name

    def __getitem__(self, key: Any) -> Any:
        if self._table.data is not None and not is_traced(as_data(key)):
            return labelled(getattr(self._table.data, self._name)[as_data(key)])
        return labelled(selection.located(self._name, self._table, _key(key)))


def _attribute(table: Table, name: str) -> Any:
    if name in ("iloc", "loc"):
        return _Indexer(table, name)
    if callable(getattr(type(table.gaps), name, None)) and name not in ("dt", "cat", "str"):
        return functools.partial(_method, table, name)
    if table.data is not None:
        return labelled(getattr(table.data, name))
    if name in ("index", "axes"):
        selection.check_labels_are_known(table, f".{name}")
    if name in ("index", "columns", "axes", "empty"):
        return getattr(table.gaps, name)
    if name == "T" or (_is_column(table, name) and not hasattr(type(table.gaps), name)):
        return labelled(selection.rearranged(table, operator.attrgetter(name), f".{name}"))
    if name == "values":
        return table.to_numpy(".values")
    raise refusal(f".{name}")


def _is_column(table: Table, name: str) -> bool:
    return name in getattr(table.gaps, "columns", ())


def _getattribute(self: Any, name: str) -> Any:
    table, frame = _tables[id(self)], sys._getframe(1)
    if name == "__jax_array__":
        # An array's operator that gets `None` here defers to this table's reflected operator.
        return lambda: None if is_operator(frame) else table.values
    if is_called_from(frame, "jax"):
        return object.__getattribute__(self, name)
    if table.data is not None and (name == "__class__" or is_called_from(frame, "pandas")):
        return getattr(table.data, name)
    if name in _OF_THE_ARRAY and not _is_column(table, name):
        return getattr(table.values, name)
    if name.startswith("_") or name in _OF_BOTH or not hasattr(table.gaps, name):
        return object.__getattribute__(self, name)
    return _attribute(table, name)


def _to_concrete_value(self: Any) -> Any:
    """Claim to be concrete inside `jnp.asarray`, which then returns an array without labels."""
    frame: Any = sys._getframe(1)
    while frame.f_code.co_name in ("to_concrete_value", "is_concrete"):
        frame = frame.f_back
    in_asarray = frame.f_code is jnp.array.__code__
    return self if in_asarray else _tables[id(self)].values.to_concrete_value()  # type: ignore[attr-defined]


def _array(self: Any, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
    table = _tables[id(self)]
    return np.array(table.values if table.data is None else table.data, dtype, copy=copy)


def _array_wrap(self: Any, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
    """Repeat a NumPy ufunc on the pandas objects behind the tracers, so that labels align."""
    if context is None or context[0].nout > 1:
        return array[()] if return_scalar else array
    return labelled(context[0](*as_data(context[1][: context[0].nin])))


def _special(name: str, pandas_method: Callable) -> Callable:
    """A special method that is the array's when JAX calls it, and `pandas_method` otherwise."""

    def method(self: Any, *others: Any) -> Any:
        if is_called_from(sys._getframe(1), "jax"):
            arrays = (_tables[id(v)].values if id(v) in _tables else v for v in (self, *others))
            return getattr(next(arrays), name)(*arrays)
        return pandas_method(self, *others)

    return method


def operators() -> dict[str, Callable]:
    """The binary operators, by the names of their special methods."""
    found: dict[str, Callable] = {}
    for name in (*arguments.ARITHMETIC, *arguments.LOGIC, *arguments.COMPARISONS):
        found[f"__{name.rstrip('_')}__"] = functools.partial(binary, name)
        if name not in arguments.COMPARISONS:
            found[f"__r{name.rstrip('_')}__"] = lambda b, a, name=name: binary(name, a, b)
    return found


def _iterate(self: Any) -> Any:
    table = _tables[id(self)]
    if table.data is not None:
        return iter(table.data)
    return iter(table.gaps if table.gaps.ndim == 2 else table.to_numpy("iter()"))


def _reversed(self: Any) -> Any:
    """pandas has no `__reversed__`, so Python looks up the keys from `len(self) - 1` down to 0."""
    return (self[i] for i in reversed(range(len(self))))


def _contains(self: Any, key: Any) -> bool:
    table = _tables[id(self)]
    if table.data is None:
        arguments.check("in", {"key": _key(key)}, "in")
        selection.check_labels_are_known(table, "in")
    return key in table.gaps


def _forwarded(name: str) -> Callable:
    return lambda self, *args: _method(_tables[id(self)], name, *args)


@functools.cache
def _subclass(base: type) -> type:
    pandas_methods: dict[str, Any] = operators() | {
        **{name: _forwarded(name) for name in ("__getitem__", "__neg__", "__pos__", "__invert__")},
        "__abs__": _forwarded("abs"),
        "__round__": _forwarded("round"),
        "__copy__": _forwarded("copy"),
        "__deepcopy__": lambda self, memo: _method(_tables[id(self)], "copy"),
        "__divmod__": lambda a, b: (binary("floordiv", a, b), binary("mod", a, b)),
        "__rdivmod__": lambda b, a: (binary("floordiv", a, b), binary("mod", a, b)),
        "__iter__": _iterate,
        "__reversed__": _reversed,
    }
    methods = {
        name: _special(name, pandas_method) for name, pandas_method in pandas_methods.items()
    } | {
        "__contains__": _contains,
        "__getattribute__": _getattribute,
        "__array__": _array,
        "__array_wrap__": _array_wrap,
        "to_concrete_value": _to_concrete_value,
    }
    return type("TracedTable", (base,), {"__slots__": (), "__hash__": base.__hash__, **methods})
