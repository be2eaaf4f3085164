"""A sum of squared residuals, or of a robust loss of them, and its points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.checks import TooLarge
from jqn._base.numerics import diagonal_of, divide, epsilon, root, tiny, where
from jqn._base.points import Point
from jqn._base.tree import PyTree, pytree, static
from jqn._objective.function import Evaluation, VectorFunction, as_vector
from jqn._objective.problem_type import ProblemType
from jqn._xla.control import when
from jqn._xla.orthogonal import triangular_factor
from jqn._xla.reductions import gram_matrix, is_long
from jqn._xla.small_matrices import cholesky

JACOBIAN_LIMIT = 100_000_000  # 800 MB in float64, and a few copies are live at once


@pytree
class Linearised(Point):
    """A point with the QR factorisation of its Jacobian: `J = Q·factor`, and `projected = Qᵀr`.

    Both have one row more than there are parameters. In that last row the factor is zero, and
    `projected` holds the norm of the residuals that no step can remove.
    """

    factor: Array
    projected: Array


def _huber(z: Array) -> Array:
    return where(z <= 1, z, 2 * jnp.sqrt(where(z <= 1, 1, z)) - 1)


# Each is a function of the squared residual, in units of `f_scale`.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def _square(v: Array) -> Array:
    return v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else v**2


def _widest_real(residuals: PyTree) -> np.dtype:
    return max(
        (np.finfo(v.dtype).dtype for v in jax.tree.leaves(residuals)), key=lambda d: d.itemsize
    )


def check_jacobian_size(m: int | None, n: int, limit: int | None, advice: str) -> None:
    """`m` is the number of residuals, or `None` while that is not known."""
    entries = max(m or 0, n) * n
    if limit is not None and entries > limit:
        sizes = f"{n:,} parameters" if m is None else f"{m:,} residuals and {n:,} parameters"
        raise TooLarge(
            f"{sizes} need a matrix of {entries:,} entries, and the limit is {limit:,}.", advice
        )


@pytree
class Squares(ProblemType):
    f_scale: Any
    loss: str = static()
    jacobian_limit: int | None = static()

    objective_type = VectorFunction

    def told_shape(self) -> tuple[int, ...]:
        return (1,)

    def check_size(self, n: int, sizes: list[int]) -> None:
        m = sizes[0] if sizes else None
        if m == 0:
            raise ValueError("`residuals` returned nothing: there are no data to fit.")
        advice = (
            'If JAX can differentiate the residuals, pass them alone with `sparsity="auto"` or '
            '`"matrix-free"`. Or pass `jacobian_limit=None`, if memory holds a few such matrices.'
        )
        check_jacobian_size(m, n, self.jacobian_limit, advice)

    def _of_square(self, square: Array) -> Array:
        if self.loss == "linear":
            return square
        unit = jnp.asarray(self.f_scale, square.dtype) ** 2
        return unit * LOSSES[self.loss](square / unit)

    def value(self, outputs: PyTree) -> Array:
        terms = jax.tree.map(lambda v: self._of_square(_square(v)), outputs)
        return as_vector(terms, _widest_real(outputs)).sum() / 2

    def _weights(self, residuals: Array) -> Array:
        """The square root of the derivative of the loss, for real and imaginary parts alike."""
        slope = jax.jvp(self._of_square, (_square(residuals),), (jnp.ones_like(residuals.real),))[1]
        weight = root(slope)
        return jax.lax.complex(weight, weight) if jnp.iscomplexobj(residuals) else weight

    def weighted(self, outputs: PyTree, rows: Array) -> Array:
        """`rows`, whose last axis runs over the residuals, times the weights of the loss."""
        if self.loss == "linear":
            return rows
        weights = as_vector(jax.tree.map(self._weights, outputs), rows.dtype)
        return weights.reshape((1,) * (rows.ndim - 1) + (-1,)) * rows

    def point(self, x: Array, evaluation: Evaluation, *constraints: Evaluation) -> Linearised:
        """A robust loss enters as weights. The secant update learns its other curvature."""
        residuals, columns = as_vector(evaluation.outputs, x.dtype), evaluation.derivative.T
        residuals, columns = (self.weighted(evaluation.outputs, v) for v in (residuals, columns))

        def joined() -> Array:
            return jnp.concatenate([columns, residuals[None, :]])

        gram = gram_matrix(table := joined())
        factor, is_accurate = factor_of_gram(gram)
        # The QR factorisation is rare. If it joins long columns itself, XLA need not store them.
        is_stored = not is_long(residuals.size)
        factor = when(~is_accurate, lambda _: _by_qr(table if is_stored else joined()), factor)
        is_at_hand = self.loss == "linear" and _widest_real(evaluation.outputs) == x.dtype
        value = gram[-1, -1] / 2 if is_at_hand else self.value(evaluation.outputs)
        return Linearised(
            x=x,
            value=value,
            grad=gram[-1, :-1],
            aux=evaluation.aux,
            factor=factor[:, :-1],
            projected=factor[:, -1],
        )


def factor_of_gram(gram: Array) -> tuple[Array, Array]:
    """The triangular factor, and whether the Gram matrix has left it at least half its digits."""
    squares, is_last = diagonal_of(gram), np.arange(len(gram)) == len(gram) - 1
    # The last pivot is zero in an exact fit, so it is raised for the factorisation's sake.
    corner = np.outer(is_last, is_last)
    upper = cholesky(where(corner, 2 * gram, gram)).T
    pivots = diagonal_of(upper) ** 2
    floor = jnp.maximum(epsilon(gram) ** 0.5 * squares, tiny(gram) / epsilon(gram))
    return where(corner, root(pivots[-1] - squares[-1]), upper), jnp.all(pivots > floor)


def _by_qr(table: Array) -> Array:
    # A variable on its bound may have an infinite derivative. Any other rejects the trial.
    table = where(jnp.isfinite(table), table, 0)
    sizes = jax.lax.stop_gradient(jnp.abs(table).max(axis=1))  # Their squares may overflow.
    return triangular_factor(table * divide(1.0, sizes)[:, None], by_rows=True) * sizes[None, :]
