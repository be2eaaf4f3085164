"""The contour of the profile of two quantities.

The first four points are the extremes of each quantity. Every further point divides the widest gap:
it lies on the perpendicular bisector of the chord. Unlike rays from the centre, this also follows
the hollow side of a curved region. Lengths and angles are those in which the ellipse of the
covariance is a circle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import divide, dot, epsilon, length, root, where
from jqn._base.status import Status, is_success
from jqn._objective.function import Function
from jqn._profiles.extremes import End, Extreme, Region
from jqn._profiles.rise import Lowest, Rise
from jqn._profiles.staging import evaluated, scanned

_AXES = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])  # anticlockwise
FEWEST_POINTS = len(_AXES)
_LEAST_TURN = 0.25  # in radians, so that a straight part gets points too


class _Polygon(NamedTuple):
    """The points in the order in which they are found. Those not found are NaN."""

    u: Array
    q: Array  # the standardised quantities
    following: Array  # the index of the next point, anticlockwise
    places: Array  # They increase anticlockwise, and lie in `[0, FEWEST_POINTS)`.


class _Task(NamedTuple):
    start: Array
    direction: Array
    line: tuple[Array, Array]
    before: Array  # the index of the point after which the new one goes


def contour(rise: Rise, function: Function, sigma: Array, index: Array) -> tuple[Array, Lowest]:
    """`index` numbers the points."""
    region = Region.of(rise, function, sigma)
    quantities = region.quantities
    whitening = _whitening(quantities.gradients, rise.covariance)
    first = _first_polygon(evaluated(Region.starts, region), index)
    polygon, ends = scanned(_next_point, (region, whitening), first, index)
    status, lowest = evaluated(Region.judged, region, ends)
    return _in_order(ends.values, status, polygon.places, rise.is_exact, quantities.centre), lowest


@jax.jit
def _first_polygon(starts: Array, index: Array) -> _Polygon:
    """Its first points are only the starts of their solves."""
    unknown = jnp.full((len(index), starts.shape[1]), jnp.nan, starts.dtype)
    return _Polygon(
        u=unknown.at[:FEWEST_POINTS].set(starts),
        q=jnp.full((len(index), 2), jnp.nan, starts.dtype),
        following=(index + 1) % FEWEST_POINTS,
        places=index.astype(starts.dtype),
    )


@jax.jit
def _whitening(gradients: Array, covariance: Array) -> Array:
    """The inverse of the Cholesky factor of the pair's correlation matrix."""
    correlation = dot(gradients[0], dot(covariance, gradients[1]))
    rest = root(jnp.maximum(1 - correlation**2, epsilon(correlation) ** 0.5))
    return jnp.array([[1, 0], [-correlation / rest, 1 / rest]], rest.dtype)


def _next_point(shared: tuple, polygon: _Polygon, index: Array) -> tuple[_Polygon, Extreme]:
    region, whitening = shared
    task = _task(polygon, index, whitening)
    found = region.extreme(task.start, task.direction, slice(None), task.line)
    scales = region.quantities.centre, region.quantities.errors
    return _with_point(polygon, index, task.before, found, *scales), found


@jax.jit
def _task(polygon: _Polygon, index: Array, whitening: Array) -> _Task:
    points = dot(polygon.q, whitening.T)
    chords = points[polygon.following] - points
    before = _widest_gap(lax.stop_gradient(chords), polygon.following)
    tangent = chords[before] * divide(1.0, length(chords[before]))
    normal, after = jnp.stack([tangent[1], -tangent[0]]), polygon.following[before]
    line = dot(tangent, whitening), dot(tangent, points[before] + points[after]) / 2
    start, is_first = (polygon.u[before] + polygon.u[after]) / 2, index < FEWEST_POINTS
    axis = jnp.asarray(_AXES, start.dtype)[jnp.minimum(index, FEWEST_POINTS - 1)]
    return _Task(
        start=lax.stop_gradient(where(is_first, polygon.u[index], start)),
        direction=where(is_first, axis, dot(normal, whitening)),
        line=(where(is_first, 0, line[0]), where(is_first, 0, line[1])),
        before=before,
    )


def _widest_gap(chords: Array, following: Array) -> Array:
    """A chord counts for more where the polygon turns, as it may cut off a narrow tip there."""
    lengths = jnp.linalg.norm(chords, axis=1)
    tangents = chords * divide(1.0, lengths)[:, None]
    at_end = jnp.nan_to_num(jnp.linalg.norm(tangents[following] - tangents, axis=1))
    turns = at_end + jnp.zeros_like(at_end).at[following].max(at_end)
    gaps = lengths * (_LEAST_TURN + turns)
    return jnp.argmax(where(jnp.isnan(gaps), -1, gaps)).astype(jnp.int32)


@jax.jit
def _with_point(
    polygon: _Polygon, index: Array, before: Array, found: Extreme, centre: Array, errors: Array
) -> _Polygon:
    is_found = is_success(found.status) | (found.status == Status.LEVELLED_OFF.value)
    u, q = (where(is_found, v, jnp.nan) for v in (found.u, (found.values - centre) / errors))
    following, places = polygon.following, polygon.places
    after, is_first = following[before], index < FEWEST_POINTS
    place = (places[before] + where(after == 0, FEWEST_POINTS, places[after])) / 2
    inserted = following.at[index].set(after).at[before].set(index)
    return lax.stop_gradient(
        _Polygon(
            u=polygon.u.at[index].set(u),
            q=polygon.q.at[index].set(q),
            following=where(is_first, following, inserted),
            places=where(is_first, places, places.at[index].set(place)),
        )
    )


@jax.jit
def _in_order(values: Array, status: Array, places: Array, is_exact: Array, centre: Array) -> Array:
    values = where(status[:, None] <= End.AT_BOUND.value, values, jnp.nan)
    return where(is_exact, centre[None, :], values[jnp.argsort(places)])
