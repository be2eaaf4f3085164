"""Variances from the inverse of the scaled `JᵀJ`.

That may be singular, so it gets a small shift. A variance is found for two multiples of the shift,
and extrapolated to none. One that changes much between them lies along an undetermined direction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, epsilon, where
from jqn._methods.large_fits.damping import least_damping
from jqn._xla.control import when, while_loop
from jqn._xla.reductions import max_abs, norm

# If rounding has made the matrix indefinite, the shift is multiplied by this, up to so many times.
_MORE_SHIFT, _MOST_SHIFTS = 16.0, 3
# An iteration aims at the first power of the machine epsilon, and has failed above the second.
_TOLERANCE_POWER, _FAILURE_POWER = 0.6, 0.4
# Up to nearly so many undetermined directions are counted exactly. More are estimated.
_PROBES = 16
_LEAST_PROJECTION = 1e-4  # The squared projection of two of them is seldom less, unless it is none.
_BATCH_ENTRIES = 2**22  # Right sides are solved for in batches of so many entries.


class Variances(NamedTuple):
    """Each quantity's is `sizes² · values`."""

    sizes: Array
    values: Array
    shift_shares: Array  # the share of each that the shift had removed
    matrix: Array | None  # with `values` on its diagonal, if there are few


class ShiftedInverse(NamedTuple):
    jacobian: Any
    units: Array  # They are zero for the parameters that are held.
    weights: Array | None  # on the squares of the residuals
    shift: Array

    @staticmethod
    def of(jacobian: Any, units: Array, weights: Array | None) -> "ShiftedInverse":
        first = ShiftedInverse(
            jacobian, units, weights, jnp.full_like(units[0], 2 * least_damping(units))
        )
        if not jacobian.is_factored:
            return first

        def attempt(carry: tuple) -> tuple:
            shift, count = carry
            is_definite = (
                dot(ones := jnp.ones_like(units), first._replace(shift=shift).solver()(ones)) > 0
            )
            return where(is_definite, shift, _MORE_SHIFT * shift), where(
                is_definite, _MOST_SHIFTS, count + 1
            )

        start = first.shift, jnp.int32(0)
        return first._replace(
            shift=while_loop(lambda c: c[1] < _MOST_SHIFTS, attempt, start, _MOST_SHIFTS)[0]
        )

    def solver(self) -> Callable[[Array], Array]:
        """It gives NaN where an iteration has not converged."""
        eps, units = epsilon(self.units), self.units
        solve = self.jacobian.solver(units, self.shift, eps**_TOLERANCE_POWER, self.weights)
        if self.jacobian.is_factored:
            return solve

        def checked(b: Array) -> Array:
            image = self.jacobian.normal_product(units * (z := solve(b)), self.weights)
            error = norm(b - where(units > 0, units * image, 0) - self.shift * z)
            # Along an undetermined direction `z` is huge, and so is the rounding of its image.
            return where(error <= eps**_FAILURE_POWER * norm(b) + self.shift * norm(z), z, jnp.nan)

        return checked

    def _batch(self, entries: int) -> int | None:
        return max(_BATCH_ENTRIES // entries, 1) if self.jacobian.is_factored else None

    def nullity(self) -> Array:
        """The number of undetermined directions, from the projection of random vectors on them."""
        solve, is_free = self.solver(), self.units > 0
        probes = jax.random.normal(jax.random.key(0), (_PROBES, is_free.size), self.units.dtype)
        probes = where(is_free[None, :], probes, 0)

        def projected(rows: Array) -> Array:
            images = self.shift * lax.map(solve, rows, batch_size=self._batch(is_free.size))
            return where(jnp.isfinite(images) & is_free[None, :], images, 0)

        def counted(_: Array) -> Array:
            """The Ritz values of the projection are near 1 or 0."""
            basis = jnp.linalg.qr((images := projected(probes)).T)[0].T
            count = (jnp.linalg.eigvalsh(dot(basis, projected(basis).T)) > 1 / 4).sum(
                dtype=jnp.int32
            )
            trace = jnp.round(jnp.sum(probes * images) / _PROBES).astype(jnp.int32)
            return where(count < _PROBES, count, jnp.maximum(trace, count))

        if self.jacobian.is_factored:
            return counted(jnp.int32(0))
        # Each iteration is costly, so two of them show first whether there is anything to count.
        return when(jnp.sum(projected(probes[:2]) ** 2) > _LEAST_PROJECTION, counted, jnp.int32(0))

    def by_solves(
        self,
        gradient: Callable[[Array], Array],
        count: int,
        spread: Any,
        with_matrix: bool,
        entries: int,
    ) -> Variances:
        """`gradient(i)` is that of quantity `i`. A sandwich has the function `spread`, whose
        squared length is the variance, given the product of the inverse with the gradient."""
        solve = self.solver()

        def of_quantity(i: Array) -> tuple:
            b = where(self.units > 0, self.units * gradient(i), 0)
            b *= divide(1.0, size := max_abs(b))
            first = solve(b)
            more = self.shift * solve(first)
            sides = (
                (b, first + more) if spread is None else (spread(self.units * (first + more)),) * 2
            )
            share = divide(dot(b, more), dot(b, first))
            return size, dot(*sides), share, sides if with_matrix else None

        indices = jnp.arange(count, dtype=jnp.int32)
        *found, sides = lax.map(of_quantity, indices, batch_size=self._batch(entries))
        return Variances(*found, matrix=dot(sides[0], sides[1].T) if with_matrix else None)  # type: ignore[misc]

    def by_blocks(
        self, product: Callable[[Array], Array], colours: Array, n_colours: int
    ) -> Variances:
        """From the `product` of the quantities' Jacobian with each column of a square root of the
        inverse. No quantity depends on two blocks of one colour, so those share their products."""
        structure, dtype = self.jacobian.structure, self.units.dtype
        blocks, order = structure.block_columns, structure.reduced.order if structure.reduced else 0
        size = 0 if blocks is None else blocks.shape[1]

        def deviations(shift: Array) -> Array:
            eliminated = self.jacobian.eliminated(self.units, shift)
            lower: Any = structure.reduced.factor(eliminated.reduced_half, shift) if order else None

            def add_column(total: Array, j: Array) -> tuple[Array, None]:
                own = shared = None
                if size:
                    slots = size * colours[:, None] + jnp.arange(size, dtype=jnp.int32)[None, :]
                    own = (slots == j - order).astype(dtype)
                if order:
                    unit = (jnp.arange(order, dtype=jnp.int32) == j).astype(dtype)
                    shared = jax.scipy.linalg.solve_triangular(lower, unit, trans=1, lower=True)
                return jnp.hypot(
                    total, product(self.units * eliminated.back_substituted(own, shared))
                ), None

            columns = jnp.arange(order + size * n_colours, dtype=jnp.int32)
            return lax.scan(add_column, jnp.zeros_like(product(self.units)), columns)[0]

        once, twice = lax.map(deviations, self.shift * jnp.array([1, 2], dtype))
        shares = 1 - divide(twice, once, 1.0) ** 2
        return Variances(once, 1 + shares, shares, None)
