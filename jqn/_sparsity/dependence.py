"""The set of parameters on which each entry of an array depends, and unions of such sets."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

# Up to this length, it is quicker to form a union than to ask whether one set holds the other.
_LONGEST_COPIED = 64
# This many pairs of sets are sorted in about a second, so they are allowed under any limit.
_PAIRS_ALWAYS_ALLOWED = 2**23
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # Knuth's: 2**64 over the golden ratio


class TooManyEntries(Exception):
    """The sets of one array would exceed the limit."""


@dataclasses.dataclass(frozen=True, eq=False)
class Dependence:
    """Entry `i` of an array depends on the columns in row `kinds[i]` of `sets`.

    The real and the imaginary part of an entry share one set.
    """

    kinds: np.ndarray  # of the array's shape, and often a broadcast view
    sets: csr_array  # as in a `Pattern`
    most_entries: int

    @staticmethod
    def of_parameters(size: int, most_entries: int) -> "Dependence":
        _check(size, most_entries)
        identity = scipy.sparse.eye_array(size, dtype=bool, format="csr")
        return Dependence(np.arange(size, dtype=np.int32), identity, most_entries)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kinds.shape

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.sets.indptr)[self.kinds]

    def with_kinds(self, kinds: np.ndarray) -> "Dependence":
        return Dependence(np.asarray(kinds), self.sets, self.most_entries)

    def broadcast(self, shape: Sequence[int]) -> "Dependence":
        return self.with_kinds(np.broadcast_to(self.kinds, shape))

    def constant(self, shape: Sequence[int] = ()) -> "Dependence":
        """That of an array that depends on no parameter."""
        kinds = np.broadcast_to(np.int32(0), shape)
        return Dependence(kinds, _empty_set(self.sets.shape[1]), self.most_entries)

    def with_sets(self, kinds: np.ndarray, sets: csr_array) -> "Dependence":
        numbers, sets = _distinct(sets)
        _check(sets.nnz, self.most_entries)
        return Dependence(np.asarray(numbers[kinds]), sets, self.most_entries)

    def united_along(self, axes: Sequence[int]) -> "Dependence":
        """The union along `axes`, each of which is left with length one."""
        shape = [1 if axis in axes else length for axis, length in enumerate(self.shape)]
        if not self.sets.nnz:
            return self.constant(shape)
        part = self.with_kinds(_compact(self.kinds))
        kept = [1 if axis in axes else length for axis, length in enumerate(part.shape)]
        if math.prod(kept) < part.kinds.size:
            part = part.collected(np.arange(math.prod(kept)).reshape(kept), kept)
        return part.broadcast(shape)

    def united(self) -> "Dependence":
        """The union over all entries, as that of a scalar."""
        whole = self.united_along(range(self.kinds.ndim))
        return whole.with_kinds(whole.kinds.reshape(()))

    def collected(self, targets: np.ndarray, shape: Sequence[int]) -> "Dependence":
        """That of an array of `shape`, to whose flat position `targets[i]` entry `i` is added."""
        places = np.broadcast_to(targets, self.shape).ravel(), self.kinds.ravel()
        size = math.prod(shape), self.sets.shape[0]
        kinds, members = _distinct(csr_array((np.ones(self.kinds.size, bool), places), size))
        return self.with_sets(kinds.reshape(shape), _product(members, self.sets, self.most_entries))


def rearranged(move: Callable, *parts: Dependence) -> Dependence:
    """That of `move(*arrays)`, each entry of which is a copy of an entry of one of the arrays."""
    kinds, sets = _in_one_table(parts)
    moved = move(*kinds)
    return parts[0].with_kinds(moved) if sets is parts[0].sets else parts[0].with_sets(moved, sets)


def union(*parts: Dependence) -> Dependence:
    """The union entry by entry, with NumPy's broadcasting."""
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    varying = [part for part in parts if part.sets.nnz] or [parts[0]]
    return functools.reduce(_union_of_two, varying).broadcast(shape)


def used_sets(sets: csr_array, kinds: Sequence[np.ndarray]) -> tuple[np.ndarray, csr_array]:
    """The new number of each set, and a table of only those that occur in `kinds`."""
    is_used = np.zeros(sets.shape[0], bool)
    for part in kinds:
        is_used[part] = True
    return np.cumsum(is_used, dtype=np.int32) - 1, sets if is_used.all() else sets[is_used]


def _check(entries: int, most_entries: int) -> None:
    if entries > most_entries:
        raise TooManyEntries


@functools.lru_cache(maxsize=1)
def _empty_set(columns: int) -> csr_array:
    return csr_array((1, columns), dtype=bool)


def _compact(kinds: np.ndarray) -> np.ndarray:
    """`kinds`, with length one on each axis along which it does not change."""
    kinds = np.asarray(kinds[tuple(slice(None if step else 1) for step in kinds.strides)])
    for axis in np.flatnonzero(np.array(kinds.shape) > 1):
        first, *_ = np.split(kinds, [1], axis)
        if (kinds == first).all():
            kinds = first
    return kinds


def _in_one_table(parts: Sequence[Dependence]) -> tuple[list[np.ndarray], csr_array]:
    tables = {id(part.sets): part.sets for part in parts}
    if len(tables) == 1:
        return [part.kinds for part in parts], parts[0].sets
    compact = [_compact(part.kinds) for part in parts]
    users: dict[int, list[np.ndarray]] = {key: [] for key in tables}
    for part, kinds in zip(parts, compact, strict=True):
        users[id(part.sets)].append(kinds)
    numbers, offset = {}, 0
    for key, sets in tables.items():
        renumbered, tables[key] = used_sets(sets, users[key])
        numbers[key], offset = renumbered + offset, offset + tables[key].shape[0]
    pairs = zip(parts, compact, strict=True)
    moved = [np.broadcast_to(numbers[id(part.sets)][kinds], part.shape) for part, kinds in pairs]
    return moved, scipy.sparse.vstack(list(tables.values()), format="csr")


def _distinct(sets: csr_array) -> tuple[np.ndarray, csr_array]:
    """The new number of each set, and a table that holds equal sets once."""
    hashes = sets.indices.astype(np.uint64) + np.uint64(1)
    for _ in range(2):  # After a single round, the sums over different sets often agree.
        hashes *= _HASH_FACTOR
        hashes ^= hashes >> np.uint64(32)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes)])
    values, groups = np.unique(np.diff(sums[sets.indptr]), return_inverse=True)
    rows = np.arange(sets.shape[0], dtype=np.int32)
    if len(values) == len(rows):
        return rows, sets
    chosen = np.empty(len(values), np.int32)
    chosen[groups] = rows
    equals = chosen[groups]
    copies = sets[equals]
    if not (np.array_equal(copies.indptr, sets.indptr) and (copies.indices == sets.indices).all()):
        return rows, sets  # Two different sets have the same hash.
    numbers, kept = used_sets(sets, [chosen])
    return numbers[equals], kept


def _product(members: csr_array, sets: csr_array, most_entries: int) -> csr_array:
    """For each row of `members`, the union of the sets that it lists.

    The size of a union is known only once it is formed, so the rows are taken in bounded blocks.
    """
    bounds = np.minimum(members @ np.diff(sets.indptr).astype(np.int64), sets.shape[1])
    starts = np.flatnonzero(np.diff(np.cumsum(bounds) // most_entries, prepend=-1))
    blocks, entries = [], 0
    for start, stop in zip(starts, [*starts[1:], len(bounds)], strict=True):
        blocks.append(members[start:stop] @ sets)
        entries += blocks[-1].nnz
        _check(entries, most_entries)
    product = scipy.sparse.vstack(blocks, format="csr")
    product.sort_indices()
    return product


def _are_subsets(sets: csr_array, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Whether set `inner[i]` lies in set `outer[i]`, in a time that `inner` determines."""
    held, sought, width = sets.tocoo(), sets[inner].tocoo(), np.int64(sets.shape[1])
    keys, wanted = held.row * width + held.col, outer[sought.row] * width + sought.col
    is_missing = keys.take(np.searchsorted(keys, wanted), mode="clip") != wanted
    return np.bincount(sought.row[is_missing], minlength=len(inner)) == 0


def _distinct_pairs(first: np.ndarray, second: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The number of each pair, and the two members of each distinct pair."""
    keys = first.astype(np.int64) * count + second
    pairs, numbers = np.unique(keys.ravel(), return_inverse=True)
    return numbers.reshape(keys.shape), *np.divmod(pairs, count)


def _union_of_two(a: Dependence, b: Dependence) -> Dependence:
    a, b = a.with_kinds(_compact(a.kinds)), b.with_kinds(_compact(b.kinds))
    if a.sets is b.sets and np.array_equal(a.kinds, b.kinds):
        return a
    allowed = max(a.most_entries, a.kinds.size, b.kinds.size, _PAIRS_ALWAYS_ALLOWED)
    _check(math.prod(np.broadcast_shapes(a.shape, b.shape)), allowed)
    (first, second), sets = _in_one_table([a, b])
    kinds, first, second = _distinct_pairs(first, second, sets.shape[0])
    lengths = np.diff(sets.indptr)
    longer, shorter = np.where(lengths[first] < lengths[second], [second, first], [first, second])
    # In `x / norm(x)` each entry has its own pair, but all unions are one set. It is stored once.
    tested = np.flatnonzero(lengths[longer] > _LONGEST_COPIED)
    if tested.size:
        _check(lengths[shorter[tested]].sum(), a.most_entries)
        contained = tested[_are_subsets(sets, shorter[tested], longer[tested])]
        shorter[contained] = longer[contained]
        numbers, longer, shorter = _distinct_pairs(longer, shorter, sets.shape[0])
        kinds = numbers[kinds]
    _check(lengths[longer].sum(), a.most_entries)
    return a.with_sets(kinds, sets[longer] + sets[shorter])
