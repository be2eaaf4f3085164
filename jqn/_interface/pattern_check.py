"""Check a pattern that the user gives against a product with the Jacobian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.numerics import asymmetric_vector
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.large_fits.objective import LargeSquares
from jqn._objective.jacobians import as_operator
from jqn._stopping.monitor import positive_sizes
from jqn._xla.compiling import Setting, eagerly
from jqn._xla.mesh import setting_of

# A start is often special, such as all zeros. So a pattern is checked at this relative distance.
_CHECK_DISTANCE = 1e-2


def _unexplained_rows(objective: LargeSquares, feasible_set: FeasibleSet, x: Array) -> Array:
    """Where a product with the Jacobian differs from the one that the pattern gives."""
    assert objective.structure is not None
    tiling, sizes = objective.structure.tiling, positive_sizes(jnp.abs(x))
    away = feasible_set.free_part(x, jnp.zeros_like(x), sizes * asymmetric_vector(x))
    x, v = feasible_set.project(x + _CHECK_DISTANCE * away), sizes * asymmetric_vector(x, x.size)
    product = as_operator(objective.residuals, x)
    exact, terms = product(v), tiling.scaled(tiling.tiles(product, x), v)
    found, size = (tiling.row_sums(each, exact.size) for each in (terms, jnp.abs(terms)))
    is_left_out = objective.omits_rows & (tiling.row_sums(jnp.ones_like(terms), exact.size) == 0)
    is_wrong = jnp.abs(found - exact) > jnp.finfo(x.dtype).eps ** 0.5 * size
    return is_wrong & jnp.isfinite(exact) & ~is_left_out


def is_pattern_right(objective: LargeSquares, feasible_set: FeasibleSet, x: Array) -> Any:
    """With concrete values, a wrong one is an error."""
    inputs: tuple = jax.lax.stop_gradient((objective, feasible_set, x))
    if setting_of(inputs) is not Setting.EAGER:
        return ~_unexplained_rows(*inputs).any()
    inputs = objective.shared_for_solving(x, True), feasible_set, x
    with jax.debug_nans(False):
        is_wrong = eagerly(_unexplained_rows, inputs, objective.work(x.size))(*inputs)
    refuse_wrong_rows(is_wrong)
    return True


def refuse_wrong_rows(is_wrong: Any) -> None:
    if (rows := np.flatnonzero(is_wrong)).size:
        others = f", as do {rows.size - 1:,} more" if rows.size > 1 else ""
        raise ValueError(
            f"The sparsity pattern is wrong: residual {rows[0]:,} depends on a parameter that its "
            f"row lacks{others}. The columns are in the order of `ravel_pytree(x0)`. "
            "`jqn.least_squares` finds the pattern of a JAX function by itself."
        )
