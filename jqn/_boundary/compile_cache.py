"""`jit` for calls whose arguments mix arrays with functions and other Python objects."""

import collections
import dis
import functools
import inspect
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jqn._boundary.mesh import with_automatic_sharding

_CAPACITY = 256
_ARRAYS = jax.Array | np.ndarray | np.generic | float | complex

# Stands for a number that the call itself changes, such as a counter: it is no input.
_VOLATILE = object()

_lock = threading.RLock()
_programs: collections.OrderedDict[Hashable, "_Program"] = collections.OrderedDict()


def _is_dynamic(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS) and not isinstance(leaf, str | bytes)


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    own = [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"]
    inner = [_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return sum(inner, tuple(own))


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable is not assigned yet.
        return None


def _visible_numbers(leaf: Any, depth: int = 3) -> list[Any]:
    """The numbers and arrays that a function reads by name, or an object holds as attributes.

    Compiling freezes them, so a program is reused only while they are the same objects.
    """
    if depth == 0 or inspect.ismodule(leaf) or inspect.isclass(leaf):
        return []
    if inspect.isfunction(leaf):
        variables = [leaf.__globals__.get(name) for name in _global_names(leaf.__code__)]
        variables += [_contents(cell) for cell in leaf.__closure__ or ()]
    elif inspect.ismethod(leaf):
        variables = [leaf.__self__, leaf.__func__]
    elif isinstance(leaf, dict):
        variables = list(leaf.values())
    else:
        variables = list(getattr(leaf, "__dict__", {}).values())
    found: list[Any] = []
    for variable in variables:
        if isinstance(variable, jax.core.Tracer):
            found.append(id(variable))  # Holding the tracer itself would leak it.
        elif isinstance(variable, _ARRAYS | int):
            found.append(variable)
        else:
            found += _visible_numbers(variable, depth - 1)
    return found


def _same(old: Any, new: Any) -> bool:
    plain = type(old) is type(new) and isinstance(old, int | float)
    return old is new or old is _VOLATILE or (plain and old == new)


def _unchanged(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(map(_same, old, new))


def _identity(leaf: Any) -> Any:
    if isinstance(leaf, int | str | bytes):
        return type(leaf), leaf
    if inspect.ismethod(leaf):
        return id(leaf.__self__), id(leaf.__func__)
    return id(leaf)


def _forget(key: Hashable, _: Any) -> None:
    with _lock:
        _programs.pop(key, None)


def _reference(leaf: Any, key: Hashable) -> Callable[[], Any]:
    """A weak reference if possible: a closure may hold tracers, or a whole data set."""
    kind = weakref.WeakMethod if inspect.ismethod(leaf) else weakref.ref
    try:
        return kind(leaf, functools.partial(_forget, key))
    except TypeError:
        return lambda: leaf


class _Program:
    def __init__(self, function: Callable, structure: Any, leaves: list, key: Hashable) -> None:
        references = [None if _is_dynamic(leaf) else _reference(leaf, key) for leaf in leaves]

        def on_arrays(arrays: list) -> Any:
            remaining = iter(arrays)
            leaves = [next(remaining) if held is None else held() for held in references]
            return function(*jax.tree.unflatten(structure, leaves))

        def jqn(arrays: list) -> Any:  # The name shows in profiles and in compiled programs.
            return with_automatic_sharding(on_arrays, arrays)

        self.call = jax.jit(jqn)
        self.numbers: list[Any] = []


def call_compiled(function: Callable, *arguments: Any) -> Any:
    """Call `function` under `jit`. Arrays and floats are traced; other leaves pick the program."""
    leaves, structure = jax.tree.flatten(arguments)
    objects = [leaf for leaf in leaves if not _is_dynamic(leaf)]
    key = (function, structure, *(None if _is_dynamic(v) else _identity(v) for v in leaves))

    def numbers() -> list[Any]:
        return [number for leaf in objects for number in _visible_numbers(leaf)]

    with _lock:
        program = _programs.pop(key, None)
    if program is None or not _unchanged(program.numbers, numbers()):
        program = _Program(function, structure, leaves, key)
        program.numbers = numbers()
    result = program.call([leaf for leaf in leaves if _is_dynamic(leaf)])
    before, after = program.numbers, numbers()
    if len(before) == len(after):
        after = [
            old if _same(old, new) else _VOLATILE for old, new in zip(before, after, strict=True)
        ]
    program.numbers = after
    with _lock:
        _programs[key] = program
        while len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
    return result
