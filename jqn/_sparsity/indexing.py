"""The dependence of reads and writes at indices, whose values may be unknown."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jqn._sparsity.dependence import Dependence, rearranged, union
from jqn._xla.numpy_primitives import ANY_DTYPE

_Mode = lax.GatherScatterMode


class Operation(NamedTuple):
    """What a rule is told about one result of an equation."""

    name: str
    params: dict[str, Any]
    result: int  # its position among the results
    shape: tuple[int, ...]
    indices: Sequence[Any]  # the value of each index operand, or `None` where it is unknown


class _Windows(NamedTuple):
    """Where in the operand the entries of a gather's result, or of a scatter's updates, lie."""

    coordinates: tuple[np.ndarray, ...]  # with each window moved inside the operand
    is_inside: np.ndarray  # whether the window needed no moving
    unknown_axes: list[int]  # Along these the start is not known, and zero stands for it.


def _windows(
    numbers: Any, operand: tuple[int, ...], shape: tuple[int, ...], indices: Any
) -> _Windows:
    """`numbers` are the dimension numbers of a gather or a scatter, whose fields correspond."""
    window_axes, collapsed, indexed, operand_batch, index_batch = numbers
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]
    sources = dict(zip(spanned, window_axes, strict=True))
    sizes = [shape[sources[axis]] if axis in sources else 1 for axis in range(len(operand))]
    sources |= {axis: batch_axes[i] for axis, i in zip(operand_batch, index_batch, strict=True)}
    grid, zero = np.indices(shape, sparse=True), np.zeros((), np.int64)
    coordinates = [grid[sources[a]] if a in sources else zero for a in range(len(operand))]
    is_inside = np.ones((), bool)
    if indices is None:
        return _Windows(tuple(coordinates), is_inside, _movable(indexed, operand, sizes))
    for i, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., i].astype(np.int64), tuple(window_axes))
        moved = np.clip(start, 0, operand[axis] - sizes[axis])
        coordinates[axis], is_inside = coordinates[axis] + moved, is_inside & (moved == start)
    return _Windows(tuple(coordinates), is_inside, [])


def _movable(axes: Sequence[int], operand: Sequence[int], sizes: Sequence[int]) -> list[int]:
    """Those of `axes` along which a window has more than one possible position."""
    return [axis for axis in axes if sizes[axis] < operand[axis]]


def _of_windows(indices: Dependence, window_axes: Sequence[int]) -> Dependence:
    """The dependence that each window has through its start. Only custom rules give it any."""
    starts = indices.united_along([indices.kinds.ndim - 1])
    return starts.with_kinds(np.expand_dims(starts.kinds[..., 0], tuple(window_axes)))


def _only_where(mask: np.ndarray, part: Dependence) -> Dependence:
    if mask.all():
        return part
    return rearranged(functools.partial(np.where, mask), part, part.constant())


def gather(op: Operation, operand: Dependence, indices: Dependence) -> Dependence:
    numbers = op.params["dimension_numbers"]
    windows = _windows(numbers, operand.shape, op.shape, *op.indices)
    operand = operand.united_along(windows.unknown_axes).broadcast(operand.shape)
    read = operand.with_kinds(operand.kinds[windows.coordinates])
    if op.params["mode"] == _Mode.FILL_OR_DROP:
        read = _only_where(windows.is_inside, read)
    return union(read, _of_windows(indices, numbers.offset_dims))


def scatter(
    op: Operation, operand: Dependence, indices: Dependence, updates: Dependence
) -> Dependence:
    numbers, mode = op.params["dimension_numbers"], op.params["mode"]
    windows = _windows(numbers, op.shape, updates.shape, *op.indices)
    targets = np.broadcast_to(np.ravel_multi_index(windows.coordinates, op.shape), updates.shape)
    updates = union(updates, _of_windows(indices, numbers.update_window_dims))
    # After a broken promise to stay in bounds, forward mode drops the window and reverse mode
    # moves it. So both the update and the operand are kept.
    if mode == _Mode.FILL_OR_DROP:
        updates = _only_where(windows.is_inside, updates)
    if op.name == "scatter" and op.params["update_jaxpr"] is None and op.indices[0] is not None:
        is_kept = np.ones(op.shape, bool)
        is_written = np.broadcast_to(windows.is_inside | (mode == _Mode.CLIP), targets.shape)
        is_kept.flat[targets[is_written]] = False
        operand = _only_where(is_kept, operand)
    return union(operand, updates.collected(targets, op.shape).united_along(windows.unknown_axes))


def _starts(op: Operation, operand: Sequence[int], sizes: Sequence[int]) -> tuple[list, list[int]]:
    """The start on each axis, with zero for an unknown one, and the axes on which that matters."""
    unknown = [axis for axis, start in enumerate(op.indices) if start is None]
    return [0 if s is None else s for s in op.indices], _movable(unknown, operand, sizes)


def dynamic_slice(op: Operation, operand: Dependence, *indices: Dependence) -> Dependence:
    starts, unknown = _starts(op, operand.shape, op.shape)
    operand = operand.united_along(unknown).broadcast(operand.shape)
    kinds = ANY_DTYPE["dynamic_slice"](operand.kinds, *starts, slice_sizes=op.shape)
    return union(operand.with_kinds(kinds), *indices)


def dynamic_update_slice(
    op: Operation, operand: Dependence, update: Dependence, *indices: Dependence
) -> Dependence:
    starts, unknown = _starts(op, op.shape, update.shape)
    reach = [op.shape[axis] if axis in unknown else n for axis, n in enumerate(update.shape)]
    written = rearranged(
        lambda old, new: ANY_DTYPE["dynamic_update_slice"](old, new, *starts),
        operand,
        update.united_along(unknown).broadcast(reach),
    )
    return union(written, *([operand] if unknown else []), *indices)
