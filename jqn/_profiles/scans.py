"""The least rise with one quantity held at each of some values."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn import sqp
from jqn._base.numerics import epsilon, where
from jqn._base.status import Status, is_success
from jqn._objective.function import Function
from jqn._profiles.extremes import MOST_ITERATIONS
from jqn._profiles.quantities import Quantities
from jqn._profiles.rise import Lowest, Rise
from jqn._profiles.staging import evaluated, scanned


def scan(rise: Rise, function: Function, values: Array) -> tuple[Array, Lowest]:
    """The solves go outwards on each side of the fit, and each starts where the last has ended."""
    quantity = Quantities.of(function, rise)
    order, rows = _outwards(values, quantity.centre)
    points, rises = scanned(_next_point, (rise, quantity), rise.centre, rows)[1]
    return _in_order(rises, order), evaluated(Rise.lowest_among, rise, points, rises)


@jax.jit
def _outwards(values: Array, centre: Array) -> tuple[Array, tuple[Array, Array]]:
    """The order, and in that order each value and whether it is the first on its side."""
    is_below = values < centre
    order = jnp.lexsort((jnp.abs(lax.stop_gradient(values - centre)), is_below))
    return order, (values[order], is_below[order] != jnp.roll(is_below[order], 1))


@jax.jit
def _in_order(rises: Array, order: Array) -> Array:
    return jnp.zeros_like(rises).at[order].set(rises)


def _next_point(shared: tuple[Rise, Quantities], last: Array, row: tuple) -> tuple[Array, tuple]:
    (rise, quantity), (value, is_first) = shared, row

    def objective(u: Array) -> tuple[Array, Array]:
        # The solver takes the noise from the size of the value, which a difference has lost.
        return (change := rise(u)) + rise.rounding / epsilon(u), change

    found = sqp.run(
        objective,
        _start(is_first, rise.centre, last),
        eq=lambda u: (quantity(u) - value) / quantity.errors,
        bounds=(rise.box.lower, rise.box.upper),
        hess_inv0=rise.covariance,
        max_iter=MOST_ITERATIONS,
        has_aux=True,
    )
    is_off = value != quantity.centre[0]
    return _outcome(found.x, found.aux, found.status, last, rise.is_exact, is_off)


@jax.jit
def _start(is_first: Array, centre: Array, last: Array) -> Array:
    return lax.stop_gradient(where(is_first, centre, last))


@jax.jit
def _outcome(
    u: Array, value: Array, status: Array, last: Array, is_exact: Array, is_off: Array
) -> tuple[Array, tuple]:
    """The next start, and the point with its rise."""
    is_least = is_success(status) | (status == Status.LEVELLED_OFF.value)
    value = where(is_least, value, where(status == Status.INFEASIBLE.value, jnp.inf, jnp.nan))
    value = where(is_exact, where(is_off, jnp.inf, jnp.zeros_like(value)), value)
    return where(is_success(status), u, last), (u, value)
