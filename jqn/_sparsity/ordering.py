"""An order of elimination that keeps a Cholesky factor sparse, and the size of that factor."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

# A row with more than so many times the root of the order in entries is eliminated last. The
# minimum degree algorithm would take quadratic time over it.
_DENSE_ROW = 10


def minimum_degree_order(graph: scipy.sparse.csr_array) -> np.ndarray:
    """The nodes of a symmetric pattern, in SuperLU's order."""
    is_dense = np.diff(graph.indptr) > _DENSE_ROW * math.sqrt(graph.shape[0])
    (sparse,), (dense,) = np.nonzero(~is_dense), np.nonzero(is_dense)
    if not len(sparse):
        return dense
    # SciPy gives the order only with a factor. That of a dominant diagonal drops all the rest.
    matrix = graph[sparse][:, sparse].astype(float)
    matrix += scipy.sparse.eye_array(len(sparse)) * (100.0 * len(sparse))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    factor = scipy.sparse.linalg.spilu(with_short_indices(matrix.tocsc()), drop_tol=1, **options)
    return np.concatenate([sparse[np.argsort(factor.perm_c)], dense])


def with_short_indices(matrix: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    """SuperLU takes only indices of 32 bits."""
    indices = (v.astype(np.int32) for v in (matrix.indices, matrix.indptr))
    return scipy.sparse.csc_array((matrix.data, *indices), matrix.shape)


def column_counts(graph: scipy.sparse.csr_array, most_work: float) -> np.ndarray:
    """The lengths of the factor's first columns, until the sum of their squares exceeds the limit.

    A column has the entries of the matrix, and those of its children in the elimination tree.
    """
    upper = scipy.sparse.triu(graph, 1, "csr")
    indices, ends = upper.indices.tolist(), upper.indptr.tolist()
    inherited: dict[int, set[int]] = {}
    counts, work = [], 0
    for k in range(graph.shape[0]):
        column = inherited.pop(k, set())
        column.discard(k)
        column.update(indices[ends[k] : ends[k + 1]])
        if (work := work + (len(column) + 1) ** 2) > most_work:
            break
        counts.append(len(column) + 1)
        if column:
            parent = min(column)
            smaller, larger = sorted((column, inherited.get(parent, set())), key=len)
            larger |= smaller
            inherited[parent] = larger
    return np.array(counts, float)
