"""The normal equations of a sparse Jacobian, solved by a Schur complement.

With the independent blocks first, `JᵀJ + shift·I` is `[[U, W], [Wᵀ, V]]`, and `U = LLᵀ` is block
diagonal. With `Y = L⁻¹W`, the shared parameters solve the reduced system, whose matrix is
`V − YᵀY`. `W` and `Y` consist of *couplings*, each of a block with a group of shared parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.tree import pytree
from jqn._methods.large_fits.reduced import DenseFactor, Solve, SparseFactor, SparseIteration
from jqn._methods.large_fits.tiles import SummedProducts, Tiling, add_up, take, transposed_products
from jqn._xla.small_matrices import cholesky, solve_lower


@pytree
class Term:
    """A part of the reduced matrix, as one half of it whose transpose is the other."""

    products: SummedProducts
    factors: Any  # of each sum: 1, or 1/2 if it is its own transpose
    places: Any  # of each entry of each sum, among those that the reduced matrix stores

    def __call__(self, lefts: Array, rights: Array, n_entries: int) -> Array:
        sums = self.products(lefts, rights) * self.factors.astype(lefts.dtype)[:, None, None]
        return add_up(sums, self.places, n_entries)


@pytree
class Couplings:
    blocks: Any  # of each coupling
    shared: Any  # the columns of each, as positions among the shared parameters
    places: Any  # of each shared column of each tile, among the columns of all couplings
    term: Term  # `YᵀY`


@pytree
class Structure:
    """All that follows from the pattern. A tile's columns are its block's, then shared ones."""

    tiling: Tiling
    block_columns: Any  # the parameters of each block; `None` if there are no blocks
    tile_blocks: Any
    shared_columns: Any  # the shared parameters; `None` if there are none
    shared_term: Term | None  # `V`
    couplings: Couplings | None
    reduced: DenseFactor | SparseFactor | SparseIteration | None

    def sums_by_block(self, terms: Array) -> Array:
        """Of the `terms`, of which there is one for each row of each tile."""
        return add_up(terms.sum(axis=1), self.tile_blocks, len(self.block_columns))

    def block_costs(self, residuals: Array) -> Array:
        return self.sums_by_block(take(residuals, self.tiling.rows) ** 2) / 2


class Eliminated(NamedTuple):
    """The normal equations after the elimination of the blocks."""

    structure: Structure
    inverse_factors: Any  # `L⁻¹`, for each block
    couplings: Any  # those of `Y`
    reduced_half: Any
    shift: Array

    @staticmethod
    def of(structure: Structure, tiles: Array, weighted: Array, shift: Array) -> "Eliminated":
        """That of `tilesᵀ·weighted + shift·I`. The second may have a weight on each row."""
        blocks, couplings, reduced = structure.block_columns, structure.couplings, structure.reduced
        size = 0 if blocks is None else blocks.shape[1]
        inverses = y = half = None
        if blocks is not None:
            products = transposed_products(tiles, weighted[:, :, :size])
            diagonal_blocks = add_up(products[:, :size], structure.tile_blocks, len(blocks))
            inverses = jax.vmap(_inverse_factor, (0, None))(diagonal_blocks, shift)
        if reduced is not None and structure.shared_term is not None:
            shared = tiles[:, :, size:], weighted[:, :, size:]
            half = structure.shared_term(*shared, reduced.n_entries)
            if couplings is not None:
                w = add_up(products[:, size:], couplings.places, couplings.shared.size)
                w = w.reshape(*couplings.shared.shape, size)
                y = jnp.sum(take(inverses, couplings.blocks)[:, :, None, :] * w[:, None], axis=3)  # type: ignore[arg-type]
                half -= couplings.term(y, y, reduced.n_entries)
        return Eliminated(structure, inverses, y, half, shift)

    def solver(self, tolerance: Any) -> Solve:
        structure, couplings = self.structure, self.structure.couplings
        system = structure.reduced
        reduced = system.solver(self.reduced_half, self.shift, tolerance) if system else None

        def solve(b: Array) -> Array:
            own = shared = None
            if structure.block_columns is not None:
                own = take(b, structure.block_columns)
                own = jnp.sum(self.inverse_factors * own[:, None, :], axis=2)
            if reduced is not None:
                shared = take(b, structure.shared_columns)
                if couplings is not None:
                    terms = self.couplings * take(own, couplings.blocks)[:, :, None]  # type: ignore[arg-type]
                    shared -= add_up(terms.sum(axis=1), couplings.shared, len(shared))
                shared = reduced(shared)
            return self.back_substituted(own, shared)

        return solve

    def back_substituted(self, own: Any, shared: Any) -> Array:
        """The vector with these `shared` parameters, and `L⁻ᵀ(own − Y·shared)` in the blocks."""
        structure, couplings = self.structure, self.structure.couplings
        n, parts = len(structure.tiling.colours), []
        if shared is not None:
            parts.append(add_up(shared, structure.shared_columns, n))
        if couplings is not None:
            terms = self.couplings * take(shared, couplings.shared)[:, None, :]
            own -= add_up(terms.sum(axis=2), couplings.blocks, len(own))
        if own is not None:
            own = jnp.sum(self.inverse_factors * own[:, :, None], axis=1)
            parts.append(add_up(own, structure.block_columns, n))
        return sum(parts[1:], parts[0])


def _inverse_factor(block: Array, shift: Array) -> Array:
    identity = jnp.eye(len(block), dtype=block.dtype)
    lower = cholesky(block + shift * identity)
    return jax.vmap(lambda v: solve_lower(lower, v, False), out_axes=1)(identity)
