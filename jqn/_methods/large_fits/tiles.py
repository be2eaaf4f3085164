"""A sparse Jacobian as a stack of small dense tiles, each of some rows with the same columns.

Every table of indices is padded with the length of what it indexes. So a padded entry reads as zero
in `take`, and is dropped in `add_up`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jqn._base.numerics import divide, root, where
from jqn._base.tree import pytree, static
from jqn._sparsity.grouping import Pieces

_ROWS_PER_TILE = 2  # The indices and the products of a tile cost as much as so many more rows.
_SHORT_ROW = 8  # XLA adds shorter rows faster entry by entry.
_MOST_ROWS = 32  # XLA stores the terms of a longer sum before it adds them.
# Products with up to so many entries are faster as plain sums than by a library.
_MOST_SUMMED_DIRECTLY = 40


def take(values: Array, indices: Any) -> Array:
    return (
        jnp.asarray(values).at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    )


def add_up(values: Array, indices: Any, length: int) -> Array:
    """The sum of the `values` with each index."""
    if values.ndim == indices.ndim + 1 and (width := values.shape[-1]) < _SHORT_ROW:
        entries = width * indices[..., None] + jnp.arange(width, dtype=jnp.int32).reshape(
            (1,) * indices.ndim + (-1,)
        )
        return add_up(values, entries, length * width).reshape(length, width)
    sums = jnp.zeros((length, *values.shape[indices.ndim :]), values.dtype)
    return sums.at[indices].add(values, mode="drop", wrap_negative_indices=False)


def transposed_products(left: Array, right: Array) -> Array:
    """`left[i]ᵀ·right[i]` for each `i`."""
    if left.shape[1] <= _MOST_ROWS and left.shape[2] * right.shape[2] <= _MOST_SUMMED_DIRECTLY:
        return jnp.sum(left[:, :, :, None] * right[:, :, None, :], axis=1)
    return jnp.einsum("ikp,ikq->ipq", left, right, precision=lax.Precision.HIGHEST)


@pytree
class Tiling:
    colours: Any  # of each parameter
    rows: Any  # of each tile
    columns: Any  # of each tile
    n_colours: int = static()

    @staticmethod
    def of(kinds: np.ndarray, columns: np.ndarray, colours: np.ndarray) -> "Tiling":
        """Row `i` of the Jacobian has its entries in `columns[kinds[i]]`."""
        rows, tile_kinds = Pieces.of(kinds, _ROWS_PER_TILE, _MOST_ROWS)
        return Tiling(colours, rows, columns[tile_kinds], int(colours.max()) + 1)

    def tiles(self, product: Callable[[Array], Array], like: Array) -> Array:
        """From one `product` with the Jacobian for each colour. Entries that are not finite, as
        beside an infinite derivative on a bound, become zero."""
        colours = jnp.arange(self.n_colours, dtype=jnp.int32)
        images = lax.map(
            lambda k: product(jnp.zeros_like(like) + (self.colours == k).astype(like.dtype)),
            colours,
        )
        m, is_column = images.shape[1], self.columns < like.size
        places = (m * take(self.colours, self.columns))[:, None, :] + self.rows[:, :, None]
        found = images.ravel().at[places].get(mode="clip", wrap_negative_indices=False)
        is_entry = is_column[:, None, :] & (self.rows < m)[:, :, None]
        return where(is_entry & jnp.isfinite(found), found, 0)

    def scaled(self, tiles: Array, units: Array) -> Array:
        return tiles * take(units, self.columns)[:, None, :]

    def column_norms(self, tiles: Array) -> Array:
        n = len(self.colours)
        if tiles.dtype == np.float64:
            return root(add_up(jnp.sum(tiles**2, axis=1), self.columns, n))
        # In single precision, a column in odd units may have squares that are out of range.
        sizes = add_up(jnp.abs(tiles).sum(axis=1), self.columns, n)
        squares = jnp.sum(self.scaled(tiles, divide(1.0, sizes)) ** 2, axis=1)
        return sizes * root(add_up(squares, self.columns, n))

    def transposed_product(self, tiles: Array, u: Array) -> Array:
        """`u` has an entry for each row of each tile."""
        sums = jnp.sum(tiles * u[:, :, None], axis=1)
        return add_up(sums, self.columns, len(self.colours))

    def row_sums(self, tiles: Array, m: int) -> Array:
        is_column = (self.columns < len(self.colours))[:, None, :]
        return add_up(where(is_column, tiles, 0).sum(axis=2), self.rows, m)

    def matrix(self, tiles: np.ndarray, m: int) -> scipy.sparse.csr_array:
        n = len(self.colours)
        rows, columns = np.broadcast_arrays(self.rows[:, :, None], self.columns[:, None, :])
        kept = (rows < m) & (columns < n)
        return scipy.sparse.csr_array((tiles[kept], (rows[kept], columns[kept])), (m, n))


@pytree
class SummedProducts:
    """Many sums of products `AᵢᵀAⱼ` of small matrices.

    The terms of a sum are stacked in pieces, so that each piece is one product of tall matrices.
    """

    left: Any  # the `i` of each term of each piece
    right: Any  # the `j`, or `None` if it is always `i`
    sums: Any  # of each piece
    n_sums: int = static()

    @staticmethod
    def of(
        left: np.ndarray, right: np.ndarray | None, sums: np.ndarray, shape: tuple[int, ...]
    ) -> "SummedProducts":
        """`shape` is that of the stack of all the matrices."""
        count, height, width = shape
        members, groups = Pieces.of(sums, overhead=1 + width / height)
        lefts, rights = (v if v is None else np.append(v, count)[members] for v in (left, right))
        return SummedProducts(lefts, rights, groups, int(sums.max()) + 1)

    def __call__(self, lefts: Array, rights: Array) -> Array:
        def stacked(matrices: Array, indices: Array) -> Array:
            return take(matrices, indices).reshape(len(indices), -1, matrices.shape[-1])

        right = self.left if self.right is None else self.right
        products = transposed_products(stacked(lefts, self.left), stacked(rights, right))
        return add_up(products, self.sums, self.n_sums)
