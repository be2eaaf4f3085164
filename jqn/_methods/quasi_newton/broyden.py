"""The dense inverse updates, all as members of the self-scaled Broyden class."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, root, where
from jqn._base.points import Point
from jqn._base.tree import T, pytree, static
from jqn._methods.quasi_newton.deferred import DEFERRED_FROM, DeferredInverse, DenseInverse
from jqn._methods.quasi_newton.model import Model, SecantPair
from jqn._xla.control import REVERSIBLE, ControlFlow
from jqn._xla.reductions import totals

SCALINGS = ("auto", "self", "initial", "none")
# The first step sees the stiffest curvature, and BFGS mends a matrix that is too large faster
# than one that is too small.
_FIRST_BOOST = 3.0
# While some directions have not been met, a step that shows the matrix too small understates it.
_EARLY_BOOST = 8.0
# A slope may be small by accident, so no entry of the first matrix exceeds another by more.
_WIDEST_SHAPE = 1e3
# Each entry that is too large takes a step to mend, which many parameters cannot afford.
_MOST_SHAPED = 64


Inverse = DenseInverse | DeferredInverse


def scale_factor(scaling: str, blank: Array, pair: SecantPair, b: Array, h: Array) -> Array:
    """What multiplies `H` before an update, from `b = sᵀBs/sᵀy` and `h = yᵀHy/sᵀy`."""
    if scaling == "none":
        return jnp.ones_like(h)
    first = divide(_FIRST_BOOST if scaling == "auto" else 1.0, h, 1.0)
    if scaling == "auto" and pair.s.size <= _MOST_SHAPED:
        b = where(pair.is_early, b * jnp.clip(b, 1, _EARLY_BOOST**0.5) ** 2, b)
    return where(blank, first, 1 if scaling == "initial" else jnp.maximum(b, 1))


def shaped(
    scaling: str,
    first: Array,
    pair: SecantPair,
    control: ControlFlow,
    shape: Callable[[T, Array], T],
    held: T,
) -> T:
    """Before the `first` update, `shape(held, factors)` multiplies the diagonal `H` entry by entry.

    A parameter with small slopes has a large unit, as a rule. The inverse of the slope goes half
    way to that unit's square, and so is safe where the rule fails.
    """
    if scaling != "auto" or pair.s.size > _MOST_SHAPED:
        return held

    def by_slopes(held: T) -> T:
        old, change = (jnp.abs(where(first, v, 1)) for v in (pair.old_grad, pair.y))
        most = (old.max(), change.max()) if control is REVERSIBLE else totals([], [old, change])
        slopes = jnp.maximum(old * divide(1.0, most[0]), change * divide(1.0, most[1]))
        return shape(held, 1 / jnp.maximum(slopes, 1 / _WIDEST_SHAPE))

    return control.when(first, by_slopes, held)


def model_ratios(pair: SecantPair, used: Array, yhy: Array) -> tuple[Array, Array, Array]:
    """`1/sᵀy`, `b` and `h`; or 0, 1 and 1 for a pair that is not used."""
    rho = divide(1.0, where(used, pair.sy, 0))
    b = -pair.step * pair.predicted * rho
    return rho, where(used, b, 1), where(used, yhy * rho, 1)


@pytree
class Broyden(Model):
    """`phi=None` is BFGS."""

    phi: Any
    cautious: Any
    scaling: str = static()

    def init(self, x: Array) -> Inverse:
        kind = DeferredInverse if x.size >= DEFERRED_FROM else DenseInverse
        return kind.of(self.first_matrix(x), jnp.asarray(self.first is None))

    def direction(self, state: Inverse, grad: Array, control: ControlFlow) -> Array:
        return -state.times_gradient(grad)

    def coefficients(
        self, blank: Array, pair: SecantPair, b: Array, h: Array
    ) -> tuple[Array, Array | None]:
        """`1/τ`, and the weight `(1 − θ)/σ` of the BFGS term, `None` where it is always 1."""
        scale = scale_factor(self.scaling, blank, pair, b, h)
        if self.phi is None:
            return scale, None
        phi = jnp.asarray(self.phi, b.dtype)
        return scale, (1 - phi) / (1 + phi * jnp.maximum(b * h - 1, 0))

    def update(self, state: Inverse, pair: SecantPair, control: ControlFlow) -> Inverse:
        used = pair.has_curvature(self.cautious)
        s, y = where(used, pair.s, 0), where(used, pair.y, 0)
        if self.phi is None and isinstance(state, DenseInverse):
            matrix = shaped(
                self.scaling,
                state.blank & used,
                pair,
                control,
                lambda h, by: by[:, None] * h,
                state.matrix,
            )
            state = DenseInverse(matrix, state.blank)
        hy, state = state.times_change(y, pair, used)
        rho, b, h = model_ratios(pair, used, dot(y, hy))
        scale, weight = self.coefficients(state.blank, pair, b, h)
        scale = where(used, scale, 1)

        # Every member is scale·H plus one rank-two term in s and Hy.
        if weight is None:
            w = rho * ((1 + scale * h) / 2 * s - scale * hy)
            terms = (w, s), (s, w)
        else:
            cross = scale * weight
            p = rho * ((1 + cross * h) * s - cross * hy)
            q = rho * (divide(cross - scale, h) * hy - cross * s)
            terms = (p, s), (q, hy)
        return state.updated(scale, terms, pair, used, control)

    def restart(self, state: Inverse, roots: Array, blank: Array) -> Inverse:
        return state.of(diagonal_matrix(roots**2), blank)

    def arrive(self, state: Inverse, point: Point, jump: Array) -> Inverse:
        return state.at_gradient(point.grad)


@pytree
class SelfScaledBroyden(Broyden):
    """Al-Baali's choice of both `θ` and `τ` at every update."""

    def coefficients(
        self, blank: Array, pair: SecantPair, b: Array, h: Array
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
        tau = where(blank, h / sigma, tau)
        return divide(1.0, tau, 1.0), (1 - theta) / sigma
