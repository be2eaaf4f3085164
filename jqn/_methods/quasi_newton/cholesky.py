"""BFGS on the factors of `B = LDLᵀ`, in O(n²) operations an update.

The update `B⁺ = B + yyᵀ/sᵀy − BssᵀB/sᵀBs` is made as a rank-one update and then a downdate. See
Gill, Golub, Murray and Saunders, "Methods for modifying matrix factorizations", 1974.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._base.tree import pytree, static
from jqn._methods.initial_matrix import as_matrix
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.quasi_newton.broyden import model_ratios, scale_factor, shaped
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import ControlFlow


@pytree
class Factors:
    lower: Array  # with a unit diagonal
    pivots: Array
    is_unscaled: Array

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        scaled = _forward(self.lower, v) / self.pivots
        return solve_triangular(self.lower, scaled, trans=1, lower=True, unit_diagonal=True)


def _forward(lower: Array, v: Array) -> Array:
    return solve_triangular(lower, v, lower=True, unit_diagonal=True)


def _add_rank_one(lower: Array, pivots: Array, p: Array, sums: Array) -> tuple[Array, Array]:
    """The factors of `L (D + ppᵀ/t₀) Lᵀ`, given `sums`, `tⱼ = t₀ + Σ_{i≤j} pᵢ²/Dᵢ` from `t₀` on."""
    beta = divide(p / pivots, sums[1:])
    tails = lax.cumsum(lower[:, 1:] * p[None, 1:], axis=1, reverse=True)
    lower = lower + jnp.pad(tails, ((0, 0), (0, 1))) * beta[None, :]
    return lower, pivots * divide(sums[1:], sums[:-1], 1.0)


@pytree
class CholeskyBFGS(Approximation):
    cautious: Any
    scaling: str = static()

    def init(self, x: Array) -> Factors:
        is_unscaled = jnp.asarray(self.initial is None)
        if self.initial is None:
            return Factors(jnp.eye(x.size, dtype=x.dtype), jnp.ones_like(x), is_unscaled)
        factor = jnp.linalg.cholesky(jnp.linalg.inv(as_matrix(self.initial, x)))
        diagonal = jnp.diagonal(factor)
        return Factors(factor / diagonal[None, :], diagonal**2, is_unscaled)

    def update(self, model: Factors, pair: SecantPair, control: ControlFlow) -> Factors:
        used = pair.has_curvature(self.cautious)
        s, y = where(used, pair.s, 0), where(used, pair.y, 0)
        sy = where(used, pair.sy, 1)
        pivots = shaped(
            self.scaling, model.is_unscaled & used, pair, control, jnp.divide, model.pivots
        )
        model = Factors(model.lower, pivots, model.is_unscaled)
        p = _forward(model.lower, y)
        _, b, h = model_ratios(pair, used, dot(p, p / model.pivots))
        scale = where(used, scale_factor(self.scaling, model.is_unscaled, pair, b, h), 1)
        pivots = model.pivots / scale
        bs = dot(model.lower, pivots * dot(s, model.lower))

        zero = jnp.zeros_like(sy)[None]
        sums = sy + jnp.concatenate([zero, jnp.cumsum(p * (p / pivots))])
        lower, pivots = _add_rank_one(model.lower, pivots, p, sums)

        # For the downdate the last sum is known in closed form. Summing back from it keeps
        # every sum negative, and so every pivot positive, whatever the rounding.
        p = _forward(lower, bs)
        tails = jnp.concatenate([lax.cumsum(p * (p / pivots), reverse=True), zero])
        lower, pivots = _add_rank_one(lower, pivots, p, -sy * (sy / sums[-1]) - tails)

        # Each pivot is floored against its own entry of diag(B), so units do not matter.
        pivots = jnp.maximum(pivots, epsilon(s) * dot(lower * lower, pivots))
        return Factors(lower, pivots, model.is_unscaled & ~used)

    def restart(self, model: Factors, diagonal_root: Array, is_unscaled: Array) -> Factors:
        return Factors(
            jnp.eye(diagonal_root.size, dtype=diagonal_root.dtype),
            divide(1.0, diagonal_root**2, 1.0),
            is_unscaled,
        )
