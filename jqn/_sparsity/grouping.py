"""Equal rows of a pattern, and ragged groups as rectangular tables of indices."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

_LONGEST_PIECE = 1024  # Longer pieces save next to nothing.


def equal_rows(sets: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row, which equal rows share, and the first row with each label.

    Rows are compared by the sums of 64 random bits for each of their columns.
    """
    codes = np.random.default_rng(0).integers(2**64, size=sets.shape[1], dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(codes[sets.indices])])
    _, firsts, labels = np.unique(np.diff(sums[sets.indptr]), True, True)
    order = np.argsort(firsts)
    return np.argsort(order)[labels], firsts[order]


def incidence(labels: np.ndarray, count: int) -> scipy.sparse.csr_array:
    """Row `k` lists the positions of the label `k`. Negative labels are left out."""
    (kept,) = np.nonzero(labels >= 0)
    entries = np.ones(len(kept), bool), (labels[kept], kept)
    return scipy.sparse.csr_array(entries, (count, len(labels)))


def ranks(lengths: np.ndarray) -> np.ndarray:
    """`arange(length)` for each of the `lengths`, end to end."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def padded(sets: scipy.sparse.csr_array, filler: int) -> np.ndarray:
    """The columns of each row, and then the `filler`. The table has at least one column."""
    lengths = np.diff(sets.indptr)
    table = np.full((len(lengths), lengths.max(initial=1)), filler, np.int32)
    table[np.arange(table.shape[1]) < lengths[:, None]] = sets.indices
    return table


class Pieces(NamedTuple):
    """Groups of unequal sizes, cut into pieces of one length."""

    members: np.ndarray  # for each piece, with the number of all members as the filler
    groups: np.ndarray  # of each piece, in ascending order

    @staticmethod
    def of(labels: np.ndarray, overhead: float, longest: int = _LONGEST_PIECE) -> "Pieces":
        """The length is the cheapest, if each piece costs as much as `overhead` more members."""
        sizes = np.bincount(labels)
        distinct, counts = np.unique(sizes, return_counts=True)
        lengths = np.arange(1, min(sizes.max(), longest) + 1)
        costs = (lengths + overhead) * (-(-distinct // lengths[:, None]) @ counts)
        length = lengths[np.argmin(costs)]
        pieces = -(-sizes // length)
        members = np.full(pieces.sum() * length, len(labels), np.int32)
        starts = np.repeat((np.cumsum(pieces) - pieces) * length, sizes)
        members[starts + ranks(sizes)] = np.argsort(labels, kind="stable")
        groups = np.repeat(np.arange(len(sizes), dtype=np.int32), pieces)
        return Pieces(members.reshape(-1, length), groups)
