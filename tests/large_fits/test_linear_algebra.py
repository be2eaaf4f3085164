"""The normal equations of every kind of structure, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jqn._methods.large_fits import analysis
from jqn._methods.large_fits.jacobians import SparseJacobian
from jqn._methods.large_fits.reduced import DenseFactor, SparseFactor, SparseIteration
from jqn._sparsity.ordering import column_counts
from jqn._sparsity.pattern import Pattern
from tests.helpers import assert_close


def from_rows(rng, rows, n):
    matrix = np.zeros((len(rows), n))
    for i, columns in enumerate(rows):
        matrix[i, columns] = rng.normal(size=len(columns))
    return matrix[rng.permutation(len(rows))][:, rng.permutation(n)]


def ragged_curves(rng, shared=2):
    """Blocks of unequal sizes with rows that lack some of their columns, a prior, an empty row and
    an empty column."""
    rows, n = [[], list(range(shared))], shared
    for size in rng.integers(1, 5, 30):
        columns = [*range(shared), *range(n, n := n + size)]
        rows += [[c for c in columns if rng.random() < 0.8] for _ in range(rng.integers(3, 40))]
    return from_rows(rng, rows, n + 1)


def scene(rng, cameras=6, points=70, span=6):
    """Each point is seen by some cameras in a row, which also share one parameter."""
    rows, first = [], 4 * cameras + 1
    for point in range(points):
        start = rng.integers(cameras - span + 1)
        for k in start + rng.choice(span, rng.integers(2, min(span, 4) + 1), replace=False):
            own = range(first + 2 * point, first + 2 * point + 2)
            rows += [[first - 1, 4 * k + axis, 4 * k + 2, 4 * k + 3, *own] for axis in (0, 1)]
    return from_rows(rng, rows, first + 2 * points)


def graph(rng, chords, n=900):
    edges = [(i, i + 1) for i in range(n - 1)] + [rng.choice(n, 2, False) for _ in range(chords)]
    return from_rows(rng, [list(edge) for edge in edges], n)


def table(rng):
    """Each row has an amplitude of its own, and one of many shared parameters."""
    return from_rows(rng, [[j, 12 + i] for i in range(90) for j in range(12)], 102)


KINDS = {
    "curves": (ragged_curves, True, DenseFactor),
    "independent": (lambda rng: ragged_curves(rng, shared=0), True, type(None)),
    "scene": (scene, True, DenseFactor),
    "long scene": (lambda rng: scene(rng, 220, 1500, 3), True, SparseFactor),
    "table": (table, True, DenseFactor),
    "chain": (lambda rng: graph(rng, 20), False, SparseFactor),
    "dense tail": (lambda rng: graph(rng, 3000, 1500), False, SparseFactor),
    "iteration": (lambda rng: graph(rng, 2000), False, SparseIteration),
}


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS)
def test_products_and_solves_are_those_of_the_dense_matrix(kind, monkeypatch):
    make, has_blocks, reduced = KINDS[kind]
    if kind == "iteration":
        monkeypatch.setattr(analysis, "_PRODUCTS_PER_FACTOR", 1)
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.csr_array(make(rng))
    (m, n), structure = matrix.shape, analysis.analysed(Pattern.of(matrix), 1e8, np.inf)
    assert (structure.block_columns is not None, type(structure.reduced)) == (has_blocks, reduced)
    assert (getattr(structure.reduced, "dense_order", 0) > 0) == (kind == "dense tail")
    entries, (v, b), units, weights = (
        matrix.tocoo(),
        rng.normal(size=(2, n)),
        rng.random(n),
        rng.random(m),
    )

    @jax.jit
    def found(structure):
        def product(v):
            return jax.ops.segment_sum(entries.data * v[entries.col], entries.row, m)

        jacobian = SparseJacobian(structure, structure.tiling.tiles(product, jnp.asarray(v)))
        solve = jacobian.solver(units, jnp.asarray(0.01), 1e-13, jnp.asarray(weights))
        return (
            jacobian.column_norms(),
            jacobian.normal_product(v),
            jax.vmap(solve)(np.stack([b, v])),
        )

    norms, product, solved = found(structure)
    assert_close(norms, np.sqrt((matrix**2).sum(axis=0)), 1e-12)
    assert_close(product, matrix.T @ (matrix @ v), 1e-10)
    for right, z in zip((b, v), np.asarray(solved), strict=True):
        assert_close(
            units * (matrix.T @ (weights * (matrix @ (units * z)))) + 0.01 * z, right, 1e-9
        )


def test_column_counts_are_those_of_the_factor():
    matrix = graph(np.random.default_rng(1), 40, 60)
    normal = matrix.T @ matrix + np.eye(60)
    counts = (np.linalg.cholesky(normal) != 0).sum(axis=0)
    assert_close(column_counts(scipy.sparse.csr_array(normal), np.inf), counts, 0)
    assert len(column_counts(scipy.sparse.csr_array(normal), (counts[:30] ** 2).sum())) == 30
