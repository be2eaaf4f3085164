"""Columns that share no row get one colour, and one product with the Jacobian gives them all.

See Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", 1974.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jqn._sparsity.grouping import equal_rows


class Supervariables(NamedTuple):
    """The groups of columns that have the same rows. A greedy choice treats each as one."""

    labels: np.ndarray  # of each column
    sizes: list[int]
    rows: list[list[int]]
    n_rows: int

    @staticmethod
    def of(sets: scipy.sparse.csr_array) -> "Supervariables":
        columns = sets.T.tocsr()
        labels, firsts = equal_rows(columns)
        # Columns with no rows have nothing in common.
        (empty,) = np.nonzero(np.diff(columns.indptr) == 0)
        labels[empty[1:]] = len(firsts) + np.arange(len(empty[1:]))
        distinct = columns[np.concatenate([firsts, empty[1:]])]
        rows, ends = distinct.indices.tolist(), distinct.indptr.tolist()
        lists = [rows[a:b] for a, b in zip(ends, ends[1:], strict=False)]
        return Supervariables(labels, np.bincount(labels).tolist(), lists, sets.shape[0])


def colours_of(columns: Supervariables) -> np.ndarray:
    """Each column takes the least colour that its rows lack, those with the most rows first."""
    used = [0] * columns.n_rows  # The bits of each number are the colours of a row.
    chosen: list[list[int]] = [[] for _ in columns.sizes]
    for k in sorted(range(len(chosen)), key=lambda k: -len(columns.rows[k])):
        taken = own = 0
        for row in columns.rows[k]:
            taken |= used[row]
        for _ in range(columns.sizes[k]):
            least = ~taken & (taken + 1)
            taken, own = taken | least, own | least
            chosen[k].append(least.bit_length() - 1)
        for row in columns.rows[k]:
            used[row] |= own
    colours = np.empty(len(columns.labels), np.int32)
    colours[np.argsort(columns.labels, kind="stable")] = [c for each in chosen for c in each]
    return colours
