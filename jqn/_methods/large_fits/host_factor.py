"""A sparse symmetric system, solved on the host by SuperLU and LAPACK."""

import dataclasses
from collections.abc import Callable
from typing import Any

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

# A compiled program cannot hold a factor between two calls, so the last is kept with its matrix.
_last: list[tuple] = []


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
        solve = self._solver([v.ravel() for v in matrix], n)
        with np.errstate(all="ignore"):
            found = solve(b.reshape(-1, n).T.astype(float)).T.astype(b.dtype)
        return found.reshape(*batch, n)

    def _solver(self, matrix: list[np.ndarray], n: int) -> Callable:
        for solver, kept, solve in _last[:]:
            if solver == self and all(map(np.array_equal, kept, matrix)):
                return solve
        entries, rows, columns = matrix = list(map(np.array, matrix))
        starts = np.searchsorted(rows, np.arange(n + 1, dtype=rows.dtype)).astype(columns.dtype)
        _last.clear()
        try:
            solve = _factored(
                scipy.sparse.csc_array((entries.astype(float), columns, starts)),
                n - self.dense_order,
            )
        except (RuntimeError, np.linalg.LinAlgError):  # A pivot is not positive.
            return lambda b: b * np.nan
        _last[:] = [(self, matrix, solve)]
        return solve


def _factored(matrix: scipy.sparse.csc_array, k: int) -> Callable:
    """SuperLU eliminates the first `k` unknowns, and LAPACK, which is far faster, the dense rest.

    With the identity in place of the last rows, the factor `U` holds all that their Schur
    complement needs, and has no fill in them.
    """
    if k == matrix.shape[0]:
        return scipy.sparse.linalg.splu(matrix, **_SUPERLU).solve
    identity = scipy.sparse.eye_array(matrix.shape[0] - k, matrix.shape[0], k=k, format="csr")
    cut = scipy.sparse.vstack([matrix.T[:k], identity], "csr").tocsc()
    head, below = scipy.sparse.linalg.splu(with_short_indices(cut), **_SUPERLU), matrix[:, k:].T
    upper = head.U
    coupling = upper[:, k:][:k]
    divided = scipy.sparse.diags_array(-1 / upper.diagonal()[:k]) @ coupling
    schur = (coupling.T @ divided).toarray()
    corner = below[:, k:].tocoo()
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
