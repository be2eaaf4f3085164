"""The sandwich covariance `A⁻¹BA⁻¹` of an M-estimate.

`A` is the Gauss-Newton Hessian of the loss, and `B` the sum of the outer products of the data's
gradients. See White, "A heteroskedasticity-consistent covariance matrix estimator", 1980.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.numerics import dot, where
from jqn._base.tree import PyTree, pytree, static
from jqn._methods.least_squares.problem_type import LOSSES
from jqn._uncertainty.powers_of_two import normalised, times_power_of_two
from jqn._uncertainty.scaled import Scaled
from jqn._xla.orthogonal import solve_upper, triangular_factor
from jqn._xla.small_matrices import cholesky


@pytree
class Sandwich:
    f_scale: Any
    loss: str = static()
    # For each leaf of the residuals, its size and whether it is complex.
    leaves: tuple[tuple[int, bool], ...] = static()

    @staticmethod
    def of(residuals: PyTree, loss: str, f_scale: Any) -> "Sandwich":
        leaves = tuple((v.size, v.dtype.kind == "c") for v in jax.tree.leaves(residuals))
        return Sandwich(f_scale, loss, leaves)

    @property
    def has_complex(self) -> bool:
        return any(is_complex for _, is_complex in self.leaves)

    def _loss_derivatives(self, squares: Array) -> tuple[Array, Array]:
        def slope(z: Array) -> Array:
            return jax.jvp(LOSSES[self.loss], (z,), (jnp.ones_like(z),))[1]

        return jax.jvp(slope, (squares,), (jnp.ones_like(squares),))

    def slopes_and_curvatures(self, residuals: Array) -> tuple[Array, Array]:
        """The weights of real residuals in the gradient of the loss, and in its Hessian."""
        squares = (residuals / jnp.asarray(self.f_scale, residuals.dtype)) ** 2
        first, second = self._loss_derivatives(squares)
        return first, first + 2 * squares * second

    def _data_of_rows(self) -> np.ndarray | None:
        """The datum to which each real residual belongs, if some are the parts of complex ones."""
        if not self.has_complex:
            return None
        starts = np.cumsum([0, *(size for size, _ in self.leaves)])
        pairs = zip(starts, self.leaves, strict=False)
        return np.concatenate([np.tile(start + np.arange(n), 1 + two) for start, (n, two) in pairs])

    def mixing(self, found: Scaled, inverse_factor: Array) -> Array:
        """The matrix `M` for which `inverse_factor·M` is a square root of the covariance.

        `inverse_factor` makes the columns of the normalised Jacobian orthonormal, or zero. `M` is
        NaN unless the loss has a strict minimum.
        """
        (residuals, exponent), jacobian = normalised(found.value), normalised(found.derivative)[0]
        scale = times_power_of_two(jnp.asarray(self.f_scale, residuals.dtype), -exponent)
        dtype, is_used = jacobian.dtype, (inverse_factor != 0).any(axis=1)
        residuals, scale = residuals.astype(dtype), scale.astype(dtype)
        basis = dot(where(is_used[None, :], jacobian, 0), inverse_factor)

        data = self._data_of_rows()

        def by_datum(v: Array) -> Array:
            return v if data is None else jax.ops.segment_sum(v, data, int(data.max()) + 1)

        gradients = by_datum(residuals[:, None] * basis)
        if self.loss == "linear":
            return triangular_factor(gradients.T, finds_rank=False).T

        slopes, curvatures = self._loss_derivatives(by_datum((residuals / scale) ** 2))
        weights, relative = slopes if data is None else slopes[data], gradients / scale
        hessian = dot(basis.T * weights[None, :], basis)
        hessian += dot(relative.T * (2 * curvatures)[None, :], relative)
        is_unused = ~(inverse_factor != 0).any(axis=0)
        upper = cholesky(where(jnp.eye(len(hessian), dtype=bool) & is_unused[None], 1, hessian)).T
        spread = triangular_factor(gradients.T * slopes[None, :], finds_rank=False).T
        return solve_upper(upper, solve_upper(upper, spread, transposed=True))
