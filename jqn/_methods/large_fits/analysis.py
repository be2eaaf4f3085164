"""From a pattern to the tables of indices by which its normal equations are solved."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jqn._methods.large_fits.reduced import DenseFactor, SparseFactor, SparseIteration
from jqn._methods.large_fits.schur import Couplings, Structure, Term
from jqn._methods.large_fits.tiles import SummedProducts, Tiling
from jqn._sparsity.blocks import blocks_of
from jqn._sparsity.colouring import Supervariables, colours_of
from jqn._sparsity.grouping import Pieces, equal_rows, incidence, padded, ranks
from jqn._sparsity.ordering import column_counts, minimum_degree_order
from jqn._sparsity.pattern import Pattern

# Up to this order a dense factor takes less time than a call of the host.
_ALWAYS_DENSE = 300
# LAPACK does so many multiplications in the time that SuperLU takes for one of Cholesky's.
_DENSE_SPEED = 10
# The handling of one stored entry takes SuperLU as long as so many of them. With a dense part, that
# is done twice, and the sparse part takes so many times as long.
_WORK_PER_ENTRY, _SPLIT_COST = 200, 6
# A sparse factor is chosen unless it has more work than so many products with its matrix.
_PRODUCTS_PER_FACTOR = 3_000
_COLUMNS_PER_COUPLING = 2  # The indices of a coupling cost as much as so many more columns.


class TooDense(Exception):
    """A table would have more entries than are allowed."""

    def __init__(self, entries: int) -> None:
        self.entries = entries


def _check(entries: int, most: float) -> None:
    if entries > most:
        raise TooDense(entries)


def analysed(pattern: Pattern, most_entries: float, most_colours: float) -> Structure:
    """No table has more than `most_entries`."""
    m, n = pattern.shape
    most_compressed = min(most_entries, m * most_colours, np.iinfo(np.int32).max // 2)
    _check(m * int(pattern.row_lengths.max()), most_compressed)
    labels, firsts = equal_rows(pattern.sets)
    kinds, sets = labels[pattern.kinds], pattern.sets[firsts]
    supervariables = Supervariables.of(sets)
    colours = colours_of(supervariables)
    _check(m * (int(colours.max()) + 1), most_compressed)
    row_counts = np.bincount(kinds, minlength=len(firsts)) @ sets
    try:
        blocks = blocks_of(supervariables, row_counts)
        found = _structure(Pattern(kinds, sets), colours, blocks, most_entries)
    except TooDense:
        found = _structure(Pattern(kinds, sets), colours, np.full(n, -1), most_entries)
    return jax.tree.map(lambda v: v.astype(np.int32) if v.dtype.kind == "i" else v, found)


class _Sums(NamedTuple):
    """A `Term`, before the reduced matrix has its order and its storage."""

    products: SummedProducts
    factors: np.ndarray
    rows: np.ndarray  # of each sum, as positions among the shared parameters
    columns: np.ndarray

    def positions(self) -> list[np.ndarray]:
        return list(np.broadcast_arrays(self.rows[:, :, None], self.columns[:, None, :]))


def _structure(pattern: Pattern, colours: np.ndarray, blocks: np.ndarray, most: float) -> Structure:
    (kinds, sets), (m, n), n_blocks = pattern, pattern.shape, int(blocks.max()) + 1
    (shared,) = np.nonzero(blocks < 0)
    by_block = incidence(blocks, n_blocks)
    shared_sets = sets[:, shared]
    shared_sets.sort_indices()
    positions = padded(shared_sets, len(shared))  # of each kind of row
    tables = [np.append(shared, n)[positions]] if len(shared) else []
    block_columns = kind_blocks = None
    if n_blocks:
        block_columns, kind_blocks = padded(by_block, n), padded(sets @ by_block.T, n_blocks)[:, 0]
        own = np.vstack([block_columns, np.full_like(block_columns[0], n)])[kind_blocks]
        # Another column of the same colour may have an entry in a row that this one lacks.
        is_entry = _has_entries(sets, own)
        tables.insert(0, np.where(is_entry, own, n))
    columns = np.hstack(tables)
    _check(m * columns.shape[1], most)
    tiling = Tiling.of(kinds, columns, colours)
    tile_kinds = kinds[tiling.rows[:, 0]]
    tile_blocks = None if kind_blocks is None else kind_blocks[tile_kinds]
    if not len(shared):
        return Structure(tiling, block_columns, tile_blocks, None, None, None, None)

    labels, firsts = equal_rows(shared_sets)
    shape = (*tiling.rows.shape, positions.shape[1])
    _check(len(firsts) * shape[2] ** 2, most)
    products = SummedProducts.of(np.arange(shape[0]), None, labels[tile_kinds], shape)
    sums = [_Sums(products, np.full(len(firsts), 0.5), positions[firsts], positions[firsts])]
    coupled = None
    if block_columns is not None and tile_blocks is not None:
        coupled = _coupled(
            tile_blocks, positions[tile_kinds], block_columns.shape, len(shared), most
        )
    if coupled is not None:
        sums.append(coupled.sums)
    reduced, order, terms = _reduced_system(sums, len(shared), most, may_be_dense=n_blocks > 0)
    couplings = None
    if coupled is not None:
        moved = np.append(np.argsort(order), len(order))[coupled.shared]
        couplings = Couplings(coupled.blocks, moved, coupled.places, terms[1])
    return Structure(
        tiling, block_columns, tile_blocks, shared[order], terms[0], couplings, reduced
    )


def _has_entries(sets: scipy.sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """Whether each row of `sets` has each of its `columns`, of which the padding has none."""
    count, n = sets.shape
    keys = np.repeat(np.arange(count), np.diff(sets.indptr)) * (n + 1) + sets.indices
    return np.isin(np.arange(count)[:, None] * (n + 1) + columns, keys)


class _Coupled(NamedTuple):
    blocks: np.ndarray
    shared: np.ndarray
    places: np.ndarray
    sums: _Sums


def _coupled(
    tile_blocks: np.ndarray, positions: np.ndarray, shape: tuple[int, ...], order: int, most: float
) -> _Coupled | None:
    """The shared parameters that meet the same blocks, as a camera's do, form a group."""
    n_blocks, block_size = shape
    blocks = np.broadcast_to(tile_blocks[:, None], positions.shape)
    is_coupled = (blocks < n_blocks) & (positions < order)
    if not is_coupled.any():
        return None
    blocks, shared = blocks[is_coupled].astype(np.int64), positions[is_coupled]
    met = scipy.sparse.csr_array((np.ones(len(shared), bool), (shared, blocks)), (order, n_blocks))
    groups = Pieces.of(equal_rows(met)[0], _COLUMNS_PER_COUPLING).members
    n_groups, width = groups.shape
    group, slot = np.divmod(np.argsort(groups.ravel(), kind="stable")[:order][shared], width)
    keys, numbers = np.unique(blocks * n_groups + group, return_inverse=True)
    coupling_blocks, coupling_groups = np.divmod(keys, n_groups)
    places = np.full(positions.shape, len(keys) * width)
    places[is_coupled] = numbers * width + slot

    # Each coupling is paired with itself, and with the later ones of its block.
    partners = np.searchsorted(coupling_blocks, coupling_blocks, "right") - np.arange(len(keys))
    _check(int(partners.sum()) * block_size * width, most)
    left = np.repeat(np.arange(len(keys)), partners)
    right = left + ranks(partners)
    pairs = coupling_groups[left] * n_groups + coupling_groups[right]
    pairs, numbers = np.unique(pairs, return_inverse=True)
    _check(len(pairs) * width**2, most)
    first, second = np.divmod(pairs, n_groups)
    products = SummedProducts.of(left, right, numbers, (len(keys), block_size, width))
    sums = _Sums(products, np.where(first == second, 0.5, 1), groups[first], groups[second])
    return _Coupled(coupling_blocks, groups[coupling_groups], places, sums)


def _reduced_system(
    sums: list[_Sums], n: int, most: float, may_be_dense: bool
) -> tuple[Any, np.ndarray, list[Term]]:
    """The cheapest solver, the order in which it takes the shared parameters, and its terms."""
    kind: Any = DenseFactor
    order, graph = np.arange(n), None
    if n > _ALWAYS_DENSE:
        most_dense = int(min(most**0.5 / 2, n if may_be_dense else n / 2))
        kind, order, graph = _cheapest(_graph(sums, n), most_dense)
    solver: Any = DenseFactor(n)
    if graph is not None:
        rows = np.repeat(np.arange(n), np.diff(graph.indptr))
        solver = kind(rows, graph.indices, np.argsort(graph.indices, kind="stable"), n)
        keys = rows * n + graph.indices
    position = np.append(np.argsort(order), n)

    def term(each: _Sums) -> Term:
        i, j = (position[v] for v in each.positions())
        places = i * n + j if graph is None else np.searchsorted(keys, i * n + j)
        places = np.where((i < n) & (j < n), places, solver.n_entries)
        return Term(each.products, each.factors.astype(np.float32), places)

    return solver, order, list(map(term, sums))


def _graph(sums: list[_Sums], n: int) -> scipy.sparse.csr_array:
    graph = scipy.sparse.eye_array(n, dtype=bool, format="csr")
    for each in sums:
        i, j = (v.ravel() for v in each.positions())
        graph += scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (n + 1, n + 1))[:n, :n]
    return graph + graph.T


def _cheapest(graph: scipy.sparse.csr_array, most_dense: int) -> tuple[Any, np.ndarray, Any]:
    """What makes the solver, its order, and the graph in that order unless the solver is dense."""
    n, iteration_work = graph.shape[0], _PRODUCTS_PER_FACTOR * graph.nnz
    dense_work = _dense_work(n) if n <= most_dense else math.inf
    least_work = min(dense_work, iteration_work)
    if graph.nnz * _WORK_PER_ENTRY < dense_work:
        order = minimum_degree_order(graph)
        ordered = graph[order][:, order].sorted_indices()
        heads = np.append(0, np.cumsum(column_counts(ordered, least_work) ** 2))
        tails = n - np.arange(len(heads), dtype=float)
        works = heads * np.where(tails > 0, _SPLIT_COST, 1) + _dense_work(tails)
        works += np.where(tails > 0, 2, 1) * _WORK_PER_ENTRY * graph.nnz
        works[tails > min(most_dense, n - 1)] = math.inf
        if works.min() < least_work:
            dense_order = int(tails[np.argmin(works)])
            return functools.partial(SparseFactor, dense_order=dense_order), order, ordered
    if dense_work <= iteration_work:
        return DenseFactor, np.arange(n), None
    return SparseIteration, np.arange(n), graph.sorted_indices()


def _dense_work(order: Any) -> Any:
    return order**3 / 3 / _DENSE_SPEED
