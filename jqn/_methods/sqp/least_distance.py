"""The nearest point of a polyhedron, by Goldfarb and Idnani's dual active-set method.

It starts at the free minimiser and takes in one violated constraint at a time. In place of a
factorisation it updates the pseudo-inverse of the active normals, so a pass is a few products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, epsilon, length, outer, where
from jqn._xla.control import ControlFlow
from jqn._xla.small_matrices import row

# In last bits: the rounding in a constraint's value, and in the part of its normal that is new.
_VALUE_BITS, _DEPENDENT = 4, 32
# A constraint enters and leaves about once. Only rounding makes the method cycle.
_PASSES_PER_ROW = 6


class Polyhedron(NamedTuple):
    """`low ≤ normals·z ≤ high`, where each normal has length 1 or 0."""

    normals: Array
    low: Array
    high: Array
    slack: Array  # the violation that may be left in a row which the others imply


class Nearest(NamedTuple):
    z: Array
    multipliers: Array  # z = start + normalsᵀ·multipliers
    side: Array  # +1 where a row is active at `low`, −1 at `high`, else 0
    is_empty: Array


class _Iterate(NamedTuple):
    found: Nearest
    inverse: Array  # row j is orthogonal to every active normal but its own; zero if not active
    implied: Array  # the rows that the active ones imply, to within their slack
    entering: Array  # the row that is being made active, or −1
    n_passes: Array


def nearest_point(start: Array, shape: Polyhedron, control: ControlFlow) -> Nearest:
    normals, low, high, slack = shape
    eps, bound = epsilon(start), _PASSES_PER_ROW * len(low)
    index = jnp.arange(len(low), dtype=jnp.int32)

    def rounding(z: Array) -> Array:
        """At a vertex `z` may be zero but for a remnant of the start."""
        return eps * (length(z) + eps**0.5 * length(start))

    def worst_row(found: Nearest, implied: Array) -> Array:
        values = dot(normals, found.z)
        gaps = jnp.maximum(low - values, values - high) - _VALUE_BITS * rounding(found.z)
        violated = (gaps > 0) & (found.side == 0) & ~implied
        # Equalities go first, as they never leave.
        gaps = where(violated, where(low == high, jnp.inf, gaps), 0)
        return where(violated.any(), jnp.argmin(-gaps).astype(jnp.int32), -1)

    def advance(iterate: _Iterate) -> _Iterate:
        (z, multipliers, side, _), inverse, k = iterate.found, iterate.inverse, iterate.entering
        k = jnp.maximum(k, 0)
        normal, is_new = row(normals, k), index == k
        value = dot(normal, z)
        sign = where(value < row(low, k), 1, -jnp.ones_like(value))
        gap = jnp.maximum(where(sign > 0, row(low, k) - value, value - row(high, k)), 0)

        # The normal, as a sum of the active ones and a free part. Twice is enough for accuracy.
        shares, free = jnp.zeros_like(low), sign * normal
        for _ in range(2):
            more = dot(inverse, free)
            shares, free = shares + more, free - dot(more, normals)
        square, total = dot(free, free), 1 + jnp.abs(shares).sum()
        dependent = square <= (_DEPENDENT * eps * total) ** 2
        blocking = (side * shares > eps * total) & (low != high)
        times = divide(
            jnp.maximum(side * multipliers, 0), where(blocking, side * shares, 0), jnp.inf
        )
        full, partial = divide(gap, where(dependent, 0, square), jnp.inf), times.min()

        allowed = dot(jnp.abs(shares), slack) + row(slack, k) + _DEPENDENT * total * rounding(z)
        implied = dependent & (gap <= allowed) & (row(multipliers, k) == 0)
        is_empty = dependent & ~implied & ~blocking.any()
        enters = ~dependent & (full <= partial)
        leaves = ~(enters | implied | is_empty)
        is_old = leaves & (index == jnp.argmin(times).astype(jnp.int32))
        time = where(enters, full, where(leaves, partial, 0))

        pivot = where(enters, free, dot(is_old.astype(z.dtype), inverse))
        change = where(is_new, sign, -shares)
        update = where(enters, change, -dot(inverse, pivot)) * divide(1.0, dot(pivot, pivot))
        inverse = where(is_old[:, None], 0, inverse + outer(update, pivot))
        side = where(is_new & enters, sign, where(is_old, 0, side))
        multipliers = where(is_old, 0, multipliers + time * change)
        z += where(dependent, 0, time) * free
        # The start may be far away, and its rounding must not stay in the active rows.
        z += dot(where(side > 0, low, where(side < 0, high, 0)) - dot(normals, z), inverse)

        found, implied = (
            Nearest(z, multipliers, side, is_empty),
            iterate.implied | (is_new & implied),
        )
        implied &= ~leaves
        entering = where(is_empty, -1, where(leaves, k, worst_row(found, implied)))
        return _Iterate(
            found=found,
            inverse=inverse,
            implied=implied,
            entering=entering,
            n_passes=iterate.n_passes + 1,
        )

    def unfinished(iterate: _Iterate) -> Array:
        return (iterate.entering >= 0) & (iterate.n_passes < bound)

    none, no = jnp.zeros_like(low), jnp.zeros_like(low, bool)
    found = Nearest(start, none, none, jnp.asarray(False))
    iterate = _Iterate(
        found=found,
        inverse=jnp.zeros_like(normals),
        implied=no,
        entering=worst_row(found, no),
        n_passes=jnp.int32(0),
    )
    iterate = control.loop(unfinished, advance, iterate, bound)
    return iterate.found._replace(is_empty=iterate.found.is_empty | (iterate.entering >= 0))
