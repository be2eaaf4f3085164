"""The `sparsity` option: whether a fit is solved as a large one, and by which structure."""

import hashlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jqn._base.checks import TooLarge
from jqn._base.layout import Layout
from jqn._base.tree import is_traced
from jqn._methods.large_fits.analysis import TooDense, analysed
from jqn._methods.large_fits.objective import LargeSquares
from jqn._methods.large_fits.schur import Structure
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT, Squares
from jqn._objective.function import Function
from jqn._sparsity.detection import find_pattern, index_inputs
from jqn._sparsity.pattern import Pattern
from jqn._xla.cache import Cache
from jqn._xla.compiling import jit_is_disabled
from jqn._xla.fingerprint import Same
from jqn._xla.traced import work

# A fit stays dense if it has no more parameters than this, or if the factorisation of its Jacobian
# takes no more multiplications than that, which is about a hundredth of a second.
FEW_PARAMETERS, _LIGHT_FACTORISATION = 100, 2e8
# With no pattern it stays dense, within its limit, unless a factorisation takes more than this, and
# a product with the Jacobian costs less than that share of one with a dense matrix.
_HEAVY_FACTORISATION, _CHEAP_PRODUCT = 1e10, 0.05
# A pattern that is found is used if it needs less than this share of the passes of a dense one.
_MOST_COLOURS = 0.25
# Up to so many rows are left to an iteration if each has more entries than this, and so many times
# those of any other. One constraint on all parameters would otherwise give each its own colour.
_MOST_LONG_ROWS, _LONG_ROW, _LONG_ROW_CONTRAST = 32, 64, 4
# The search for a pattern gives up at so many entries, which take some seconds and 1 GB.
_MOST_SET_ENTRIES = 100_000_000

_analyses = Cache(capacity=8)
_index_inputs = Cache(capacity=32)


def is_small(m: int, n: int) -> bool:
    return n <= FEW_PARAMETERS or m * n * n <= _LIGHT_FACTORISATION


def checked_sparsity(sparsity: Any) -> str | Pattern:
    if isinstance(sparsity, str) and sparsity in ("auto", "dense", "matrix-free"):
        return sparsity
    is_array = isinstance(sparsity, np.ndarray | Array) and not is_traced(sparsity)
    if (scipy.sparse.issparse(sparsity) or is_array) and sparsity.ndim == 2:
        return Pattern.of(np.asarray(sparsity) if is_array else sparsity)
    raise (ValueError if isinstance(sparsity, str) else TypeError)(
        '`sparsity` must be "auto", "dense", "matrix-free", or a SciPy sparse or NumPy matrix '
        f"with a row for each residual and a column for each parameter; got {sparsity!r}."
    )


class Sparsity(NamedTuple):
    """The option, and the limit on the entries of a dense Jacobian."""

    option: str | Pattern
    limit: int | None

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.option, str) and self.option == "auto"

    @property
    def demands_large(self) -> bool:
        return isinstance(self.option, Pattern) or self.option == "matrix-free"

    @property
    def _most_entries(self) -> float:
        """A lower limit on dense matrices does not bind the tables that replace them."""
        return math.inf if self.limit is None else 2 * max(self.limit, JACOBIAN_LIMIT)

    def allows_dense(self, m: int, n: int) -> bool:
        return self.limit is None or max(m, n) * n <= self.limit

    def objective(
        self, f: Function, squares: Squares, layout: Layout, must_be_large: bool = False
    ) -> LargeSquares | None:
        """`None` if the fit is to be dense."""
        m, n, dense_work = f.size, layout.size, f.size * layout.size**2
        must_be_large |= self.demands_large
        if not must_be_large:
            stays = is_small(m, n) and (n <= FEW_PARAMETERS or self.allows_dense(m, n))
            if stays or not self.is_automatic or f.supplies_derivative or jit_is_disabled():
                return None
        structure, omits_rows = self._structure(f, layout)
        if structure is None:
            is_cheap = work(f.traced.jaxpr) < _CHEAP_PRODUCT * m * n and not f.forward_only
            pays = is_cheap and dense_work > _HEAVY_FACTORISATION
            if self.allows_dense(m, n) and not (pays or must_be_large):
                return None
            if f.forward_only:
                raise TooLarge(
                    f"{m:,} residuals and {n:,} parameters with no sparse pattern need products "
                    "with the transposed Jacobian, but `residuals` has only forward mode.",
                    "Pass the pattern as `sparsity`, or write its loops with `lax.scan`.",
                )
        return LargeSquares.of(f, squares, structure, omits_rows)

    def _structure(self, f: Function, layout: Layout) -> tuple[Structure | None, bool]:
        m, n, most = f.size, layout.size, self._most_entries
        if isinstance(given := self.option, Pattern):
            if given.shape != (m, n):
                raise ValueError(
                    f"`sparsity` has the shape {given.shape}, but there are {m:,} residuals and "
                    f"{n:,} parameters."
                )
            key = layout, _digest([given.sets.indices, given.sets.indptr]), f.forward_only, most
            try:
                return _analyses.get(key, lambda: _analysis(_in_order(given, layout), f, most))
            except TooDense as error:
                raise TooLarge(
                    f"The pattern of {m:,} residuals and {n:,} parameters, with up to "
                    f"{given.row_lengths.max():,} entries in a row, needs a table of "
                    f"{error.entries:,} entries, and the limit is {int(most):,}.",
                    'Pass `sparsity="matrix-free"`.',
                ) from None
        return _detected(f, most) if self.is_automatic else (None, False)


def _in_order(pattern: Pattern, layout: Layout) -> Pattern:
    """With its columns in the order of the solver's vector."""
    order = layout.columns(np.arange(layout.size)[None])[0]  # type: ignore[arg-type]
    return Pattern(pattern.kinds, pattern.sets[:, order].sorted_indices())


def _digest(arrays: list[Any]) -> bytes:
    digest = hashlib.blake2b()
    for array in arrays:
        is_known = not is_traced(array) and not jnp.issubdtype(
            jnp.result_type(array), jax.dtypes.extended
        )
        digest.update(b"known" + np.asarray(array).tobytes() if is_known else b"unknown")
    return digest.digest()


def _signature(f: Function) -> tuple[list[Any], int, int]:
    """The inputs of its jaxpr, the position of the parameters, and the leaves of the residuals."""
    n_outputs = len(jax.tree.leaves(f.traced.output_shapes()[0]))
    return [*f.traced.closure, None, *f.args], len(f.traced.closure), n_outputs


def pattern_of(f: Function, most_entries: float) -> Pattern | None:
    inputs, position, n_outputs = _signature(f)
    return find_pattern(
        f.traced.jaxpr, inputs, position, n_outputs, int(min(most_entries, _MOST_SET_ENTRIES))
    )


def _detected(f: Function, most: float) -> tuple[Structure | None, bool]:
    """The analysis is kept for the same program with the same indices."""
    f = f.shared(keeps_rules=f.has_rules)
    jaxpr, (inputs, position, n_outputs) = f.traced.jaxpr, _signature(f)
    program = Same(jaxpr), position, n_outputs
    consulted = _index_inputs.get(program, lambda: index_inputs(jaxpr, position, n_outputs))

    def analysis() -> tuple[Structure | None, bool]:
        if (pattern := pattern_of(f, most)) is None:
            return None, False
        try:
            return _analysis(pattern, f, most, _MOST_COLOURS * pattern.shape[1])
        except TooDense:
            return None, False

    key = program, _digest([inputs[i] for i in consulted]), f.forward_only, most
    return _analyses.get(key, analysis)


def _analysis(
    pattern: Pattern, f: Function, most: float, most_colours: float = math.inf
) -> tuple[Structure, bool]:
    """Also whether long rows are left out."""
    lengths = pattern.row_lengths
    usual = np.sort(lengths)[max(len(lengths) - 1 - _MOST_LONG_ROWS, 0)]
    is_long = (lengths > max(_LONG_ROW, _LONG_ROW_CONTRAST * usual)) & (not f.forward_only)
    if is_long.any():
        kinds = np.where(is_long, pattern.sets.shape[0], pattern.kinds)
        empty = scipy.sparse.csr_array((1, pattern.shape[1]), dtype=bool)
        used, kinds = np.unique(kinds, return_inverse=True)
        pattern = Pattern(kinds, scipy.sparse.vstack([pattern.sets, empty], "csr")[used])
    structure = analysed(pattern, most, most_colours)

    with jax.ensure_compile_time_eval():
        return jax.device_put(structure), bool(is_long.any())
