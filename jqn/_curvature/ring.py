"""L-BFGS: the last `m` pairs in a ring buffer.

With `R = triu(SᵀY)`, oldest pair first, the two loops of the usual recursion are the products
`α = R⁻¹Sᵀv` and `β = R⁻ᵀ(Dα − YᵀH₀(v − Yα))`. So the buffers are read by four matrix-vector
products, whatever `m` is. `R⁻¹` is kept up to date in ring order: a new pair adds a column, and
dropping the oldest zeroes its row. A slot whose row and column are zero counts for nothing.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._boundary.objective import Objective, Traced
from jqn._control import Loop
from jqn._curvature.model import Lesson, Model
from jqn._knobs import K
from jqn._numerics import divide, dot, matvec, max_abs, vecmat
from jqn._tree import pytree, static

# Up to this many entries, rewriting a whole buffer beats the scatter that `vmap` makes of a row.
_REWRITTEN_SIZE = 1024


@pytree
class Ring:
    s: Array
    y: Array
    sy: Array  # zero in an empty slot
    r_inverse: Array
    s_grad: Array  # S times the current gradient
    count: Array  # of the pairs ever stored
    gamma: Array
    diagonal: Array  # H₀ is gamma times this, or times the user's function
    blank: Array

    @property
    def head(self) -> Array:
        """The slot that the next pair goes to."""
        return self.count % self.sy.size

    def first(self, v: Array, preconditioner: Traced | None) -> Array:
        v = self.gamma * v
        return self.diagonal * v if preconditioner is None else preconditioner(v)

    def apply(self, v: Array, preconditioner: Traced | None = None) -> Array:
        return self.apply_given(v, matvec(self.s, v), preconditioner)

    def apply_given(self, v: Array, s_v: Array, preconditioner: Traced | None) -> Array:
        alpha = matvec(self.r_inverse, s_v)
        r = self.first(v - vecmat(alpha, self.y), preconditioner)
        beta = vecmat(self.sy * alpha - matvec(self.y, r), self.r_inverse)
        return r + vecmat(beta, self.s)


def _write_row(buffer: Array, row: Array, index: Array, used: Array) -> Array:
    if buffer.size <= _REWRITTEN_SIZE:
        target = used & (jnp.arange(buffer.shape[0], dtype=index.dtype) == index)
        return jnp.where(target[:, None], row[None, :], buffer)
    kept = lax.dynamic_index_in_dim(buffer, index, keepdims=False)
    return lax.dynamic_update_index_in_dim(buffer, jnp.where(used, row, kept), index, 0)


@pytree
class LimitedMemory(Model):
    cautious: Any
    history: int = static()
    # Each y is the whole change in the gradient, so Sᵀy follows from two products with gradients.
    whole_differences: bool = static(default=True)

    def preconditioner(self) -> Traced | None:
        return self.first if isinstance(self.first, Traced) else None

    def init(self, objective: Objective, x: Array) -> Ring:
        m, diagonal = self.history, jnp.ones_like(x)
        if isinstance(self.first, Array):
            diagonal = diagonal * self.first
        return Ring(
            s=jnp.zeros((m, x.size), x.dtype),
            y=jnp.zeros((m, x.size), x.dtype),
            sy=jnp.zeros(m, x.dtype),
            r_inverse=jnp.zeros((m, m), x.dtype),
            s_grad=jnp.zeros(m, x.dtype),
            count=jnp.int32(0),
            gamma=jnp.ones((), x.dtype),
            diagonal=diagonal,
            blank=jnp.asarray(self.first is None),
        )

    def direction(self, state: Ring, grad: Array, loop: Loop) -> Array:
        s_grad = state.s_grad if self.whole_differences else matvec(state.s, grad)
        return -state.apply_given(grad, s_grad, self.preconditioner())

    def update(self, state: Ring, lesson: Lesson, objective: Objective) -> Ring:
        used, restart = lesson.has_curvature(self.cautious), lesson.restart
        s = _write_row(state.s, lesson.s, state.head, used)
        y = _write_row(state.y, lesson.y, state.head, used)
        if self.whole_differences:
            s_grad = matvec(s, lesson.grad)
            s_y = s_grad - state.s_grad
        else:
            s_grad, s_y = state.s_grad, matvec(s, jnp.where(used, lesson.y, 0))

        slot = used & (jnp.arange(self.history, dtype=jnp.int32) == state.head)
        rho = divide(1.0, jnp.where(used, lesson.sy, 0))
        column = rho * jnp.where(slot, 1, -matvec(state.r_inverse, jnp.where(slot, 0, s_y)))
        r_inverse = jnp.where(slot[:, None] | restart, 0, state.r_inverse)
        r_inverse = jnp.where(slot[None, :], column[:, None], r_inverse)

        # Passing y through the old H₀ keeps yᵀy, which can overflow, out of the ratio.
        y_new = jnp.where(used, lesson.y, 0)
        ratio = divide(lesson.sy, dot(y_new, state.first(y_new, self.preconditioner())), 1.0)
        gamma, diagonal = state.gamma * ratio, state.diagonal
        if K("gl", 100) and type(self) is LimitedMemory:
            h = gamma * diagonal
            bs = lesson.s / h
            b = 1 / h + lesson.y * (lesson.y * rho) - bs * (bs * divide(1.0, dot(bs, lesson.s)))
            new = jnp.clip(1 / (b * gamma), diagonal / K("glc", 1e3), diagonal * K("glc", 1e3))
            diagonal = jnp.where(used & (state.count >= K("gl", 100)) & (b > 0), new, diagonal)
        if self.preconditioner() is None:
            restart_gamma = max_abs(lesson.diagonal)
            gamma = jnp.where(restart, restart_gamma, gamma)
            diagonal = jnp.where(restart, lesson.diagonal * divide(1.0, restart_gamma), diagonal)
        return Ring(
            s=s,
            y=y,
            sy=jnp.where(restart, 0, jnp.where(slot, lesson.sy, state.sy)),
            r_inverse=r_inverse,
            s_grad=s_grad,
            count=state.count + used.astype(jnp.int32),
            gamma=gamma,
            diagonal=diagonal,
            blank=restart | (state.blank & ~used),
        )
