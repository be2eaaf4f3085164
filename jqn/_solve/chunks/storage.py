"""Where the entries of an array lie: in memory, in a mapped file, or in a named stored array."""

import contextlib
import gc
import mmap
import os
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jqn._solve.chunks.source import is_key

# Through these, every object of the process could be reached.
_NOT_SEARCHED = type, types.ModuleType, types.FrameType, types.CodeType


class Stored(NamedTuple):
    """An array that a library keeps in a file or a store. With no `name` it is all of the file."""

    file: Hashable
    name: str | None = None


Storage = np.ndarray | Stored


class Mapped(NamedTuple):
    """The memory map under a NumPy array."""

    buffer: mmap.mmap
    file: Hashable = None  # if it is known
    origin: int = 0  # the address at which the first byte of the file would lie


def _file(path: Any) -> Hashable:
    """An identifier that is the same for every path to a file or directory; `None` if absent."""
    try:
        status = os.stat(path)
    except (OSError, TypeError, ValueError):
        return None
    return status.st_dev, status.st_ino


def map_under(array: np.ndarray) -> Mapped | None:
    owner: Any = array
    while owner is not None and not isinstance(owner, mmap.mmap):
        # A view of a memory map inherits `offset`, so only that of the first array is right.
        if isinstance(owner, np.memmap) and isinstance(owner.base, mmap.mmap):
            return Mapped(owner.base, _file(owner.filename), owner.ctypes.data - owner.offset)
        owner = owner.obj if isinstance(owner, memoryview) else getattr(owner, "base", None)
    return None if owner is None else Mapped(owner)


def _is_a(value: Any, module: str, name: str) -> bool:
    return issubclass(type(value), getattr(sys.modules.get(module), name, ()))


def _of_hdf5(dataset: Any) -> list[Storage]:
    path = dataset.file.filename
    # The identifier is equal under every link to a dataset, and the name under every library.
    found: list[Storage] = [Stored(dataset.id)]
    if _file(path) and dataset.name:
        found.append(Stored(_file(path), dataset.name))
    return found


def _under_virtual_hdf5(dataset: Any) -> Iterator[Storage]:
    path = dataset.file.filename
    for part in dataset.virtual_sources():
        beside = os.path.join(os.path.dirname(path), part.file_name)
        file = _file(path) if part.file_name == "." else _file(beside) or _file(part.file_name)
        yield Stored(file, "/" + part.dset_name.lstrip("/"))


def _of_zarr(array: Any) -> Stored:
    store = array.store
    while _is_a(store, "zarr.storage", "WrapperStore"):
        store = store._store
    root = getattr(store, "root", None) or getattr(store, "path", None)
    folder = root and _file(os.path.join(root, array.path))
    return Stored(folder) if folder else Stored(str(store), array.path)


def storage_of(array: Any) -> list[Storage] | None:
    """The storage of `array`, whose row `i` is row `i` of each item; `None` for an unknown type."""
    if issubclass(type(array), np.ndarray):
        return [array]
    if _is_a(array, "h5py", "Dataset"):
        if not array.id.valid:
            return []
        return None if array.is_virtual else _of_hdf5(array)
    if _is_a(array, "zarr", "Array"):
        return [_of_zarr(array)]
    if _is_a(array, "netCDF4", "Variable"):
        group = array.group()
        if not group.isopen():
            return []
        file = _file(group.filepath()) or id(group)
        return [Stored(file, f"{group.path.rstrip('/')}/{array.name}")]
    if _is_a(array, "nibabel.arrayproxy", "ArrayProxy"):
        return [Stored(_file(getattr(array.file_like, "name", array.file_like)) or id(array))]
    return None


def _referents(value: Any) -> list[Any]:
    if not issubclass(type(value), types.FunctionType):
        return gc.get_referents(value)
    scope, names, codes = value.__globals__, set(), [value.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    used = [scope[name] for name in names if name in scope]
    return [value.__closure__, value.__defaults__, value.__kwdefaults__, *used]


def storage_behind(root: Any) -> Iterator[Storage]:
    """The storage of every array reachable from `root`, as through a Dask graph or a wrapper."""
    seen, waiting = {}, [root]
    while waiting:
        value = waiting.pop()
        if id(value) in seen or issubclass(type(value), _NOT_SEARCHED):
            continue
        seen[id(value)] = value  # While it lives, no other object gets its identity.
        if (known := storage_of(value)) is not None:
            yield from known
        elif _is_a(value, "h5py", "Dataset"):
            yield from _under_virtual_hdf5(value)
        elif str(type(value).__module__).startswith("jax") and isinstance(value, jax.Array):
            yield from _buffers(value)
        else:
            waiting += _referents(value)


def _buffers(array: jax.Array) -> Iterator[np.ndarray]:
    """On a CPU, a JAX array may use the memory of the NumPy array that it was made from."""
    with contextlib.suppress(Exception):  # A tracer or a deleted array has no buffer.
        array = jax.random.key_data(array) if is_key(array) else array
        for shard in array.addressable_shards:
            if shard.device.platform == "cpu":
                yield np.asarray(shard.data)
