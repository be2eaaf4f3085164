"""The Jacobian of a large fit at one point. The method knows only the protocol `Jacobian`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, where
from jqn._base.tree import pytree
from jqn._methods.large_fits.reduced import Solve
from jqn._methods.large_fits.schur import Eliminated, Structure
from jqn._methods.large_fits.tiles import take
from jqn._xla.krylov import conjugate_gradients
from jqn._xla.reductions import inner

# The norms of the columns are estimated from so many products with random signs. An estimate is
# then seldom wrong by more than the second factor.
_PROBES, _PROBING_ERROR = 12, 2.0


class Jacobian(Protocol):
    @property
    def has_blocks(self) -> bool: ...

    @property
    def is_factored(self) -> bool:
        """Whether a second solve costs little."""

    def column_norms(self) -> Array: ...

    def curvature(self, s: Array) -> Array:
        """`‖J·s‖²`."""

    def normal_product(self, s: Array, weights: Any = None) -> Array:
        """`JᵀJ·s`. Here and below, the squares of the residuals may have `weights`."""

    def solver(self, units: Array, shift: Array, tolerance: Any, weights: Any = None) -> Solve:
        """The inverse of `AᵀA + shift·I`, where `A` is `J` with its columns times the `units`.

        An iteration ends once its relative residual is within the `tolerance`.
        """


@pytree
class SparseJacobian:
    structure: Structure
    tiles: Array

    @property
    def has_blocks(self) -> bool:
        return self.structure.block_columns is not None

    @property
    def is_factored(self) -> bool:
        return self.structure.reduced is None or self.structure.reduced.is_exact

    def transposed_product(self, u: Array) -> Array:
        tiling = self.structure.tiling
        return tiling.transposed_product(self.tiles, take(u, tiling.rows))

    def column_norms(self) -> Array:
        return self.structure.tiling.column_norms(self.tiles)

    def curvature(self, s: Array) -> Array:
        return jnp.sum(self.structure.tiling.scaled(self.tiles, s).sum(axis=2) ** 2)

    def normal_product(self, s: Array, weights: Any = None) -> Array:
        tiling = self.structure.tiling
        image = tiling.scaled(self.tiles, s).sum(axis=2)
        image = image if weights is None else image * take(weights, tiling.rows)
        return tiling.transposed_product(self.tiles, image)

    def eliminated(self, units: Array, shift: Array, weights: Array | None = None) -> Eliminated:
        tiling = self.structure.tiling
        weighted = tiles = tiling.scaled(self.tiles, units)
        if weights is not None:
            weighted = tiles * take(weights, tiling.rows)[:, :, None]
        return Eliminated.of(self.structure, tiles, weighted, shift)

    def solver(self, units: Array, shift: Array, tolerance: Any, weights: Any = None) -> Solve:
        return self.eliminated(units, shift, weights).solver(tolerance)


class JacobianOperator(NamedTuple):
    """One that is known by its products. A sparse part of its rows serves as a preconditioner."""

    product: Callable[[Array], Array]
    transposed_product: Callable[[Array], Array]
    residuals: Array
    sparse_part: SparseJacobian | None

    has_blocks = is_factored = False  # type: ignore[misc]

    def column_norms(self) -> Array:
        if self.sparse_part is not None:
            return self.sparse_part.column_norms()
        norms = self._probed_norms()
        # Columns of one size keep one scale, as the errors would slow the iteration.
        is_known = norms > 0
        logarithms = jnp.log(where(is_known, norms, 1))
        typical = jnp.exp(divide(logarithms.sum(), is_known.sum(dtype=norms.dtype)))
        return jnp.clip(typical, norms / _PROBING_ERROR, norms * _PROBING_ERROR)

    def _probed_norms(self) -> Array:
        def add(norms: Array, key: Array) -> tuple[Array, None]:
            signs = jax.random.rademacher(key, self.residuals.shape, self.residuals.dtype)
            image = self.transposed_product(jnp.zeros_like(self.residuals) + signs)
            return jnp.hypot(norms, where(jnp.isfinite(image), image, 0)), None

        zeros = jnp.zeros_like(self.transposed_product(self.residuals))
        keys = jax.random.split(jax.random.key(0), _PROBES)
        return lax.scan(add, zeros, keys)[0] / _PROBES**0.5

    def curvature(self, s: Array) -> Array:
        image = self._finite_product(s)
        return inner(image, image)

    def _finite_product(self, v: Array) -> Array:
        """A row may have an infinite derivative in a variable on its bound."""
        image = self.product(v)
        return where(jnp.isfinite(image), image, 0)

    def normal_product(self, s: Array, weights: Any = None) -> Array:
        image = self._finite_product(s)
        return self.transposed_product(image if weights is None else weights * image)

    def solver(self, units: Array, shift: Array, tolerance: Any, weights: Any = None) -> Solve:
        def product(z: Array) -> Array:
            return where(units > 0, units * self.normal_product(units * z, weights), 0) + shift * z

        part = self.sparse_part
        precondition: Solve = (
            (lambda v: v) if part is None else part.solver(units, shift, tolerance, weights)
        )
        return lambda b: conjugate_gradients(product, b, precondition, tolerance)[0]
