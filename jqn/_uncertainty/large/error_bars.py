"""The errors of `of(x)`, by whichever way suits their number and the structure of the fit."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._base.checks import TooLarge
from jqn._base.layout import Layout
from jqn._base.numerics import asymmetric_vector, diagonal_matrix, divide, outer, root, where
from jqn._base.tree import pytree, static
from jqn._interface.sparsity import Sparsity, pattern_of
from jqn._methods.large_fits.objective import LargeSquares
from jqn._methods.large_fits.reduced import DenseFactor
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT
from jqn._objective.function import Function, as_vector
from jqn._objective.jacobians import as_operator
from jqn._sparsity.colouring import Supervariables, colours_of
from jqn._sparsity.grouping import incidence
from jqn._stopping.monitor import positive_sizes
from jqn._uncertainty.covariance import PLAIN_SQUARES, is_free
from jqn._uncertainty.fit import Solution
from jqn._uncertainty.large.inverse import ShiftedInverse, Variances
from jqn._uncertainty.propagation import checked_quantities, quantities_of
from jqn._uncertainty.record import Propagated
from jqn._uncertainty.sandwich import Sandwich
from jqn._uncertainty.square_root import SquareRoot
from jqn._xla.compiling import Setting, eagerly, transformable
from jqn._xla.mesh import setting_of
from jqn._xla.reductions import norm
from jqn._xla.traced import work

_MOST_WITH_COVARIANCE = 500  # More quantities get only their standard errors.
# The entries that the solves for all quantities may touch. That takes about a minute.
_MOST_WORK = 3e10
_PRODUCTS_PER_SOLVE = 300  # as a rule, in an iteration
# A variance is undetermined if the shift has removed more than this share of it. The second holds
# if some direction is undetermined, as one parameter among many has only a small part in that.
_LARGEST_SHIFT_SHARES = 0.05, 1e-3


@pytree
class _Request:
    objective: LargeSquares
    of: Function
    solution: Solution
    sandwich: Sandwich | None
    block_colours: Any  # `None` if each quantity is to be solved for
    n_colours: int = static()
    absolute_sigma: bool = static()
    with_matrix: bool = static()
    image: Layout = static()


def as_large(residuals: Function, solution: Solution) -> LargeSquares | None:
    """`None` if the dense way suits. Within its limit, that is surer than an iteration."""
    sparsity, layout = Sparsity("auto", JACOBIAN_LIMIT), solution.layout
    large = sparsity.objective(residuals, PLAIN_SQUARES, layout) if residuals.size else None
    if large and large.structure is None and sparsity.allows_dense(residuals.size, layout.size):
        return None
    return large


def large_error_bars(
    objective: LargeSquares,
    of: Function,
    solution: Solution,
    absolute_sigma: bool,
    sandwich: Sandwich | None,
) -> Propagated:
    (m, n, count), image = (
        (objective.f.size, solution.layout.size, of.size),
        checked_quantities(of, "of"),
    )
    if sandwich is not None and sandwich.has_complex:
        raise TypeError("A large fit has a sandwich only for real residuals: split complex ones.")
    with_matrix = (
        count <= _MOST_WITH_COVARIANCE and count * (max(m, n) if sandwich else n) <= JACOBIAN_LIMIT
    )
    colours, load = None, count * _solve_work(objective)
    if (
        not with_matrix
        and sandwich is None
        and (found := _block_colours(objective, of)) is not None
    ):
        colours, load = found if found[1] < load else (None, load)
    if load > _MOST_WORK:
        raise TooLarge(
            f"The errors of {count:,} quantities of a fit with {m:,} residuals and {n:,} "
            f"parameters would touch {load:.1e} numbers, and the limit is {_MOST_WORK:.0e}.",
            f"Let `of` return at most {int(_MOST_WORK / _solve_work(objective)):,} at a time.",
        )
    n_colours = 0 if colours is None else int(colours.max(initial=0)) + 1
    request = _Request(
        objective,
        of,
        solution,
        sandwich,
        colours,
        n_colours,
        absolute_sigma and sandwich is None,
        with_matrix,
        image,
    )
    if (setting := setting_of(request)) is not Setting.STAGED:
        keeps_rules = setting is Setting.TRANSFORMED

        def shared(f: Function) -> Function:
            return f.shared(keeps_rules or f.has_rules)

        request = dataclasses.replace(request, objective=objective.with_each(shared), of=shared(of))  # type: ignore[arg-type]
    if setting is not Setting.EAGER:
        return transformable(_error_bars, request, setting)(request)
    with jax.debug_nans(False):
        return jax.block_until_ready(eagerly(_error_bars, request, objective.work(n))(request))


def _solve_work(objective: LargeSquares) -> float:
    if (structure := objective.structure) is None:
        return _PRODUCTS_PER_SOLVE * 2 * work(objective.f.traced.jaxpr, _PRODUCTS_PER_SOLVE)
    entries = structure.tiling.rows.size * structure.tiling.columns.shape[1]
    entries += structure.reduced.solve_work if structure.reduced else 0
    is_factored = (
        structure.reduced is None or structure.reduced.is_exact
    ) and not objective.omits_rows
    return entries * (1 if is_factored else _PRODUCTS_PER_SOLVE)


def _block_colours(objective: LargeSquares, of: Function) -> tuple[np.ndarray, float] | None:
    """Those of `ShiftedInverse.by_blocks` and its work, if it applies."""
    structure = objective.structure
    if structure is None or structure.block_columns is None or objective.omits_rows:
        return None
    if not isinstance(structure.reduced, DenseFactor | None):
        return None
    if (pattern := pattern_of(of, JACOBIAN_LIMIT)) is None:
        return None
    columns, n = np.asarray(structure.block_columns), pattern.shape[1]
    blocks = np.full(n + 1, -1)
    blocks[columns] = np.arange(len(columns))[:, None]
    colours = colours_of(Supervariables.of(pattern.sets @ incidence(blocks[:n], len(columns)).T))
    passes = columns.shape[1] * (int(colours.max()) + 1) + (
        structure.reduced.order if structure.reduced else 0
    )
    return colours, passes * (_solve_work(objective) + work(of.traced.jaxpr, 1))


def _error_bars(request: _Request) -> Propagated:
    objective, x, box = request.objective, request.solution.x, request.solution.box
    jacobian, residuals = objective.jacobian(x), objective.residuals(x)
    product, units = as_operator(objective.residuals, x), divide(1.0, jacobian.column_norms())
    irregular = asymmetric_vector(x) * where(units > 0, units, positive_sizes(jnp.abs(x)))
    n_data = ((residuals != 0) | (product(irregular) != 0)).sum(dtype=jnp.int32)
    misfit, is_absolute = norm(residuals), request.absolute_sigma
    free = is_free(
        box, x, units * (1 if is_absolute else divide(misfit, root(n_data.astype(x.dtype))))
    )
    is_invalid = ~jnp.isfinite(product(where(free, irregular, 0)) + residuals).all()

    slopes = weights = spread = None
    if request.sandwich is not None:
        slopes, weights = request.sandwich.slopes_and_curvatures(residuals)

        def spread(v: Array) -> Array:
            return slopes * residuals * divide(1.0, misfit) * product(v)

    inverse = ShiftedInverse.of(jacobian, where(free, where(units > 0, units, 1), 0), weights)

    def quantities(x: Array) -> Array:
        return as_vector(dataclasses.replace(request.of, forward_only=False)(x).outputs, x.dtype)

    values, change = quantities(x), as_operator(quantities, x)
    if request.block_colours is not None:
        found = inverse.by_blocks(change, request.block_colours, request.n_colours)
    else:
        transposed, index = jax.vjp(quantities, x)[1], jnp.arange(values.size, dtype=jnp.int32)
        found = inverse.by_solves(
            lambda i: transposed((index == i).astype(x.dtype))[0],
            values.size,
            spread,
            request.with_matrix,
            max(x.size, residuals.size, values.size),
        )

    nullity = inverse.nullity()
    dof = jnp.maximum(n_data - free.sum(dtype=jnp.int32) + nullity, 0)
    factor = n_data.astype(x.dtype) if request.sandwich is not None else 1
    scatter = 1 if is_absolute else misfit * root(divide(factor, dof.astype(x.dtype)))
    largest = where(
        nullity > 0, _LARGEST_SHIFT_SHARES[1], jnp.full_like(misfit, _LARGEST_SHIFT_SHARES[0])
    )
    lacks_variance = (dof == 0) & (not is_absolute) & (found.sizes > 0)
    is_undetermined = (jnp.abs(found.shift_shares) > largest) | lacks_variance
    stderr = where(found.values >= 0, found.sizes * scatter * root(found.values), jnp.nan)
    stderr = where(is_invalid, jnp.nan, where(is_undetermined, jnp.inf, stderr))

    def depends_on(chosen: Array) -> Array:
        return change(where(chosen, irregular, 0)) != 0

    is_on_a_bound, square_root = ~free & (box.lower != box.upper), _square_root(found, stderr)
    new = quantities_of(
        request.image, values, stderr, depends_on, (~free, is_on_a_bound), square_root
    )
    return Propagated(new.x, new.stderr, new.valid, new.held, dof, new.root)


def _square_root(found: Variances, stderr: Array) -> SquareRoot | None:
    """Each undetermined quantity gets a direction of its own."""
    if found.matrix is None:
        return None
    is_finite = jnp.isfinite(stderr)
    scales = where(is_finite, divide(1.0, root(found.values)), 0)
    correlation = where(outer(is_finite, is_finite), found.matrix, 0) * outer(scales, scales)
    eigenvalues, vectors = jnp.linalg.eigh(correlation)
    determined = where(jnp.isinf(stderr), 0, stderr)[:, None] * vectors * root(eigenvalues)[None, :]
    columns = jnp.concatenate(
        [determined, diagonal_matrix(jnp.isinf(stderr).astype(stderr.dtype))], 1
    )
    is_undetermined = jnp.concatenate([jnp.zeros_like(is_finite), jnp.isinf(stderr)])
    return SquareRoot(columns, is_undetermined, jnp.zeros((), stderr.dtype))
