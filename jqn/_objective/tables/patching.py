"""Patch pandas during a trace, so that its objects can be combined with tracers.

pandas has no hook for an operand that it cannot convert to NumPy, and a jitted function rejects a
Series. So a few methods of pandas' classes are replaced during a trace, for that thread only.
"""

import contextlib
import functools
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jqn._objective.tables.labelled import as_data, is_called_from, is_operator, labelled, operators
from jqn._objective.tables.table import is_pandas, to_array

_lock = threading.RLock()
_KINDS = "Series", "DataFrame", "Index"


class _PatchedMethod:
    """A descriptor for a patched method. Other threads get the original attribute, if any."""

    def __init__(self, name: str, original: Any, replacement: Callable) -> None:
        self._name, self._original, self._replacement = name, original, replacement
        self._thread = threading.get_ident()

    def __get__(self, instance: Any, owner: type) -> Any:
        if threading.get_ident() == self._thread and issubclass(owner, _classes()):
            return self._replacement.__get__(instance, owner)
        if self._original is None:
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self._name!r}")
        return self._original.__get__(instance, owner)


def _classes() -> tuple[type, ...]:
    return tuple(getattr(sys.modules["pandas"], kind) for kind in _KINDS)


def _is_user_code(frame: Any) -> bool:
    return not (is_called_from(frame, "pandas") or is_called_from(frame, "jqn"))


def _patched_operator(traced_operator: Callable, returns_tracers: bool, original: Any) -> Callable:
    def method(self: Any, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return traced_operator(self, other)
        found = NotImplemented if original is None else original.__get__(self, type(self))(other)
        return labelled(found) if returns_tracers and _is_user_code(sys._getframe(1)) else found

    return method


def _patched_getattr(original: Any) -> Callable:
    def method(self: Any, name: str) -> Any:
        # An array's operator would take the entries and drop the labels.
        if name == "__jax_array__" and not is_operator(sys._getframe(1)):
            return functools.partial(to_array, self)
        if original is None:
            return object.__getattribute__(self, name)
        return original.__get__(self, type(self))(name)

    return method


def _patched_getitem(original: Any) -> Callable:
    def method(self: Any, key: Any) -> Any:
        frame: Any = sys._getframe(1)
        while frame.f_code.co_name == "__getattr__" or frame.f_globals is globals():
            frame = frame.f_back
        part = original.__get__(self, type(self))(as_data(key))
        return labelled(part) if _is_user_code(frame) else part

    return method


@contextlib.contextmanager
def patched_pandas(columns: bool = False) -> Iterator[None]:
    """Within this block, pandas objects can be combined with tracers.

    With `columns`, indexing a DataFrame and arithmetic return labelled tracers. A jitted function
    accepts those, whereas it would reject a Series.
    """
    if "pandas" not in sys.modules:
        yield
        return
    makers: dict[str, Callable] = {"__getattr__": _patched_getattr}
    makers |= {
        name: functools.partial(_patched_operator, f, columns) for name, f in operators().items()
    }
    wanted = [(kind, name, make) for kind in _classes() for name, make in makers.items()]
    if columns:
        wanted.append((_classes()[1], "__getitem__", _patched_getitem))
    with _lock, contextlib.ExitStack() as stack:
        places = {(_owner(kind, name), name): make for kind, name, make in wanted}
        for (owner, name), make in places.items():
            original = vars(owner).get(name)
            if original is None:
                stack.callback(delattr, owner, name)
            else:
                stack.callback(setattr, owner, name, original)
            setattr(owner, name, _PatchedMethod(name, original, make(original)))
        yield


def _owner(kind: type, name: str) -> type:
    return next((base for base in kind.__mro__[:-1] if name in vars(base)), kind)


def with_tracers(f: Callable, kinds: tuple[str, ...]) -> Callable:
    """A copy of `f` in which globals, closures and defaults of pandas' `kinds` are tracers."""

    def converted(value: Any) -> Any:
        return labelled(value, kinds)

    if isinstance(f, functools.partial):
        args = (with_tracers(v, kinds) if callable(v) else converted(v) for v in f.args)
        keywords = {name: converted(value) for name, value in f.keywords.items()}
        return functools.partial(with_tracers(f.func, kinds), *args, **keywords)
    if not isinstance(f, types.FunctionType):
        return f
    names = {name: f.__globals__[name] for name in f.__code__.co_names if name in f.__globals__}
    tables = {name: converted(value) for name, value in names.items() if is_pandas(value, *kinds)}
    closure = tuple(_cell_with(cell, kinds) for cell in f.__closure__ or ())
    defaults = f.__defaults__ and tuple(map(converted, f.__defaults__))
    scope = f.__globals__ | tables if tables else f.__globals__
    copy = types.FunctionType(f.__code__, scope, f.__name__, defaults, closure)
    copy.__kwdefaults__ = f.__kwdefaults__
    return copy


def _cell_with(cell: types.CellType, kinds: tuple[str, ...]) -> types.CellType:
    with contextlib.suppress(ValueError):  # An empty cell raises this.
        if is_pandas(cell.cell_contents, *kinds):
            return types.CellType(labelled(cell.cell_contents, kinds))
    return cell
