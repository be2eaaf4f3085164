"""While `f` is traced, let pandas objects act as arrays wherever they meet JAX."""

import contextlib
import operator
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul".split()
_COMPARISONS = "lt le gt ge eq ne".split()

_lock = threading.RLock()


def to_array(table: Any) -> jax.Array:
    values = table.to_numpy()
    return jnp.asarray(table.to_numpy(float) if values.dtype == object else values)


def _deferring(original: Callable | None, name: str, reflected: bool) -> Callable:
    thread = threading.get_ident()

    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, jax.Array) or threading.get_ident() != thread:
            return NotImplemented if original is None else original(self, other)
        operands = to_array(self), other
        return getattr(operator, name)(*(operands[::-1] if reflected else operands))

    return method


def _converting(original: Callable) -> Callable:
    thread = threading.get_ident()

    def method(self: Any, key: Any) -> Any:
        part = original(self, key)
        return converted(part, ("Series",)) if threading.get_ident() == thread else part

    return method


def converted(value: Any, kinds: tuple[str, ...]) -> Any:
    """`value`, as an array if it is of one of pandas' `kinds`."""
    classes = tuple(getattr(sys.modules["pandas"], kind) for kind in kinds)
    return to_array(value) if isinstance(value, classes) else value


def reading_arrays(f: Callable, kinds: tuple[str, ...]) -> Callable:
    """A copy of `f` whose own variables are `converted`: jitted functions refuse all else."""
    if not kinds or not isinstance(f, types.FunctionType):
        return f
    names = {name: f.__globals__[name] for name in f.__code__.co_names if name in f.__globals__}
    scope = f.__globals__ | {name: converted(value, kinds) for name, value in names.items()}
    cells = [types.CellType(converted(c.cell_contents, kinds)) for c in f.__closure__ or ()]
    copy = types.FunctionType(f.__code__, scope, f.__name__, f.__defaults__, tuple(cells))
    copy.__kwdefaults__ = f.__kwdefaults__
    return copy


@contextlib.contextmanager
def pandas_as_arrays(columns: bool = False) -> Iterator[None]:
    """Lend pandas' classes JAX's conversion hook, and operators that yield to a JAX array.

    There is no other way to reach a column that `f` itself takes from a frame that it closes over.
    With `columns`, a frame hands out arrays from the start.
    """
    pandas = sys.modules.get("pandas")
    with _lock, contextlib.ExitStack() as stack:
        for kind in (pandas.Series, pandas.DataFrame, pandas.Index) if pandas else ():
            lent: dict[str, Any] = {"__jax_array__": to_array}
            for name in _ARITHMETIC + _COMPARISONS:
                for prefix in ("", "r") if name in _ARITHMETIC else ("",):
                    method = f"__{prefix}{name}__"
                    lent[method] = _deferring(getattr(kind, method, None), name, bool(prefix))
            if columns and kind is pandas.DataFrame:  # type: ignore[union-attr]
                lent["__getitem__"] = _converting(kind.__getitem__)
            for name, replacement in lent.items():
                if name in vars(kind):
                    stack.callback(setattr, kind, name, vars(kind)[name])
                else:
                    stack.callback(delattr, kind, name)
                setattr(kind, name, replacement)
        yield
