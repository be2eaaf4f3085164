"""The dense updates of the inverse Hessian `H`: BFGS, DFP and the rest of the Broyden class.

With `ρ = 1/sᵀy`, BFGS is `H⁺ = (I − ρsyᵀ)H(I − ρysᵀ) + ρssᵀ` (Nocedal and Wright, equation 6.17).
Every member of the class, self-scaled or not, has the form

    H⁺ = scale·[H − HyyᵀH/yᵀHy + weight·(yᵀHy)·vvᵀ] + ρssᵀ,    v = ρs − Hy/yᵀHy,

where `weight` is 1 for BFGS and 0 for DFP. The code multiplies this out into one rank-two term.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, outer, root, where
from jqn._base.tree import T, pytree, static
from jqn._methods.initial_matrix import as_matrix
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.quasi_newton.deferred import DEFERRED_FROM, DeferredInverse, Terms
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import REVERSIBLE, ControlFlow
from jqn._xla.reductions import totals

SCALINGS = ("auto", "self", "initial", "none")
# The first step sees the largest curvature, and BFGS corrects a matrix that is too large faster
# than one that is too small. So the usual initial scale, sᵀy/yᵀy, is multiplied by this.
_FIRST_BOOST = 3.0
# Until all directions have been explored, a step that shows `H` to be too small understates by how
# much. The scale factor is then multiplied by up to this.
_EARLY_BOOST = 8.0
# A derivative may be small by accident, so no entry of the initial diagonal exceeds another by more
# than this factor.
_WIDEST_SHAPE = 1e3
# Each entry that is too large takes a step to correct, so more parameters get no such diagonal.
_MOST_SHAPED = 64


@pytree
class DenseInverse:
    matrix: Array
    is_unscaled: Array

    @staticmethod
    def of(matrix: Array, is_unscaled: Array) -> "DenseInverse":
        return DenseInverse(matrix, is_unscaled)

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return dot(self.matrix, v)

    def at_gradient(self, grad: Array) -> "DenseInverse":
        return self

    def times_gradient(self, grad: Array) -> Array:
        return self.apply(grad)

    def times_change(self, y: Array, pair: SecantPair, used: Array) -> tuple[Array, "DenseInverse"]:
        """`Hy`, and the model with any product that it keeps brought up to date."""
        return self.apply(y), self

    def updated(
        self, scale: Array, terms: Terms, pair: SecantPair, used: Array, control: ControlFlow
    ) -> "DenseInverse":
        correction = outer(*terms[0]) + outer(*terms[1])
        return DenseInverse(scale * self.matrix + correction, self.is_unscaled & ~used)


Inverse = DenseInverse | DeferredInverse


def scale_factor(scaling: str, is_unscaled: Array, pair: SecantPair, b: Array, h: Array) -> Array:
    """What multiplies `H` before an update, from `b = sᵀBs/sᵀy` and `h = yᵀHy/sᵀy`."""
    if scaling == "none":
        return jnp.ones_like(h)
    first = divide(_FIRST_BOOST if scaling == "auto" else 1.0, h, 1.0)
    if scaling == "auto" and pair.s.size <= _MOST_SHAPED:
        b = where(pair.is_early, b * jnp.clip(b, 1, _EARLY_BOOST**0.5) ** 2, b)
    return where(is_unscaled, first, 1 if scaling == "initial" else jnp.maximum(b, 1))


def shaped(
    scaling: str,
    first: Array,
    pair: SecantPair,
    control: ControlFlow,
    shape: Callable[[T, Array], T],
    matrix: T,
) -> T:
    """Before the `first` update, `shape(matrix, factors)` multiplies the diagonal of `H`.

    A parameter with a small derivative usually has a large unit. Its entry of `H` should then be
    the square of that unit. The inverse of the derivative goes half as far, on a logarithmic scale,
    and so does little harm where the assumption is wrong.
    """
    if scaling != "auto" or pair.s.size > _MOST_SHAPED:
        return matrix

    def by_gradients(matrix: T) -> T:
        old, change = (jnp.abs(where(first, v, 1)) for v in (pair.old_grad, pair.y))
        most = (old.max(), change.max()) if control is REVERSIBLE else totals([], [old, change])
        sizes = jnp.maximum(old * divide(1.0, most[0]), change * divide(1.0, most[1]))
        return shape(matrix, 1 / jnp.maximum(sizes, 1 / _WIDEST_SHAPE))

    return control.when(first, by_gradients, matrix)


def model_ratios(pair: SecantPair, used: Array, yhy: Array) -> tuple[Array, Array, Array]:
    """`1/sᵀy`, `b` and `h`; or 0, 1 and 1 for a pair that is not used."""
    rho = divide(1.0, where(used, pair.sy, 0))
    b = -pair.step_length * pair.linear_change * rho
    return rho, where(used, b, 1), where(used, yhy * rho, 1)


@pytree
class Broyden(Approximation):
    """`phi` is the parameter of the class: 0 or `None` for BFGS, and 1 for DFP."""

    phi: Any
    cautious: Any
    scaling: str = static()

    def init(self, x: Array) -> Inverse:
        kind = DeferredInverse if x.size >= DEFERRED_FROM else DenseInverse
        return kind.of(as_matrix(self.initial, x), jnp.asarray(self.initial is None))

    def direction(self, model: Inverse, grad: Array) -> Array:
        return -model.times_gradient(grad)

    def coefficients(
        self, is_unscaled: Array, pair: SecantPair, b: Array, h: Array
    ) -> tuple[Array, Array | None]:
        """The `scale` and the `weight` of the update. The weight is `None` if it is always 1."""
        scale = scale_factor(self.scaling, is_unscaled, pair, b, h)
        if self.phi is None:
            return scale, None
        phi = jnp.asarray(self.phi, b.dtype)
        return scale, (1 - phi) / (1 + phi * jnp.maximum(b * h - 1, 0))

    def update(self, model: Inverse, pair: SecantPair, control: ControlFlow) -> Inverse:
        used = pair.has_curvature(self.cautious)
        s, y = where(used, pair.s, 0), where(used, pair.y, 0)
        if self.phi is None and isinstance(model, DenseInverse):
            matrix = shaped(
                self.scaling,
                model.is_unscaled & used,
                pair,
                control,
                lambda h, by: by[:, None] * h,
                model.matrix,
            )
            model = DenseInverse(matrix, model.is_unscaled)
        hy, model = model.times_change(y, pair, used)
        rho, b, h = model_ratios(pair, used, dot(y, hy))
        scale, weight = self.coefficients(model.is_unscaled, pair, b, h)
        scale = where(used, scale, 1)

        if weight is None:
            w = rho * ((1 + scale * h) / 2 * s - scale * hy)
            terms = (w, s), (s, w)
        else:
            cross = scale * weight
            p = rho * ((1 + cross * h) * s - cross * hy)
            q = rho * (divide(cross - scale, h) * hy - cross * s)
            terms = (p, s), (q, hy)
        return model.updated(scale, terms, pair, used, control)

    def restart(self, model: Inverse, diagonal_root: Array, is_unscaled: Array) -> Inverse:
        return model.of(diagonal_matrix(diagonal_root**2), is_unscaled)

    def at_gradient(self, model: Inverse, grad: Array) -> Inverse:
        return model.at_gradient(grad)


@pytree
class SelfScaledBroyden(Broyden):
    """Al-Baali's choice, at every update, of both the member `θ` and the scale `1/τ`."""

    def coefficients(
        self, is_unscaled: Array, pair: SecantPair, b: Array, h: Array
    ) -> tuple[Array, Array]:
        a, n = jnp.maximum(b * h - 1, 0), pair.s.size
        # With a = 0 all members agree, and the formulas for θ are 0/0.
        distinct = (a > 16 * epsilon(a)) & (n > 1)
        low = jnp.minimum(1, divide(1.0, b * (1 + root(a / (1 + a))), 1.0))
        high = jnp.minimum(1, divide(1.0, b, 1.0))
        theta = jnp.maximum(
            divide(low - 1, where(distinct, a, 0)), jnp.minimum(1 / low, divide(1 - b, b))
        )
        theta = where(distinct, theta, 0)
        sigma = jnp.maximum(1 + a * theta, epsilon(a))
        p = sigma ** (-1 / max(n - 1, 1))
        tau = where(
            theta <= 0, jnp.minimum(high * p, sigma), high * jnp.minimum(p, divide(1.0, theta))
        )
        tau = where(is_unscaled, h / sigma, tau)
        return divide(1.0, tau, 1.0), (1 - theta) / sigma
