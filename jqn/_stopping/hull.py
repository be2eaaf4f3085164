"""The stopping test at a kink: nearby gradients have a short vector in their convex hull."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, where
from jqn._base.tree import pytree
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import max_abs

_INTERIOR_STEPS = 30
# These are powers of the rounding unit.
_RADIUS = 0.55  # Gradients this near count as the point's own; bisection gets no nearer to a kink.
_TOLERANCE = 0.4  # How short a vector the hull must hold. Its Gram matrix resolves half the digits.
_FLAT = 0.25  # Gradients below this share of the first are small already, as at a smooth minimum.
_STALL_SLACK = -0.125  # What widens the first two once the solve can go no further.


@pytree
class Bundle:
    gradients: Array
    distances: Array  # along the path since each gradient was taken; infinite in an empty slot
    head: Array
    first_size: Array  # of the gradient at the start

    @staticmethod
    def empty(x: Array) -> "Bundle":
        # With fewer, the last gradients often miss one of the pieces that meet at the kink.
        slots = min(100, 5 * x.size + 10)
        return Bundle(
            jnp.zeros((slots, x.size), x.dtype),
            jnp.full(slots, jnp.inf, x.dtype),
            jnp.int32(0),
            jnp.zeros((), x.dtype),
        )

    def record(
        self, grad: Array, length: Array, wanted: Array, moved: Array, afresh: Array
    ) -> "Bundle":
        """Add a gradient from `length` away, where the solver may have `moved`.

        `afresh` drops all the others.
        """
        grad, length = lax.stop_gradient((grad, length))
        slots = self.distances.size
        wanted = wanted & jnp.isfinite(max_abs(grad))
        slot = wanted & (jnp.arange(slots, dtype=jnp.int32) == self.head)
        distances = where(afresh, jnp.inf, self.distances + where(moved, length, 0))
        return Bundle(
            where(slot[:, None], grad[None, :], self.gradients),
            where(slot, where(moved, 0, length), distances),
            where(wanted, (self.head + 1) % slots, self.head),
            where(afresh & wanted, max_abs(grad), self.first_size),
        )

    def encloses_zero(
        self, asked: Array, scale: Array, stalled: Array, gtol: Any, eps: float
    ) -> Array:
        """`scale` is the size of the parameters. A stalled solve is held to a looser test."""
        slack = where(stalled, jnp.full_like(scale, eps**_STALL_SLACK), 1)
        near = self.distances <= slack * eps**_RADIUS * scale
        gradients = where(near[:, None], self.gradients, 0)
        largest = jnp.abs(gradients).max()
        if gtol is None:
            limit = slack * eps**_TOLERANCE * jnp.maximum(largest, eps**_FLAT * self.first_size)
        else:
            limit = jnp.asarray(gtol, scale.dtype)
            # Gradients that are small anyway show no kink, and can still meet `gtol` themselves.
            asked &= stalled | (eps**_FLAT * largest > limit)

        def is_short(_: Array) -> Array:
            scaled = gradients * divide(1.0, largest)
            weights = shortest_combination(dot(scaled, scaled.T), near)
            return max_abs(dot(weights, gradients)) <= limit

        # An entry that has one sign in all the gradients rules the test out with no solve.
        lowest = where(near[:, None], self.gradients, jnp.inf).min(axis=0)
        highest = where(near[:, None], self.gradients, -jnp.inf).max(axis=0)
        possible = (near.sum() > 1) & (jnp.maximum(lowest, -highest).max() <= limit)
        return when(asked & possible, is_short, jnp.zeros_like(asked))


def shortest_combination(gram: Array, allowed: Array) -> Array:
    """The convex weights, on the `allowed` entries, that minimise `wᵀ·gram·w`.

    Minimising `uᵀ(gram + 11ᵀ)u/2 − Σu` over `u ≥ 0` gives the same weights up to a factor and has
    no equality to keep. A primal-dual interior-point iteration solves that.
    """
    both = allowed[:, None] & allowed[None, :]
    ones = jnp.ones_like(gram[0])
    matrix = where(both, gram + 1, diagonal_matrix(ones))
    ridge = 4 * epsilon(gram) * jnp.diagonal(matrix)

    def to_boundary(v: Array, change: Array) -> Array:
        return where(change < 0, divide(-v, change), jnp.inf).min()

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, dual, steps = carry
        centre = 0.1 * jnp.mean(u * dual)
        system = matrix + diagonal_matrix(dual / u + ridge)
        du = jnp.linalg.solve(system, 1 - dot(matrix, u) + centre / u)
        d_dual = (centre - dual * du) / u - dual
        step = jnp.minimum(1, 0.99 * jnp.minimum(to_boundary(u, du), to_boundary(dual, d_dual)))
        return u + step * du, dual + step * d_dual, steps + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        u, dual, steps = carry
        return (steps < _INTERIOR_STEPS) & (jnp.mean(u * dual) > epsilon(gram) ** 1.25)

    start = ones / ones.size, ones, jnp.int32(0)
    u = where(allowed, while_loop(unfinished, advance, start, _INTERIOR_STEPS)[0], 0)
    return u * divide(1.0, u.sum())
