"""Profile intervals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import dot, root, where
from jqn._base.status import Status
from jqn._base.tree import PyTree, pytree
from jqn._objective.function import Function
from jqn._profiles.extremes import End, Extreme, Region
from jqn._profiles.rise import Rise
from jqn._profiles.staging import evaluated, mapped
from jqn._storage.exporting import exportable
from jqn._uncertainty.propagation import unravelled
from jqn._uncertainty.table import has_values, significant, table


@exportable
@pytree
class Interval:
    """Profile intervals: a pytree of arrays, with a leading axis for each `vmap`.

    It prints as a table.

    Attributes:
        x: The quantities at the fit.
        lower: Their lower ends, as values and not as distances. An end is infinite if it is open
            and the quantity has no limit there, and NaN if it has failed.
        upper: Their upper ends.
        lower_status: For each lower end, a `jqn.uncertainty.End` value.
        upper_status: The same for the upper ends.
        valid: Whether every end is found or at a bound, and no point was lower than the fit.
        found_lower: Whether some point was lower than the fit. Then fit again from `best`.
        best: The parameters at the lowest point that was seen.
    """

    x: PyTree
    lower: PyTree
    upper: PyTree
    lower_status: PyTree
    upper_status: PyTree
    valid: Array
    found_lower: Array
    best: PyTree

    def __repr__(self) -> str:
        if not has_values(self):
            return f"Interval(lower={self.lower!r}, upper={self.upper!r}, ...)"
        if self.valid.ndim:
            return f"Intervals of {self.valid.size} fits, {np.sum(self.valid)} of them valid"
        trees = self.x, self.lower, self.upper, self.lower_status, self.upper_status
        lines = table(("value", "lower", "upper"), trees, _cells)
        if self.found_lower:
            lines.append("Not valid: the profile found a lower point. Fit again from `best`.")
        elif any((np.asarray(v) == End.FAILED).any() for v in jax.tree.leaves(trees[3:])):
            lines.append(_FAILED)
        return "\n".join(lines)


_FAILED = (
    "Not valid: a solve failed. Give `bounds` where the function is undefined, and check that the "
    "dtype resolves its rise."
)
_NOTES = {End.AT_BOUND: "at a bound", End.OPEN: "open", End.FAILED: "failed"}


def _cells(value: Any, lower: Any, upper: Any, *statuses: Any) -> tuple[str, ...]:
    distances = np.array([value - lower, upper - value])
    least = distances[distances > 0].min(initial=np.inf)
    sides = zip(("lower", "upper"), statuses, strict=True)
    note = ", ".join(f"{side} end {_NOTES[End(s)]}" for side, s in sides if s != End.FOUND)
    is_fixed = lower == upper and set(map(int, statuses)) == {End.AT_BOUND}
    return *(significant(v, least) for v in (value, lower, upper)), "fixed" if is_fixed else note


def interval(rise: Rise, function: Function, sigma: Array) -> Interval:
    """The solves are for all the upper ends, and then for all the lower ones."""
    region, size = Region.of(rise, function, sigma), function.size
    indices = np.tile(np.arange(size, dtype=np.int32), 2)
    rows = _signs(region), indices, evaluated(Region.starts, region)
    return evaluated(_summary, region, mapped(_end, region, rows))


def _signs(region: Region) -> np.ndarray:
    return np.repeat(np.array([1, -1], region.rise.layout.dtype), region.quantities.layout.size)


def _end(region: Region, row: tuple) -> Extreme:
    sign, index, start = row
    is_own = np.arange(region.quantities.layout.size, dtype=np.int32) == index
    return region.extreme(start, sign * is_own.astype(sign.dtype), shown=jnp.asarray(index))


def _by_standard_errors(region: Region) -> Array:
    """The upper and the lower ends of an exact fit, whose rise no solve could resolve."""
    rise, quantities = region.rise, region.quantities
    gradients = where(rise.has_error[None, :], quantities.gradients, 0)
    variances = jnp.sum(dot(gradients, rise.covariance) * gradients, axis=1)
    distances = lax.stop_gradient(quantities.errors * root(2 * region.limit * variances))
    return jnp.stack([quantities.centre + distances, quantities.centre - distances])


def _summary(region: Region, ends: Extreme) -> Interval:
    quantities, is_exact = region.quantities, region.rise.is_exact
    status, lowest = region.judged(ends)
    has_no_limit = (status == End.OPEN.value) & (ends.status != Status.LEVELLED_OFF.value)
    values = where(has_no_limit, _signs(region) * np.inf, ends.values)
    values = where(status == End.FAILED.value, jnp.nan, values)
    values = where(is_exact, _by_standard_errors(region), values.reshape(2, -1))
    status = where(is_exact, End.FOUND.value, status).reshape(2, -1)
    return Interval(
        x=unravelled(quantities.layout, quantities.centre),
        lower=unravelled(quantities.layout, values[1]),
        upper=unravelled(quantities.layout, values[0]),
        lower_status=unravelled(quantities.layout, status[1], jnp.int32),
        upper_status=unravelled(quantities.layout, status[0], jnp.int32),
        valid=(status <= End.AT_BOUND.value).all() & ~lowest.is_lower,
        found_lower=lowest.is_lower,
        best=lowest.x,
    )
