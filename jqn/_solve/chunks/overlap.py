"""Whether writing to `out` changes what is still to be read, or what is already written."""

import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jqn._objective.tables.table import is_table
from jqn._solve.chunks.storage import Storage, Stored, map_under, storage_behind, storage_of

# An exact test of overlap can take exponential time. This many steps take milliseconds, and views
# made by slicing need only a few.
_MOST_STEPS = 100_000


def _shifted(array: np.ndarray, distance: int) -> np.ndarray:
    """A view moved by `distance` bytes, only for comparing addresses. It must never be read."""
    layout = {
        "data": (array.ctypes.data + distance, True),
        "shape": array.shape,
        "strides": array.strides,
        "typestr": f"|V{array.itemsize}",
        "version": 3,
    }
    return np.asarray(types.SimpleNamespace(__array_interface__=layout))


def _share_bytes(a: np.ndarray, b: np.ndarray, if_unsure: bool) -> bool:
    first, second, distance = map_under(a), map_under(b), 0
    if first and second and first.buffer is not second.buffer:
        if first.file is None or second.file is None:
            return if_unsure and _file_size(first.buffer) == _file_size(second.buffer)
        if first.file != second.file:
            return False
        distance = first.origin - second.origin
    try:
        return np.shares_memory(a, _shifted(b, distance), max_work=_MOST_STEPS)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return if_unsure


def _file_size(buffer: Any) -> int:
    try:
        return buffer.size()
    except (OSError, ValueError):  # It has no file, so it equals no other map.
        return -id(buffer)


def _as_stored(storage: Storage) -> Stored | None:
    if isinstance(storage, Stored):
        return storage
    mapped = map_under(storage)
    return Stored(mapped.file) if mapped and mapped.file else None


def _overlap(a: Storage, b: Storage, if_unsure: bool = True) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return _share_bytes(a, b, if_unsure)
    first, second = _as_stored(a), _as_stored(b)
    if first is None or second is None or first.file != second.file:
        return False
    return first.name == second.name or (if_unsure and None in (first.name, second.name))


def _overlap_across_rows(a: Storage, b: Storage) -> bool:
    """Whether a row of `a` may overlap a row of `b` that has another number."""
    if not _overlap(a, b):
        return False
    if isinstance(a, Stored) and isinstance(b, Stored):
        return a != b
    if isinstance(a, Stored) or isinstance(b, Stored) or a.strides[0] != b.strides[0]:
        return True
    # With equal strides, whether two rows overlap depends only on the difference of their numbers.
    return _overlap(a[:1], b[1:]) or _overlap(a[1:], b[:1])


def _written_storage(leaf: Any) -> list[Storage] | None:
    if is_table(leaf):
        return storage_of(leaf.to_numpy())
    is_xarray = hasattr(type(leaf), "dims") and hasattr(type(leaf), "data")
    return storage_of(leaf.data if is_xarray else leaf)


def collide(a: Any, b: Any) -> bool:
    """Whether two leaves of `out` certainly overlap."""
    if a is b:
        return 0 not in a.shape
    first, second = _written_storage(a) or [], _written_storage(b) or []
    return any(_overlap(x, y, if_unsure=False) for x in first for y in second)


def may_overwrite_inputs(out: list[Any], mapped: list[Any], others: list[Any]) -> bool:
    """Whether writing some rows of `out` may change the input of later rows.

    A mapped row is read before its result is written, so the result may take its place.
    """
    shared = list(storage_behind(others))
    for leaf in out:
        by_row = _written_storage(leaf)
        written = by_row or list(storage_behind(leaf))
        if _any_pair(_overlap, written, shared):
            return True
        for array in mapped:
            if by_row and (read := storage_of(array)):
                if _any_pair(_overlap_across_rows, written, read):
                    return True
            elif array is not leaf and _any_pair(_overlap, written, storage_behind(array)):
                return True
    return False


def _any_pair(test: Callable, written: list[Storage], read: Iterable[Storage]) -> bool:
    return any(test(a, b) for b in read for a in written)
