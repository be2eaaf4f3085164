"""The ranges of rows in which a stored array is read or written.

A library decodes or encodes a whole stored chunk, however little of it a slice touches. A block is
the rows of one stored chunk, or an equal part of them if they exceed the budget of memory.
"""

import bisect
import itertools
import math
from typing import Any

import numpy as np

# The blocks of all inputs share this much memory, and so do those of all outputs. It holds several
# of Dask's default chunks of 128 MiB, and twice this much fits on a laptop.
BUDGET_BYTES = 2**29
# The attributes of netCDF4 and nibabel that turn stored integers into float64.
_SCALINGS = "scale_factor", "add_offset", "slope"


class Blocks:
    """The division of one array of `size` rows into blocks of at most `most_rows`.

    `heights` is the number of rows in every stored chunk, or a tuple with that of each.
    """

    def __init__(self, size: int, heights: int | tuple[int, ...], most_rows: int) -> None:
        self._size, self._heights, self._most_rows = size, heights, most_rows
        self._edges = [] if isinstance(heights, int) else [0, *itertools.accumulate(heights)]

    def around(self, row: int) -> tuple[int, int]:
        """The start and the stop of the block that holds this row."""
        if isinstance(self._heights, int):
            start = row - row % self._heights
            stop = min(start + self._heights, self._size)
        else:
            after = bisect.bisect_right(self._edges, row)
            start, stop = self._edges[after - 1 : after + 1]
        parts = math.ceil((stop - start) / self._most_rows)
        height = math.ceil((stop - start) / parts)
        start = row - (row - start) % height
        return start, min(start + height, stop)


def _stored_heights(array: Any, for_writing: bool) -> int | tuple[int, ...] | None:
    if isinstance(array, np.ndarray):
        return None
    if callable(getattr(array, "chunking", None)):  # netCDF4
        chunks = array.chunking()
    else:  # Zarr can read a part of a shard, but writes all of it.
        chunks = getattr(array, "shards", None) if for_writing else None
        chunks = chunks or getattr(array, "chunks", None)
    if isinstance(chunks, tuple | list):
        return tuple(chunks[0]) if isinstance(chunks[0], tuple | list) else int(chunks[0])
    if isinstance(getattr(array, "encoding", None), dict):  # xarray without Dask
        height = array.encoding.get("preferred_chunks", {}).get(array.dims[0])
        return height if isinstance(height, int) else None
    if getattr(array, "is_proxy", False) is True:
        # nibabel stores the first axis fastest, so any slice of rows spans the whole file.
        return array.shape[0]
    return None


def _row_bytes(array: Any) -> int:
    itemsize = np.dtype(array.dtype).itemsize
    if any(hasattr(array, name) for name in _SCALINGS):
        itemsize = np.dtype(np.float64).itemsize
    return max(math.prod(array.shape[1:]) * itemsize, 1)


def divide(arrays: list[Any], for_writing: bool = False) -> list[Blocks | None]:
    """The blocks of each array, or `None` if it is not stored in chunks."""
    heights, needs = [_stored_heights(array, for_writing) for array in arrays], {}
    for i, (array, height) in enumerate(zip(arrays, heights, strict=True)):
        if height and array.shape[0]:
            tallest = min(height, array.shape[0]) if isinstance(height, int) else max(height)
            needs[i] = tallest * _row_bytes(array)
    blocks: list[Blocks | None] = [None] * len(arrays)
    left = BUDGET_BYTES
    # What the smaller arrays do not need of an equal share goes to the larger ones.
    for served, i in enumerate(sorted(needs, key=needs.__getitem__)):
        share = min(needs[i], left // (len(needs) - served))
        left -= share
        most_rows = max(share // _row_bytes(arrays[i]), 1)
        blocks[i] = Blocks(arrays[i].shape[0], heights[i] or 1, most_rows)
    return blocks
