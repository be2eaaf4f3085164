"""BFGS on the factors of `B = LDLᵀ`, in O(n²) an update."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._base.tree import pytree, static
from jqn._methods.quasi_newton.broyden import model_ratios, scale_factor, shaped
from jqn._methods.quasi_newton.model import Model, SecantPair
from jqn._xla.control import ControlFlow


@pytree
class Factors:
    lower: Array  # with a unit diagonal
    pivots: Array
    blank: Array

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
class CholeskyBFGS(Model):
    cautious: Any
    scaling: str = static()

    def init(self, x: Array) -> Factors:
        blank = jnp.asarray(self.first is None)
        if self.first is None:
            return Factors(jnp.eye(x.size, dtype=x.dtype), jnp.ones_like(x), blank)
        factor = jnp.linalg.cholesky(jnp.linalg.inv(self.first_matrix(x)))
        diagonal = jnp.diagonal(factor)
        return Factors(factor / diagonal[None, :], diagonal**2, blank)

    def update(self, state: Factors, pair: SecantPair, control: ControlFlow) -> Factors:
        used = pair.has_curvature(self.cautious)
        s, y = where(used, pair.s, 0), where(used, pair.y, 0)
        sy = where(used, pair.sy, 1)
        pivots = shaped(self.scaling, state.blank & used, pair, control, jnp.divide, state.pivots)
        state = Factors(state.lower, pivots, state.blank)
        p = _forward(state.lower, y)
        _, b, h = model_ratios(pair, used, dot(p, p / state.pivots))
        scale = where(used, scale_factor(self.scaling, state.blank, pair, b, h), 1)
        pivots = state.pivots / scale
        bs = dot(state.lower, pivots * dot(s, state.lower))

        zero = jnp.zeros_like(sy)[None]
        sums = sy + jnp.concatenate([zero, jnp.cumsum(p * (p / pivots))])
        lower, pivots = _add_rank_one(state.lower, pivots, p, sums)

        # For the downdate the last sum is known in closed form. Summing back from it keeps
        # every sum negative, and so every pivot positive, whatever the rounding.
        p = _forward(lower, bs)
        tails = jnp.concatenate([lax.cumsum(p * (p / pivots), reverse=True), zero])
        lower, pivots = _add_rank_one(lower, pivots, p, -sy * (sy / sums[-1]) - tails)

        # Each pivot is floored against its own entry of diag(B), so units do not matter.
        pivots = jnp.maximum(pivots, epsilon(s) * dot(lower * lower, pivots))
        return Factors(lower, pivots, state.blank & ~used)

    def restart(self, state: Factors, roots: Array, blank: Array) -> Factors:
        return Factors(jnp.eye(roots.size, dtype=roots.dtype), divide(1.0, roots**2, 1.0), blank)
