"""Split the parameters into independent blocks and those that the blocks share.

No residual depends on two blocks, so their part of `JᵀJ` is block diagonal. In a global fit a block
is a curve's own parameters, and in a bundle adjustment it is a point.
"""

import numpy as np

from jqn._sparsity.colouring import Supervariables

_LARGEST_BLOCK = 64
# Blocks are natural if a typical shared parameter has so many times the residuals of one in a
# block. Otherwise they are only the pieces into which the limit on their size has cut a mesh.
_CONTRAST = 4
# Without that contrast, an elimination pays only if it removes this share of the parameters.
_LEAST_SHARE = 0.6
# All blocks are padded to one size. So a few large ones, with up to this share of the parameters
# and up to so many of them, count as shared.
_OUTLIER_SHARE, _MOST_OUTLIERS = 0.05, 200


def blocks_of(columns: Supervariables, row_counts: np.ndarray) -> np.ndarray:
    """The block of each parameter, or −1 if it is shared. `row_counts` are its residuals."""
    counts = np.zeros(len(columns.sizes))
    counts[columns.labels] = row_counts
    blocks = _greedy_blocks(columns, counts, may_merge=True)
    is_shared = blocks < 0
    if is_shared.all():
        return blocks
    if is_shared.any():
        shared, own = (np.median(row_counts[chosen]) for chosen in (is_shared, ~is_shared))
        if shared < _CONTRAST * own:
            blocks = _greedy_blocks(columns, counts, may_merge=False)
            if np.mean(blocks >= 0) < _LEAST_SHARE:
                return np.full_like(blocks, -1)
    return _without_outliers(blocks)


def _greedy_blocks(columns: Supervariables, counts: np.ndarray, may_merge: bool) -> np.ndarray:
    """Those with the fewest residuals come first. Each joins the blocks that have its rows."""
    owners = [-1] * columns.n_rows
    members: dict[int, list[int]] = {}
    sizes: dict[int, int] = {}
    for k in np.argsort(counts, kind="stable").tolist():
        met = set(map(owners.__getitem__, columns.rows[k])) - {-1}
        size = columns.sizes[k] + sum(map(sizes.__getitem__, met))
        if size > _LARGEST_BLOCK or (met and not may_merge):
            continue
        members[k], sizes[k] = [k, *(each for block in met for each in members.pop(block))], size
        for member in members[k]:
            for row in columns.rows[member]:
                owners[row] = k
    blocks = np.full(len(counts), -1)
    for number, each in enumerate(members.values()):
        blocks[each] = number
    return blocks[columns.labels]


def _without_outliers(blocks: np.ndarray) -> np.ndarray:
    sizes = np.where(blocks >= 0, np.bincount(blocks + 1)[blocks + 1], 0)
    allowed = min(int(_OUTLIER_SHARE * np.sum(blocks >= 0)), _MOST_OUTLIERS)
    is_kept = (sizes > 0) & (sizes <= np.sort(sizes)[-1 - allowed])
    numbered = np.full_like(blocks, -1)
    numbered[is_kept] = np.unique(blocks[is_kept], return_inverse=True)[1]
    return numbered
