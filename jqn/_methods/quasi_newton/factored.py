"""BFGS on a square root `Z` of the inverse Hessian, for single precision and for SQP."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, outer, root, where
from jqn._base.tree import pytree, select, static
from jqn._methods.initial_matrix import as_matrix
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.quasi_newton.broyden import model_ratios, scale_factor, shaped
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import norm

# SR1 stretches `H` in one direction. Beyond these factors its denominator is too small to trust.
_SAFE_STRETCH = 0.05, 100.0


@pytree
class FactoredInverse:
    """`H = matrix·matrixᵀ`. In float32 it can hold a condition number of 1e13, and `H` only 1e7."""

    matrix: Array
    is_unscaled: Array

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return dot(self.matrix, dot(v, self.matrix))


def _shape(both: tuple[Array, Array], factors: Array) -> tuple[Array, Array]:
    """The new root, and the gradient that would have led to the same step under it."""
    return root(factors)[:, None] * both[0], both[1] / factors


@pytree
class FactoredBFGS(Approximation):
    cautious: Any
    scaling: str = static()

    def init(self, x: Array) -> FactoredInverse:
        matrix = as_matrix(self.initial, x)
        is_full = self.initial is not None and self.initial.ndim == 2
        factor = jnp.linalg.cholesky(matrix) if is_full else root(matrix)
        return FactoredInverse(factor, jnp.asarray(self.initial is None))

    def update(
        self, model: FactoredInverse, pair: SecantPair, control: ControlFlow
    ) -> FactoredInverse:
        """`H⁺ = VVᵀ + ρssᵀ` with `V = (I − ρsyᵀ)Z`.

        As `Vu = 0` for `u = Zᵀg`, the term in `s` can take the place of that direction in `V`.
        Rounding the step leaves `Vu` short of zero. Removing it keeps the secant equation exact.
        """
        used = pair.has_curvature(self.cautious)
        s, y, grad = (where(used, v, 0) for v in (pair.s, pair.y, pair.old_grad))
        matrix, grad = shaped(
            self.scaling, model.is_unscaled & used, pair, control, _shape, (model.matrix, grad)
        )
        model = FactoredInverse(matrix, model.is_unscaled)
        zy, u = dot(y, model.matrix), dot(grad, model.matrix)
        rho, b, h = model_ratios(pair, used, dot(zy, zy))
        scale = root(where(used, scale_factor(self.scaling, model.is_unscaled, pair, b, h), 1))
        u *= divide(-1.0, norm(u))
        right = root(rho) * u - scale * rho * (zy - dot(zy, u) * u)
        kept = model.matrix - outer(dot(model.matrix, u), u)
        return FactoredInverse(scale * kept + outer(s, right), model.is_unscaled & ~used)

    def restart(
        self, model: FactoredInverse, diagonal_root: Array, is_unscaled: Array
    ) -> FactoredInverse:
        return FactoredInverse(diagonal_matrix(diagonal_root), is_unscaled)


@pytree
class FactoredHybrid(FactoredBFGS):
    """SR1 where that leaves `H` safely definite, and BFGS otherwise.

    SR1 needs no exact searches to learn a quadratic in `n` steps, and SQP makes none.
    """

    def update(
        self, model: FactoredInverse, pair: SecantPair, control: ControlFlow
    ) -> FactoredInverse:
        used = pair.has_curvature(self.cautious) & ~model.is_unscaled
        zy, u = (dot(where(used, v, 0), model.matrix) for v in (pair.y, pair.old_grad))
        w = -pair.step_length * u - zy  # s − Hy = Zw
        stretch = 1 + divide(dot(w, w), dot(w, zy), -1.0)
        is_safe = (stretch > _SAFE_STRETCH[0]) & (stretch < _SAFE_STRETCH[1])
        w *= divide(1.0, norm(w))
        change = outer((root(where(is_safe, stretch, 1)) - 1) * dot(model.matrix, w), w)
        rank_one = FactoredInverse(model.matrix + change, model.is_unscaled)
        return select(is_safe, rank_one, super().update(model, pair, control))
