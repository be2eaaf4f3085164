"""Remove the tracers that a trace leaves in the user's objects, as through `self.w = p`.

Before the trace, we record the contents of every container reachable from the user's function.
Afterwards, each entry that has gained a tracer is restored.
"""

import collections
import contextlib
import functools
import gc
import numbers
import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_PLAIN = str, bytes, numbers.Number, type(None), np.ndarray, np.generic, jax.Array
# The classes and modules of these packages hold none of the user's state, and are slow to search.
_NUMERICAL = frozenset({"jax", "jaxlib", "numpy", "scipy", "pandas", "jqn"})
_LIBRARIES = _NUMERICAL | sys.stdlib_module_names
_ABSENT = object()


class _Holder(NamedTuple):
    """Access to a set of named, writable entries, such as a dict or the slots of an object."""

    read: Callable[[], dict]
    write: Callable[[Any, Any], Any]
    delete: Callable[[Any], Any]


def _package(name: Any) -> str:
    return str(name).partition(".")[0]


def _of_mapping(mapping: dict, names: Iterable[str] | None = None) -> _Holder:
    def read() -> dict:
        return dict(mapping) if names is None else {k: mapping[k] for k in names if k in mapping}

    return _Holder(read, mapping.__setitem__, mapping.__delitem__)


def _of_descriptors(owner: Any, descriptors: list[Any]) -> _Holder:
    def read() -> dict:
        found = {}
        for descriptor in descriptors:
            with contextlib.suppress(AttributeError, ValueError):  # It is empty.
                found[descriptor] = descriptor.__get__(owner)
        return found

    return _Holder(read, lambda d, v: d.__set__(owner, v), lambda d: d.__delete__(owner))


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _scopes(function: types.FunctionType) -> list[_Holder]:
    """The function's globals and the user's modules among them, limited to the names it uses."""
    names, scopes = _names_in(function.__code__), [function.__globals__]
    for scope in scopes:
        modules = (v for k in names if isinstance(v := scope.get(k), types.ModuleType))
        own = [vars(m) for m in modules if _package(m.__name__) not in _LIBRARIES]
        scopes += [new for new in own if not any(new is old for old in scopes)]
    return [_of_mapping(scope, names) for scope in scopes]


def _parts(thing: Any) -> tuple[list[_Holder], Iterable[Any]]:
    """The writable entries of `thing`, and the other objects that it refers to."""
    if isinstance(thing, list | tuple | collections.deque):
        return [], thing
    if isinstance(thing, dict):
        return [_of_mapping(thing)], ()
    if isinstance(thing, types.CellType):
        return [_of_descriptors(thing, [types.CellType.cell_contents])], ()
    if isinstance(thing, types.FunctionType):
        is_own = _package(thing.__globals__.get("__name__")) not in _LIBRARIES
        held = thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing)
        return _scopes(thing) if is_own else [], held
    if isinstance(thing, type):
        if _package(thing.__module__) in _LIBRARIES:
            return [], ()
        write, delete = (functools.partial(f, thing) for f in (setattr, delattr))
        return [_Holder(lambda: dict(vars(thing)), write, delete)], thing.__bases__
    kind = type(thing)
    if isinstance(thing, types.ModuleType | types.FrameType | types.CodeType):
        return [], ()
    if _package(kind.__module__) in _NUMERICAL - {"jqn"}:
        return [], ()
    members = (v for base in kind.__mro__ if "__slots__" in vars(base) for v in vars(base).values())
    slots = [v for v in members if isinstance(v, types.MemberDescriptorType)]
    attributes = vars(thing) if kind.__dictoffset__ else None
    return [_of_descriptors(thing, slots)] if slots else [], [attributes, *gc.get_referents(thing)]


def _reached(root: Any, known: dict[int, Any]) -> Iterator[tuple[Any, list[_Holder]]]:
    """Yield each object reachable from `root` that is not yet in `known`, and add it there."""
    pending = [root]
    while pending:
        thing = pending.pop()
        if id(thing) in known:
            continue
        known[id(thing)] = thing
        holders, others = ([], ()) if issubclass(type(thing), _PLAIN) else _parts(thing)
        yield thing, holders
        for group in (list(others), *(list(h.read().values()) for h in holders)):
            if not all(map(_is_plain, set(map(type, group)))):  # Data can be long lists.
                pending += group


def _is_plain(kind: type) -> bool:
    return issubclass(kind, _PLAIN) and not issubclass(kind, jax.core.Tracer)


@contextlib.contextmanager
def leaving_no_tracer(root: Any) -> Iterator[None]:
    """On exit, restore each entry reachable from `root` in which the block has stored a tracer."""
    known: dict[int, Any] = {}
    places, sequences = [], []
    for thing, holders in _reached(root, known):
        places += [(holder, holder.read()) for holder in holders]
        if isinstance(thing, list | collections.deque):
            sequences.append((thing, list(thing)))

    def holds_tracer(new: Any) -> bool:
        found = _reached(new, collections.ChainMap({}, known))  # type: ignore[arg-type]
        return any(issubclass(type(thing), jax.core.Tracer) for thing, _ in found)

    try:
        yield
    finally:
        for holder, old in places:
            for name, new in holder.read().items():
                if new is not old.get(name, _ABSENT) and holds_tracer(new):
                    holder.write(name, old[name]) if name in old else holder.delete(name)
        for sequence, entries in sequences:
            same = len(sequence) == len(entries) and all(map(operator.is_, sequence, entries))
            if not same and holds_tracer(list(sequence)):
                sequence.clear()
                sequence.extend(entries)
