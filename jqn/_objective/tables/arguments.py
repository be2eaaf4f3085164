"""The operations of a traced table, and the kinds of argument that each one accepts.

pandas runs each operation on a stand-in with placeholder entries (see `table.py`). An argument that
reads those entries, such as a callable, would give a wrong result without an error. So anything
that is not listed here is refused.

The tests fail unless they compare every listed kind of every argument with pandas.
"""

import functools
import inspect
import sys
from typing import Any

import jax
import numpy as np

from jqn._objective.tables.table import Table, is_pandas, refusal

ARITHMETIC = "add sub mul truediv floordiv mod pow matmul".split()
LOGIC = "and_ or_ xor".split()
COMPARISONS = "lt le gt ge eq ne".split()
NAMED_OPERATORS = {name: name for name in "add sub mul truediv pow".split()}
NAMED_OPERATORS |= {"div": "truediv", "dot": "matmul"}

_FLAG = {"True", "False"}
_AXIS = {"integer", "string"}
_NUMBER = {"integer", "float"}
_LABELS = {"sequence", "Series"}
_ARRAY = {"sequence", "tuple", "Series", "traced array", "traced table"}
_OPERAND = _ARRAY | _NUMBER | _FLAG | {"DataFrame", "traced scalar"}
_KEY = _LABELS | {"integer", "slice", "tuple", "ellipsis"}
_LABEL_KEY = _KEY | _FLAG | {"float", "string", "date or interval"}
_FILL = _NUMBER | _FLAG
# `np.sum(table)` and its like call the method of the same name with these.
_FROM_NUMPY = {"dtype": {"None"}, "out": {"None"}}
_SKIPPING = {"axis": _AXIS | {"None"}, "skipna": _FLAG}
_REDUCTION = _SKIPPING | _FROM_NUMPY | {"numeric_only": _FLAG, "keepdims": {"False"}}

ALLOWED: dict[str, dict[str, set[str]]] = {
    **dict.fromkeys([*ARITHMETIC, *COMPARISONS, "div"], {"other": _OPERAND}),
    **dict.fromkeys(["add", "sub", "mul", "truediv", "div"], {"other": _OPERAND | {"complex"}}),
    **dict.fromkeys(LOGIC, {"other": _OPERAND - {"float", "tuple"}}),
    **dict.fromkeys(["matmul", "dot"], {"other": _ARRAY | {"DataFrame"}}),
    **dict.fromkeys(["sum", "prod", "mean", "min", "max"], _REDUCTION),
    **dict.fromkeys(["std", "var"], _REDUCTION | {"ddof": _NUMBER}),
    **dict.fromkeys(["any", "all"], _SKIPPING | {"out": {"None"}, "keepdims": {"False"}}),
    **dict.fromkeys(["cumsum", "cumprod"], _SKIPPING | _FROM_NUMPY | {"numeric_only": _FLAG}),
    **dict.fromkeys(["argmax", "argmin"], {"axis": {"integer"}, "out": {"None"}}),
    "argsort": {"axis": {"integer"}, "kind": {"None"}, "stable": {"True"}},
    "searchsorted": {
        "value": _NUMBER | {"sequence", "traced scalar", "traced array", "traced table"},
        "side": {"string"},
    },
    **dict.fromkeys(["abs", "__neg__", "__pos__", "__invert__", "to_numpy"], {}),
    "astype": {"dtype": {"dtype", "string"}, "copy": _FLAG},
    "clip": {"lower": _OPERAND, "upper": _OPERAND, "out": {"None"}},
    "copy": {"deep": _FLAG},
    "fillna": {"value": _FILL | {"traced scalar"}},
    "round": {"decimals": {"integer"}, "out": {"None"}},
    "[]": {"key": _LABEL_KEY | {"DataFrame", "traced scalar", "traced array", "traced table"}},
    "loc": {"key": _LABEL_KEY},
    "iloc": {"key": _KEY},
    "in": {"key": _NUMBER | {"string", "tuple", "date or interval"}},
    **dict.fromkeys(["head", "tail"], {"n": {"integer"}}),
    "dropna": {
        "axis": _AXIS,
        "how": {"string"},
        "thresh": {"integer"},
        "subset": {"sequence", "string", "integer"},
        "inplace": {"False"},
        "ignore_index": _FLAG,
    },
    "reindex": {
        **dict.fromkeys(["labels", "index", "columns"], _LABELS),
        "axis": _AXIS,
        "method": {"string"},
        "level": _AXIS,
        "fill_value": _FILL,
        "limit": {"integer"},
        "tolerance": _NUMBER,
    },
    "repeat": {"repeats": _LABELS | {"integer"}},
    "reset_index": {
        "level": _AXIS | {"sequence"},
        "drop": _FLAG,
        "name": {"string"},
        "names": {"string", "sequence"},
        "inplace": {"False"},
    },
    "shift": {
        "periods": {"integer", "sequence"},
        "freq": {"string", "date or interval"},
        "axis": _AXIS,
        "fill_value": _FILL | {"None"},
    },
    "sort_index": {
        "axis": _AXIS,
        "level": _AXIS | {"sequence"},
        "ascending": _FLAG | {"sequence"},
        "inplace": {"False"},
        "kind": {"string"},
        "na_position": {"string"},
        "sort_remaining": _FLAG,
        "ignore_index": _FLAG,
        "key": {"function"},  # pandas gives it the labels, not the entries.
    },
    "squeeze": {"axis": _AXIS},
    "take": {"indices": _LABELS | {"traced array", "traced table"}, "axis": _AXIS},
    "to_frame": {"name": {"string", "integer"}},
    "transpose": {"args": {"None"}},
}


def kind_of(value: Any) -> str:
    """The kind under which `ALLOWED` lists `value`, or else the name of its type."""
    pandas = sys.modules["pandas"]
    if isinstance(value, Table):
        return "traced table" if value.data is None else kind_of(value.data)
    if isinstance(value, jax.core.Tracer):
        return "traced array" if value.ndim else "traced scalar"
    if isinstance(value, np.ma.MaskedArray):
        return "masked array"
    if isinstance(value, np.ndarray | jax.Array):
        return "sequence" if value.ndim else kind_of(np.asarray(value).item())
    if value is None or isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, list | tuple | slice):
        name = next(k.__name__ for k in (list, tuple, slice) if isinstance(value, k))
        parts = (value.start, value.stop, value.step) if isinstance(value, slice) else value
        unlisted = sorted(set(map(kind_of, parts)) - _LABEL_KEY - {"None"})
        return f"{name} with a {unlisted[0]}" if unlisted else name.replace("list", "sequence")
    if is_pandas(value, "Series", "DataFrame"):
        return "Series" if value.ndim == 1 else "DataFrame"
    for kind, types in _types().items():
        if isinstance(value, types):
            return kind
    if value is not pandas.NA and pandas.api.types.is_scalar(value):
        return "date or interval"
    return type(value).__name__


@functools.cache
def _types() -> dict[str, tuple[type, ...]]:
    pandas = sys.modules["pandas"]
    return {
        "date or interval": (np.timedelta64,),  # NumPy counts it as an integer.
        "integer": (int, np.integer),
        "float": (float, np.floating),
        "complex": (complex, np.complexfloating),
        "string": (str,),
        "sequence": (range, pandas.Index, pandas.api.extensions.ExtensionArray),
        "dtype": (type, np.dtype),
        "function": (type(kind_of), type(abs), np.ufunc, functools.partial),
    }


def check(name: str, arguments: dict[str, Any], shown: str) -> None:
    """Refuse the first argument that `name` does not accept. Errors call the operation `shown`."""
    for parameter, value in arguments.items():
        if (kind := kind_of(value)) not in ALLOWED[name].get(parameter, ()):
            given = f"={kind}`" if kind in ("True", "False", "None") else f"` ({kind})"
            raise refusal(shown, f"with the argument `{parameter}{given}")


def by_name(method: Any, args: tuple, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call of a pandas method by name, omitting any `None` that is a default."""
    parameters = inspect.signature(method).parameters.values()
    names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
    names += [f"number {i + 1}" for i in range(len(names), len(args))]
    if twice := options.keys() & names[: len(args)]:
        raise TypeError(f"`{method.__name__}` got two values for `{twice.pop()}`.")
    given = dict(zip(names, args, strict=False)) | options
    optional = {p.name for p in parameters if p.default is None}
    return {k: v for k, v in given.items() if v is not None or k not in optional}


def is_array_call(name: str, arguments: dict[str, Any]) -> bool:
    """Whether the call has an argument that only the array's method of this name takes."""
    axis: Any = arguments.get("axis")
    keywords = ("keepdims", "where", "initial", "dtype", "mode", "total_repeat_length")
    given = {k for k, v in arguments.items() if v is not None and v is not False}
    return (
        (name != "astype" and not given.isdisjoint(keywords))
        or isinstance(axis, tuple)
        or (kind_of(axis) == "integer" and (axis < 0 or name == "repeat"))
        or (name.startswith("cum") and "out" in arguments)  # Nullable columns reject NumPy's call.
        or (name == "transpose" and arguments.get("args") is not None)
    )
