"""L-BFGS: the last `m` pairs in a ring buffer. See Nocedal and Wright, section 7.2.

With `R = triu(SᵀY)`, oldest pair first, the two loops of the usual recursion are the products
`α = R⁻¹Sᵀv` and `β = R⁻ᵀ(Dα − YᵀH₀(v − Yα))`. So the buffers are read by four matrix-vector
products, whatever `m` is. `R⁻¹` is kept up to date in ring order: a new pair adds a column, and
dropping the oldest zeroes its row. A slot whose row and column are zero counts for nothing.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, root, where
from jqn._base.tree import pytree, static
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import combine_rows, max_abs, row_products, row_products_and
from jqn._xla.traced import Traced

# A scatter skips an unused row without reading the old one, but has no place in a small kernel.
_SCATTERED_ABOVE = 2**15
# One pair changes no entry of a learnt diagonal by more than this factor.
_MOST_CHANGE = 1e3
# The diagonal is balanced once so many pairs have been seen, since the first ones reflect the start
# more than the problem; and only while so many are stored, since fewer reflect only themselves.
_BALANCED_AFTER, _LEAST_BALANCED = 8, 4


@pytree
class RecentPairs:
    s: Array
    y: Array
    sy: Array  # zero in an empty slot
    r_inverse: Array
    s_grad: Array  # S times the current gradient
    count: Array  # of the pairs ever stored
    gamma: Array
    diagonal: Array  # H₀ is gamma times this, or times the user's function
    is_unscaled: Array

    @property
    def head(self) -> Array:
        """The slot that the next pair goes to."""
        return self.count % self.sy.size

    def slot(self, used: Array) -> Array:
        """A mask of `head`, empty unless the pair is `used`."""
        return used & (jnp.arange(self.sy.size, dtype=jnp.int32) == self.head)

    def apply_initial(self, v: Array, preconditioner: Traced | None) -> Array:
        v = self.gamma * v
        return self.diagonal * v if preconditioner is None else preconditioner(v)

    def apply(self, v: Array, preconditioner: Traced | None = None) -> Array:
        return self.apply_given(v, row_products(self.s, v), preconditioner)

    def apply_given(self, v: Array, s_v: Array, preconditioner: Traced | None) -> Array:
        alpha = dot(self.r_inverse, s_v)
        r = self.apply_initial(v - combine_rows(alpha, self.y), preconditioner)
        beta = combine_rows(self.sy * alpha - row_products(self.y, r), self.r_inverse)
        return r + combine_rows(beta, self.s)


def _write_row(buffer: Array, row: Array, index: Array, used: Array) -> Array:
    if buffer.size > _SCATTERED_ABOVE:
        return buffer.at[where(used, index, buffer.shape[0])].set(row, mode="drop")
    kept = lax.dynamic_index_in_dim(buffer, index, keepdims=False)
    return lax.dynamic_update_index_in_dim(buffer, where(used, row, kept), index, 0)


@pytree
class LimitedMemory(Approximation):
    cautious: Any
    history: int = static()
    diagonal_after: int | None = static(default=None)  # pairs, before H₀ learns a diagonal
    balances: bool = static(default=False)  # H₀ is worked out from the pairs themselves
    # Each y is the whole change in the gradient, so Sᵀy follows from two products with gradients.
    whole_differences: bool = static(default=True)

    def preconditioner(self) -> Traced | None:
        return self.initial if isinstance(self.initial, Traced) else None

    def work(self, n: int) -> float:
        """An iteration passes twice over both buffers."""
        return 4 * self.history * n

    def init(self, x: Array) -> RecentPairs:
        m, diagonal = self.history, jnp.ones_like(x)
        if self.initial is not None and self.preconditioner() is None:
            diagonal = diagonal * self.initial
        return RecentPairs(
            s=jnp.zeros((m, x.size), x.dtype),
            y=jnp.zeros((m, x.size), x.dtype),
            sy=jnp.zeros(m, x.dtype),
            r_inverse=jnp.zeros((m, m), x.dtype),
            s_grad=jnp.zeros(m, x.dtype),
            count=jnp.int32(0),
            gamma=jnp.ones((), x.dtype),
            diagonal=diagonal,
            is_unscaled=jnp.asarray(self.initial is None),
        )

    def direction(self, model: RecentPairs, grad: Array) -> Array:
        s_grad = model.s_grad if self.whole_differences else row_products(model.s, grad)
        # XLA repeats cheap arithmetic in each kernel that uses its result, and would read S again
        # for that. It does not repeat a division by a vector.
        minus_one = where(model.diagonal < 0, model.gamma, -1)
        return model.apply_given(grad, s_grad, self.preconditioner()) / minus_one

    def update(self, model: RecentPairs, pair: SecantPair, control: ControlFlow) -> RecentPairs:
        used = pair.has_curvature(self.cautious)
        s = _write_row(model.s, pair.s, model.head, used)
        y = _write_row(model.y, pair.y, model.head, used)
        y_new = where(used, pair.y, 0)
        # Passing y through the old H₀ keeps yᵀy, which can overflow, out of the ratio.
        yhy_terms = y_new, model.apply_initial(y_new, self.preconditioner())

        def stored(buffer: Array) -> Array:
            """The new row. If the rare branch read the pair itself, XLA would store it twice."""
            return where(used, lax.dynamic_index_in_dim(buffer, model.head, keepdims=False), 0)

        slot = model.slot(used)
        if self.whole_differences:
            at_end, yhy = row_products_and(s, pair.grad, yhy_terms)
            s_y = where(used, at_end - model.s_grad, 0)
            at_origin = where(slot, at_end - pair.sy, model.s_grad)
            s_grad = where(pair.is_taken, at_end, at_origin)
        else:
            s_grad, (s_y, yhy) = model.s_grad, row_products_and(s, y_new, yhy_terms)

        rho = divide(1.0, where(used, pair.sy, 0))
        column = rho * where(slot, 1, -dot(model.r_inverse, where(slot, 0, s_y)))
        r_inverse = where(slot[:, None], 0, model.r_inverse)
        r_inverse = where(slot[None, :], column[:, None], r_inverse)

        gamma = model.gamma * where(used, divide(pair.sy, yhy, 1.0), 1)
        diagonal, sy = model.diagonal, where(slot, pair.sy, model.sy)
        if self.balances:
            enough = (sy > 0).sum(dtype=jnp.int32) >= min(self.history, _LEAST_BALANCED)
            due = used & enough & (model.count >= _BALANCED_AFTER)
            diagonal = where(due, _balanced_diagonal(s, y, sy, gamma * diagonal), diagonal)
            gamma = where(due, 1, gamma)
        elif self.diagonal_after is not None and self.preconditioner() is None:
            diagonal = control.when(
                used & (model.count >= self.diagonal_after),
                lambda old: _learned_diagonal(old, gamma, stored(s), stored(y), rho),
                diagonal,
            )
        return RecentPairs(
            s=s,
            y=y,
            sy=sy,
            r_inverse=r_inverse,
            s_grad=s_grad,
            count=model.count + used.astype(jnp.int32),
            gamma=gamma,
            diagonal=diagonal,
            is_unscaled=model.is_unscaled & ~used,
        )

    def restart(self, model: RecentPairs, diagonal_root: Array, is_unscaled: Array) -> RecentPairs:
        sy, r_inverse = jnp.zeros_like(model.sy), jnp.zeros_like(model.r_inverse)
        model = dataclasses.replace(model, sy=sy, r_inverse=r_inverse, is_unscaled=is_unscaled)
        if self.preconditioner() is not None:
            return model
        # Centred on 1, the diagonal can span twice the range of exponents.
        gamma = max_abs(diagonal_root) * divide(1.0, max_abs(divide(1.0, diagonal_root)))
        return dataclasses.replace(
            model, gamma=gamma, diagonal=diagonal_root * (diagonal_root * divide(1.0, gamma))
        )

    def at_gradient(self, model: RecentPairs, grad: Array) -> RecentPairs:
        return dataclasses.replace(model, s_grad=row_products(model.s, grad))


def _balanced_diagonal(s: Array, y: Array, sy: Array, old: Array) -> Array:
    """The diagonal that makes the steps and the changes in the gradient alike in each parameter."""
    weights = divide(1.0, root(sy))[:, None]
    steps, changes = (root(jnp.sum((v * weights) ** 2, axis=0)) for v in (s, y))
    return where(steps > 0, divide(steps, changes, old), old)


def _learned_diagonal(diagonal: Array, gamma: Array, s: Array, y: Array, rho: Array) -> Array:
    """Gilbert and Lemaréchal's rule: keep the diagonal of the BFGS update of `H₀⁻¹`."""
    b = divide(1.0, gamma * diagonal)
    b += y * (y * rho) - b * s * (b * s * divide(1.0, dot(b * s, s)))
    learned = jnp.clip(divide(1.0, gamma * b), diagonal / _MOST_CHANGE, diagonal * _MOST_CHANGE)
    return where(b > 0, learned, diagonal)
