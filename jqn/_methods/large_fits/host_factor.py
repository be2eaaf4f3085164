"""A sparse symmetric system, solved on the host by SuperLU and LAPACK."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg.blas import dtrsv

from jqn._sparsity.ordering import with_short_indices

# The order is given, and the pivots of a definite matrix need no search. Its many small supernodes
# are fastest with no padding and in narrow panels.
_SUPERLU: dict[str, Any] = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True, "Equil": False},
}
# The Schur complement is formed in bands of so many rows, whose products stay in the cache.
_BAND = 200


class _Factor(NamedTuple):
    matrix: list[np.ndarray]  # its entries, their rows and their columns
    dense_part: np.ndarray  # `solve` reads the factor of the last unknowns from this array.
    solve: Callable


# A compiled program cannot hold a factor between two calls, so the last is kept here. A call takes
# it out while it works, so that no other thread overwrites it.
_last: collections.deque[_Factor] = collections.deque(maxlen=1)


def _take_last() -> _Factor | None:
    try:
        return _last.pop()
    except IndexError:
        return None


@dataclasses.dataclass(frozen=True)
class HostSolver:
    dense_order: int

    def __call__(self, *operands: Any) -> np.ndarray:
        """From the entries, their rows, their columns and the right side. Under `vmap` they have
        leading axes, and one factor serves all the right sides of a matrix."""
        *matrix, b = map(np.asarray, operands)
        batch, n = np.broadcast_shapes(*(v.shape[:-1] for v in (*matrix, b))), b.shape[-1]
        if any(v.size > v.shape[-1] for v in matrix):
            each = [np.broadcast_to(v, (*batch, v.shape[-1])) for v in (*matrix, b)]
            solved = [self(*(v[i] for v in each)) for i in np.ndindex(batch)]
            return np.reshape(solved, (*batch, n))
        try:
            factor = self._factor([v.ravel() for v in matrix], n)
        except (RuntimeError, np.linalg.LinAlgError):  # A pivot is not positive.
            return np.full((*batch, n), np.nan, b.dtype)
        with np.errstate(all="ignore"):
            found = factor.solve(b.reshape(-1, n).T.astype(float)).T.astype(b.dtype)
        _last.append(factor)
        return found.reshape(*batch, n)

    def _factor(self, matrix: list[np.ndarray], n: int) -> _Factor:
        """A new factor overwrites the dense part of the last, since the first use of so much new
        memory can take longer than the factorisation."""
        last, shape = _take_last(), (self.dense_order, self.dense_order)
        if last is None or last.dense_part.shape != shape:
            dense_part = np.zeros(shape)
        elif all(map(np.array_equal, last.matrix, matrix)):
            return last
        else:
            dense_part = last.dense_part
        del last  # Two sparse factors need not be in memory at once.
        entries, rows, columns = matrix = list(map(np.array, matrix))
        starts = np.searchsorted(rows, np.arange(n + 1, dtype=rows.dtype)).astype(columns.dtype)
        sparse = scipy.sparse.csc_array((entries.astype(float), columns, starts))
        return _Factor(matrix, dense_part, _factored(sparse, dense_part))


def _factored(matrix: scipy.sparse.csc_array, schur: np.ndarray) -> Callable:
    """SuperLU eliminates the first unknowns. LAPACK, which is far faster, factors the dense rest
    in the array `schur`.

    With the identity in place of the last rows, the factor `U` holds all that their Schur
    complement needs, and has no fill in them.
    """
    k = matrix.shape[0] - len(schur)
    if not len(schur):
        return scipy.sparse.linalg.splu(matrix, **_SUPERLU).solve
    identity = scipy.sparse.eye_array(matrix.shape[0] - k, matrix.shape[0], k=k, format="csr")
    cut = scipy.sparse.vstack([matrix.T[:k], identity], "csr").tocsc()
    head, below = scipy.sparse.linalg.splu(with_short_indices(cut), **_SUPERLU), matrix[:, k:].T
    upper = head.U
    coupling = upper[:, k:][:k]
    divided = scipy.sparse.diags_array(-1 / upper.diagonal()[:k]) @ coupling
    for first in range(0, len(schur), _BAND):  # LAPACK reads only this triangle.
        band = slice(first, first + _BAND)
        schur[band, first:] = (coupling[:, band].T @ divided[:, first:]).toarray()
    corner = scipy.sparse.triu(below[:, k:])
    schur[corner.row, corner.col] += corner.data
    tail = scipy.linalg.cho_factor(schur.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(b: np.ndarray) -> np.ndarray:
        rest = b[k:] - below @ head.solve(np.vstack([b[:k], np.zeros_like(b[k:])]))
        if b.shape[1] > 1:
            rest = scipy.linalg.cho_solve(tail, rest, check_finite=False)
        else:  # LAPACK's routine for several right sides takes three times as long for one.
            rest = dtrsv(tail[0], dtrsv(tail[0], rest[:, 0], lower=1), lower=1, trans=1)[:, None]
        return head.solve(np.vstack([b[:k], rest]))

    return solve
