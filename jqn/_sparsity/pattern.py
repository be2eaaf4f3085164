"""Which entries of a Jacobian may differ from zero."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Pattern(NamedTuple):
    """Row `i` has its entries in the columns of row `kinds[i]` of `sets`.

    Rows with the same columns may share a set, so a dense block takes little memory.
    """

    kinds: np.ndarray
    sets: scipy.sparse.csr_array  # of booleans, with sorted indices and no duplicates

    @staticmethod
    def of(matrix: Any) -> "Pattern":
        """That of the entries of a dense or sparse matrix that are not zero."""
        sets = scipy.sparse.csr_array(scipy.sparse.csr_array(matrix) != 0)
        sets.sum_duplicates()
        return Pattern(np.arange(sets.shape[0]), sets)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.kinds), self.sets.shape[1]

    @property
    def row_lengths(self) -> np.ndarray:
        return np.diff(self.sets.indptr)[self.kinds]

    def matrix(self) -> scipy.sparse.csr_array:
        return self.sets[self.kinds]
