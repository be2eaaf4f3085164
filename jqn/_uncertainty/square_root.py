"""A square root of a covariance, and its propagation through a Jacobian."""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, dot, where
from jqn._base.tree import pytree
from jqn._storage.exporting import exportable
from jqn._xla.reductions import column_norms


@exportable
@pytree
class SquareRoot:
    """The covariance is `C·Cᵀ`, where `C` has those `columns` that are not `is_undetermined`.

    Each of the others is a direction along which the data allow any change.
    """

    columns: Array
    is_undetermined: Array
    # The relative error of the undetermined directions. A sum of their entries that cancels to
    # this share of its terms counts as zero.
    accuracy: Array

    @property
    def determined(self) -> Array:
        return where(self.is_undetermined[None, :], 0, self.columns)

    @property
    def stderr(self) -> Array:
        is_unbounded = (self.is_undetermined[None, :] & (self.columns != 0)).any(axis=1)
        errors = where(is_unbounded, jnp.inf, column_norms(self.determined.T))
        return where(jnp.isfinite(self.columns).all(axis=1), errors, jnp.nan)

    def mapped(self, jacobian: Array) -> "SquareRoot":
        """That of a linear function of the quantities."""
        image, terms = dot(jacobian, self.columns), dot(jnp.abs(jacobian), jnp.abs(self.columns))
        cancels = self.is_undetermined[None, :] & (jnp.abs(image) <= self.accuracy * terms)
        return SquareRoot(where(cancels, 0, image), self.is_undetermined, self.accuracy)

    def covariance(self, stderr: Array) -> Array:
        """The row of a quantity with no finite error holds its `stderr`, as `with_marks` says."""
        return with_marks(dot(self.determined, self.determined.T), stderr)

    def correlation(self, stderr: Array) -> Array:
        rows = self.determined * divide(1.0, stderr)[:, None]
        matrix = where(jnp.eye(len(rows), dtype=bool), 1, jnp.clip(dot(rows, rows.T), -1, 1))
        is_known = jnp.isfinite(stderr)
        return where(is_known[:, None] & is_known[None, :], matrix, jnp.nan)


def with_marks(covariance: Array, stderr: Array) -> Array:
    """With infinity or NaN in the row and column of such an error, and zero in those of zero."""
    for mark in (jnp.inf, jnp.nan, 0.0):
        is_marked = jnp.isnan(stderr) if mark != mark else stderr == mark
        covariance = where(is_marked[:, None] | is_marked[None, :], mark, covariance)
    return covariance
