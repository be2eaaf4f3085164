"""The option `hess_inv0`, checked for each kind of model."""

from typing import Any

import numpy as np
from jax import Array

from jqn._base.layout import Layout, arrays_of, is_numeric, library_for
from jqn._base.numerics import epsilon
from jqn._base.tree import is_traced
from jqn._methods.initial_matrix import FromHessian


def initial_diagonal(given: Any, layout: Layout) -> Array:
    """`hess_inv0` as a positive scalar or vector."""
    if isinstance(given, str) or (is_numeric(given) and _is_matrix(given, layout)):
        raise ValueError(
            "A limited-memory method takes a scalar, a diagonal shaped like `x0` or a function "
            'as `hess_inv0`. A matrix or "exact" needs a dense method such as `jqn.bfgs`.'
        )
    diagonal = layout.spread("hess_inv0", arrays_of(given), 1.0)
    if not is_traced(diagonal) and not ((diagonal > 0) & (diagonal < np.inf)).all():
        raise ValueError("`hess_inv0` must be positive and finite.")
    return diagonal


def initial_limited(given: Any, layout: Layout) -> Any:
    """`hess_inv0` for a limited-memory method: a scalar, a vector, a function or `None`."""
    return given if given is None or is_function(given, layout) else initial_diagonal(given, layout)


def is_function(given: Any, layout: Layout) -> bool:
    """A model may be callable and still be a diagonal shaped like the parameters."""
    return callable(given) and not layout.matches(arrays_of(given))


def _is_matrix(given: Any, layout: Layout) -> bool:
    return np.shape(given) == (layout.size, layout.size) and not layout.matches(given)


def initial_dense(given: Any, layout: Layout) -> Array | FromHessian | None:
    """`hess_inv0` for a dense method; an array is a scalar, a vector or a matrix."""
    if given is None:
        return None
    if isinstance(given, str) and given == "exact":
        return FromHessian()
    if isinstance(given, str) or is_function(given, layout):
        raise ValueError(
            "A dense method takes a scalar, a diagonal shaped like `x0`, a matrix or "
            f'"exact" as `hess_inv0`; got {given!r}. A function needs `jqn.lbfgs`.'
        )
    if not (is_numeric(given) and _is_matrix(given, layout)):
        return initial_diagonal(given, layout)
    matrix = library_for(given).asarray(given, layout.dtype)
    if not is_traced(matrix) and not _is_definite(np.asarray(matrix)):
        raise ValueError("A matrix given as `hess_inv0` must be symmetric positive definite.")
    return layout.interleaved((matrix + matrix.T) / 2)


def _is_definite(matrix: np.ndarray) -> bool:
    # A matrix from `inv` is symmetric only as far as its conditioning allows.
    symmetric = (
        np.abs(matrix - matrix.T).max() <= 2 * epsilon(matrix) ** (1 / 3) * np.abs(matrix).max()
    )
    try:
        return bool(symmetric and np.isfinite(np.linalg.cholesky((matrix + matrix.T) / 2)).all())
    except np.linalg.LinAlgError:
        return False
