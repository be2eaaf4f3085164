"""`jqn.uncertainty.Uncertainty`, the record of error bars."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._base.tree import PyTree, over_batch, pytree
from jqn._interface.memory import check_memory
from jqn._objective.function import as_vector
from jqn._storage.exporting import exportable
from jqn._uncertainty.propagation import Quantities, propagated
from jqn._uncertainty.square_root import SquareRoot
from jqn._uncertainty.table import has_values, names_of, significant, table
from jqn._xla.compiling import Setting, called_once
from jqn._xla.mesh import setting_of

_STRONG_CORRELATION, _MOST_PAIRS = 0.99, 5  # The table lists so many pairs beyond this.
_NOT_VALID = "Not valid: this is no strict minimum, or the data leave some parameters undetermined."
_NO_FREEDOM = "No degrees of freedom are left."


@exportable
@pytree
class Uncertainty:
    """Error bars: a pytree of arrays, with a leading axis for each `vmap`. It prints as a table.

    Attributes:
        x: The point.
        stderr: The standard errors, as a pytree like `x`. They are 0 for a fixed parameter, NaN for
            one on a bound, infinite for one that the data leave undetermined, and NaN at a saddle.
        covariance: The matrix, whose rows are labelled by `names`. Its entries may overflow or
            underflow where `stderr` is right.
        valid: Whether every parameter that is not `held` has a finite error, which the dtype holds.
        held: Which parameters are fixed or on a bound. The other errors take them as known.
        dof: The degrees of freedom: the number of data, less the number of parameters that they
            determine. It is `None` for a likelihood, whose data jqn cannot count.
    """

    x: PyTree
    stderr: PyTree
    covariance: Array
    valid: Array
    held: PyTree
    dof: Array | None = None
    _root: SquareRoot | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the rows of `covariance`, in the order of `ravel_pytree(x)`."""
        return names_of(self.x, np.ndim(self.valid))

    @property
    def correlation(self) -> Array:
        """The correlation matrix. It is NaN for a parameter with no finite error.

        A fixed parameter is correlated with nothing but itself.
        """
        return self._matrix(_correlation)

    def propagate(self, g: Callable[..., Any], args: tuple = ()) -> "Uncertainty":
        """The errors of `g(x, *args)`, exact to first order. `g` may return any real pytree.

        A value that changes along an undetermined direction has an infinite error. Parameters that
        are `held` count as known. The `covariance` of the result is formed only when it is read.

        >>> f = lambda p: ((p["a"] - 3) ** 2 / 0.3**2 + (p["b"] - 1) ** 2 / 0.4**2) / 2
        >>> found = jqn.uncertainty.from_likelihood(f, {"a": 3.0, "b": 1.0})
        >>> found.propagate(lambda p: {"sum": p["a"] + p["b"]})
        name  value  error
        sum       4    0.5
        """
        old = Quantities(self.x, self.stderr, self.valid, self.held, self._checked_root())
        new = over_batch(lambda old: propagated(old, g, args), np.ndim(self.valid))(old)
        return Propagated(new.x, new.stderr, new.valid, new.held, self.dof, new.root)

    def _checked_root(self) -> SquareRoot:
        if self._root is None:
            raise ValueError(
                "These error bars hold no factor of their covariance. Compute them again with "
                "`from_likelihood` or `from_residuals`. For a large fit, let `of` return fewer "
                "quantities: at most 500."
            )
        return self._root

    def _matrix(self, function: Callable[[SquareRoot, PyTree], Array]) -> Array:
        root = self._checked_root()
        *batch, size, width = root.columns.shape
        what, entries = f"A matrix over {size:,} quantities", np.size(self.valid) * size**2
        if not jax.export.is_symbolic_dim(entries):
            check_memory(entries * root.columns.dtype.itemsize, what, "Use `stderr`.")
        if batch or setting_of(root) is not Setting.EAGER:
            return over_batch(function, len(batch))(root, self.stderr)
        return jax.device_put(called_once(function, size * size * width, root, self.stderr))

    def _strong_correlations(self) -> list[str]:
        if self._root is None:
            return []
        matrix = np.asarray(self.correlation)
        pairs = np.argwhere(np.triu(np.abs(matrix) > _STRONG_CORRELATION, 1))
        pairs, names = pairs[np.argsort(-np.abs(matrix[*pairs.T]), kind="stable")], self.names
        lines = [
            f"{names[i]} and {names[j]} have a correlation of {matrix[i, j]:.4f}."
            for i, j in pairs[:_MOST_PAIRS]
        ]
        if (more := len(pairs) - _MOST_PAIRS) > 0:
            lines.append(f"{more:,} more pairs are correlated beyond {_STRONG_CORRELATION}.")
        return lines

    def __repr__(self) -> str:
        if not has_values((self.valid, self.stderr, self.x)):
            return f"Uncertainty(stderr={self.stderr!r}, valid={self.valid!r}, ...)"
        if self.valid.ndim:
            return f"Uncertainty of {self.valid.size} fits, {np.sum(self.valid)} of them valid"
        lines = table(("value", "error"), (self.x, self.stderr, self.held), _cells)
        lines += self._strong_correlations()
        if not self.valid:
            lines += [_NOT_VALID, _NO_FREEDOM] if self.dof == 0 else [_NOT_VALID]
        return "\n".join(lines)


@exportable
@pytree
class Propagated(Uncertainty):
    """That of a function of the parameters. A band has far too many points for a stored matrix."""

    covariance: Array = dataclasses.field(init=False, repr=False)

    def __getattr__(self, name: str) -> Any:
        if name != "covariance":
            raise AttributeError(f"'Uncertainty' object has no attribute {name!r}")
        return self._matrix(_covariance)

    def _strong_correlations(self) -> list[str]:
        """Neighbours in a band are always correlated, which is no reason for doubt."""
        return []

    __repr__ = Uncertainty.__repr__


def _correlation(root: SquareRoot, stderr: PyTree) -> Array:
    return root.correlation(as_vector(stderr, root.columns.dtype))


def _covariance(root: SquareRoot, stderr: PyTree) -> Array:
    return root.covariance(as_vector(stderr, root.columns.dtype))


def _cells(value: Any, error: Any, held: Any) -> tuple[str, str, str]:
    note = ("fixed" if error == 0 else "on a bound") if held else ""
    return significant(value, error), f"{error:.3g}", "undetermined" if np.isinf(error) else note
