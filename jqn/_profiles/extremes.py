"""The furthest point in some direction of the region in which the rise is below a limit.

The end of an interval is such a point, and so is each point of a contour. Maximising under that
constraint takes one solve, where a search along the profile would nest one solve in another.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn import sqp
from jqn._base.numerics import asymmetric_vector, dot, epsilon, where
from jqn._base.status import Status, first_that_holds, is_success
from jqn._base.tree import pytree
from jqn._objective.function import Function
from jqn._profiles.quantities import Quantities
from jqn._profiles.rise import Lowest, Rise
from jqn._xla.small_matrices import cholesky

# A solve that follows a curved valley to infinity gains a few per cent in an iteration.
MOST_ITERATIONS = 500
# A solve starts at the largest of these shares of the way to where the standard error puts the end,
# at which the rise is within this multiple of the limit.
_FIRST_SHARES, _LARGEST_FIRST_RISE = (1, 1 / 2, 1 / 4, 1 / 16, 1e-2, 1e-4), 4
# The start is moved aside by this share of an error, as a solve that began on a plane of symmetry
# would stay on it, even at a saddle.
_ASIDE = 1e-2
# A solve ends when a whole step changes the quantity by this share of its error. All the digits of
# the dtype would take twice as long.
_LAST_CHANGE = 1e-5
# The rise must then be right to this share, to half its digits, or to so many times its rounding.
_LEAST_SLACK, _ROUNDINGS = 1e-6, 16
# The rise at an end must be right to this share, and the dtype must resolve as much. The end is
# then right to half this share of its distance.
_TOLERANCE = 2e-2
# A solve that is still going, so many standard errors out and below the limit, has found no end.
_FAR = 1e3
# A lower point is looked for at these shares of the way from the fit to each end.
_SHARES_OF_THE_WAY = (1 / 16, 1 / 4, 1 / 2, 3 / 4)
_POINTS_AT_ONCE = 32  # This limits the memory for their evaluation.


class End(enum.IntEnum):
    """How the search for one end of an interval has ended.

    Attributes:
        FOUND: The profile has risen to the limit there.
        AT_BOUND: The quantity can go no further, although the profile is below the limit.
        OPEN: The profile stays below the limit as the parameters run away.
        FAILED: The solve has failed, or the dtype cannot resolve the rise.
    """

    FOUND = 0
    AT_BOUND = 1
    OPEN = 2
    FAILED = 3


class Extreme(NamedTuple):
    u: Array
    values: Array  # of the quantities
    objective: Array  # minus what was maximised
    status: Array  # of the solve


@pytree
class Region:
    rise: Rise
    quantities: Quantities
    limit: Array
    inverse_hessian: Array  # of the Lagrangian, if the rise is quadratic
    slack: Array  # the tolerance on the constraints
    max_iter: Array

    @staticmethod
    def of(rise: Rise, function: Function, sigma: Array) -> "Region":
        settings = _settings(rise.radius(sigma), rise.covariance, rise.is_exact, rise.rounding)
        return Region(rise, Quantities.of(function, rise), *settings)

    def starts(self) -> Array:
        """A start for the greatest value of each quantity, and then for the least of each."""
        rise, gradients, limit = lax.stop_gradient(
            (self.rise, self.quantities.gradients, self.limit)
        )
        steps = dot(jnp.concatenate([gradients, -gradients]), self.inverse_hessian)
        steps += _ASIDE * dot(cholesky(rise.covariance), asymmetric_vector(rise.centre))[None, :]
        steps = where(jnp.isfinite(steps), steps, 0)

        def start(step: Array) -> Array:
            shares = jnp.asarray(_FIRST_SHARES, step.dtype)
            points = jax.vmap(lambda share: rise.inside(rise.centre + share * step))(shares)
            is_near = jax.vmap(rise)(points) <= _LARGEST_FIRST_RISE * limit
            return rise.inside(rise.centre + where(is_near, shares, 0).max() * step)

        return lax.map(start, steps, batch_size=_POINTS_AT_ONCE // len(_FIRST_SHARES))

    def extreme(self, start: Array, direction: Array, shown: Any, line: Any = None) -> Extreme:
        """Maximise `direction·q`, where `q` are the standardised quantities.

        If a `line` is given as `(a, b)`, then `a·q = b` must hold too. The result has only the
        values with the index `shown`, so that the solver's program is the same for any number.
        """
        rise, quantities = self.rise, self.quantities

        def objective(u: Array) -> tuple[Array, Array]:
            values = quantities(u)
            return -dot(direction, quantities.standardised(values)), values[shown]

        def on_line(u: Array) -> Array:
            return dot(line[0], quantities.standardised(quantities(u))) - line[1]

        found = sqp.run(
            objective,
            start,
            eq=None if line is None else on_line,
            ineq=lambda u: self.limit - rise(u),
            bounds=(rise.box.lower, rise.box.upper),
            hess_inv0=self.inverse_hessian,
            ftol=_LAST_CHANGE,
            ctol=self.slack,
            max_iter=self.max_iter,
            has_aux=True,
        )
        return Extreme(found.x, found.aux, found.fun, found.status)

    def judged(self, ends: Extreme) -> tuple[Array, Lowest]:
        """The `End` of each of these solves, and the lowest point on the way to any."""
        rise, (u, _, objective, status) = lax.stop_gradient((self.rise, ends))
        shares = jnp.asarray(_SHARES_OF_THE_WAY, u.dtype)[:, None, None]
        between = rise.centre[None, None] + shares * (u - rise.centre[None])[None]
        points = jnp.concatenate([u, between.reshape(-1, u.shape[1])])
        rises = lax.map(rise, points, batch_size=min(len(u), _POINTS_AT_ONCE))
        excess = rises[: len(u)] / lax.stop_gradient(self.limit) - 1
        is_inside, is_at_limit = excess <= _TOLERANCE, jnp.abs(excess) <= _TOLERANCE
        levels_off = status == Status.LEVELLED_OFF.value
        tests = [
            (~(rise.rounding <= _TOLERANCE * self.limit), End.FAILED),
            ((is_success(status) | levels_off) & is_at_limit, End.FOUND),
            (is_success(status) & is_inside, End.AT_BOUND),
            ((status == Status.UNBOUNDED.value) | levels_off | (objective < -_FAR), End.OPEN),
        ]
        return first_that_holds(tests, End.FAILED), rise.lowest_among(points, rises)


@jax.jit
def _settings(radius: Array, covariance: Array, is_exact: Array, rounding: Array) -> tuple:
    limit, scale = radius * radius / 2, where(jnp.isfinite(radius), radius, 1)
    least = max(epsilon(limit) ** 0.5, _LEAST_SLACK)
    slack = jnp.clip(_ROUNDINGS * rounding, least * limit, _TOLERANCE / 2 * limit)
    max_iter = where(is_exact, 0, jnp.int32(MOST_ITERATIONS))
    return limit, *lax.stop_gradient((scale * covariance, slack)), max_iter
