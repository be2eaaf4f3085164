"""BFGS on a square root of the inverse Hessian, for single precision."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, outer, root, where
from jqn._base.tree import pytree, select, static
from jqn._methods.quasi_newton.broyden import model_ratios, scale_factor, shaped
from jqn._methods.quasi_newton.deferred import FactoredInverse
from jqn._methods.quasi_newton.model import Model, SecantPair
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import norm

# SR1 stretches `H` in one direction. Beyond these factors its denominator is too small to trust.
_SAFE_STRETCH = 0.05, 100.0


def _shape(held: tuple[Array, Array], factors: Array) -> tuple[Array, Array]:
    """The new root, and the gradient that would have led to the same step under it."""
    return root(factors)[:, None] * held[0], held[1] / factors


@pytree
class FactoredBFGS(Model):
    cautious: Any
    scaling: str = static()

    def init(self, x: Array) -> FactoredInverse:
        first = self.first_matrix(x)
        is_full = self.first is not None and self.first.ndim == 2
        factor = jnp.linalg.cholesky(first) if is_full else root(first)
        return FactoredInverse(factor, jnp.asarray(self.first is None))

    def update(
        self, state: FactoredInverse, pair: SecantPair, control: ControlFlow
    ) -> FactoredInverse:
        """`H⁺ = VVᵀ + ρssᵀ` with `V = (I − ρsyᵀ)Z`. As `Vu = 0` for `u = Zᵀg`, `s` fits there.

        Rounding the step leaves `Vu` short of zero. Removing it keeps the secant equation exact.
        """
        used = pair.has_curvature(self.cautious)
        s, y, grad = (where(used, v, 0) for v in (pair.s, pair.y, pair.old_grad))
        matrix, grad = shaped(
            self.scaling, state.blank & used, pair, control, _shape, (state.matrix, grad)
        )
        state = FactoredInverse(matrix, state.blank)
        zy, u = dot(y, state.matrix), dot(grad, state.matrix)
        rho, b, h = model_ratios(pair, used, dot(zy, zy))
        scale = root(where(used, scale_factor(self.scaling, state.blank, pair, b, h), 1))
        u *= divide(-1.0, norm(u))
        right = root(rho) * u - scale * rho * (zy - dot(zy, u) * u)
        kept = state.matrix - outer(dot(state.matrix, u), u)
        return FactoredInverse(scale * kept + outer(s, right), state.blank & ~used)

    def restart(self, state: FactoredInverse, roots: Array, blank: Array) -> FactoredInverse:
        return FactoredInverse(diagonal_matrix(roots), blank)


@pytree
class FactoredHybrid(FactoredBFGS):
    """SR1 where that leaves `H` safely definite, and else BFGS.

    SR1 needs no exact searches to learn a quadratic in `n` steps, and SQP makes none.
    """

    def update(
        self, state: FactoredInverse, pair: SecantPair, control: ControlFlow
    ) -> FactoredInverse:
        used = pair.has_curvature(self.cautious) & ~state.blank
        zy, u = (dot(where(used, v, 0), state.matrix) for v in (pair.y, pair.old_grad))
        w = -pair.step * u - zy  # s − Hy = Zw
        stretch = 1 + divide(dot(w, w), dot(w, zy), -1.0)
        is_safe = (stretch > _SAFE_STRETCH[0]) & (stretch < _SAFE_STRETCH[1])
        w *= divide(1.0, norm(w))
        change = outer((root(where(is_safe, stretch, 1)) - 1) * dot(state.matrix, w), w)
        rank_one = FactoredInverse(state.matrix + change, state.blank)
        return select(is_safe, rank_one, super().update(state, pair, control))
