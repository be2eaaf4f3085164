"""`jqn.uncertainty.Profile`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._base import checks
from jqn._base.layout import library_for
from jqn._base.tree import PyTree, is_traced, over_batch, pytree
from jqn._objective.function import Function
from jqn._profiles import contours, intervals, scans
from jqn._profiles.intervals import Interval
from jqn._profiles.quantities import Quantities, traced_quantities
from jqn._profiles.rise import Lowest, Rise
from jqn._profiles.staging import evaluated, shared, staged
from jqn._uncertainty.error_bars import error_bars
from jqn._uncertainty.fit import Solution
from jqn._xla.numpy_copies import fresh_copies

# Each interval takes two solves by a dense method, so the work grows as the fourth power.
PARAMETER_LIMIT = 1_000


@pytree
class Profile:
    """A likelihood around its minimiser. Get one from `profile_likelihood` or `profile_residuals`.

    The profile of a quantity is the least value of minus the log-likelihood with that quantity held
    fixed. In each function, `of` is a function of the parameters, or one of their
    `Uncertainty.names`, or a tuple of those names.

    Attributes:
        x: The minimiser.
    """

    x: PyTree
    _rise: Rise

    def limit(self, sigma: Any = 1.0) -> Array:
        """The rise at which an interval or a contour of `sigma` ends.

        It is `sigma²/2`, or half a quantile of the F distribution if the variance is estimated.
        """
        return self._each(lambda own: own._rise.radius(self._checked_sigma(sigma)) ** 2 / 2)

    def interval(self, of: Any = None, sigma: Any = 1.0) -> Interval:
        """The range of each entry of `of(x)`, or of `x`, over which its profile is below the limit.

        It has the coverage of `sigma` standard errors of a normal distribution: 68.3% for 1.

        >>> counts = lambda rate: rate - 3 * jnp.log(rate)
        >>> found = jqn.uncertainty.profile_likelihood(counts, 3.0).interval()
        >>> round(float(found.lower), 2), round(float(found.upper), 2), bool(found.valid)
        (1.58, 5.08, True)
        """
        sigma = self._checked_sigma(sigma)
        return self._each(
            lambda own: staged(intervals.interval, own._rise, traced_quantities(of, own.x), sigma)
        )

    def scan(self, of: Any, values: Any) -> Array:
        """The rise of the profile of the scalar `of(x)` at each of the `values`, in their shape.

        It is infinite at a value that the bounds rule out, and NaN where a solve fails. It is
        negative where the likelihood is better than at `x`, and a plain call then warns.
        """
        values = library_for(values).asarray(values, self._rise.layout.dtype)
        if not values.size:
            raise ValueError("`values` is empty.")

        def scan(own: Profile) -> Array:
            quantity = own._checked_function(of, "`scan` needs `of` to give one number", 1)
            rises, lowest = staged(scans.scan, own._rise, quantity, values.ravel())
            _warn_if_lower(lowest)
            return rises.reshape(values.shape)

        return self._each(scan)

    def contour(self, of: Any, sigma: Any = 1.0, points: int = 64) -> Array:
        """Points at which the profile of the pair `of(x)` reaches the limit, or meets a bound.

        They go round anticlockwise, as the rows of an array. A row is NaN where the contour is open
        or a solve fails. The contour touches the intervals of the same `sigma`, so for `sigma=1` it
        covers the true pair in 39% of experiments, and for `sigma=1.52` in 68%.
        """
        index = np.arange(checks.count("points", points, contours.FEWEST_POINTS), dtype=np.int32)
        sigma = self._checked_sigma(sigma)

        def contour(own: Profile) -> Array:
            pair = own._checked_function(of, "`contour` needs `of` to give two numbers", 2)
            found, lowest = staged(contours.contour, own._rise, pair, sigma, index)
            _warn_if_lower(lowest)
            return found

        return self._each(contour)

    @fresh_copies()
    def _each(self, function: Callable[["Profile"], Any]) -> Any:
        found = over_batch(function, np.ndim(self._rise.weight))(self)
        return found if is_traced(found) else jax.device_put(found)

    def _values_at_the_fit(self, of: Any) -> Array:
        return Quantities.of(traced_quantities(of, self.x), self._rise).centre

    def _checked_sigma(self, sigma: Any) -> Array:
        sigma = checks.number("sigma", sigma, strict=True)
        return library_for(sigma).asarray(sigma, self._rise.layout.dtype)

    def _checked_function(self, of: Any, need: str, count: int) -> Function:
        function = traced_quantities(of, self.x)
        if function.size != count:
            raise ValueError(f"{need}; it gives {function.size}.")
        return function

    def __repr__(self) -> str:
        return f"Profile(x={self.x!r})"


def _warn_if_lower(lowest: Lowest) -> None:
    if not is_traced(lowest) and lowest.is_lower:
        point = jax.tree.map(lambda v: np.asarray(v).tolist(), lowest.x)
        checks.warn(
            f"The profile found a point that is lower than `x` by {-lowest.rise:.3g}. Fit again "
            f"from there: {point}."
        )


def profile_of(function: Function, solution: Solution, estimates_variance: bool) -> Profile:
    if (n := solution.layout.size) > PARAMETER_LIMIT:
        raise checks.TooLarge(
            f"A profile of {n:,} parameters is past the limit of {PARAMETER_LIMIT:,}.",
            "Use the standard errors, or pass the parameters that are known through `args`.",
        )
    program = _with_estimated_variance if estimates_variance else _with_known_variance
    return staged(program, shared(function, solution), solution)


def _with_estimated_variance(function: Function, solution: Solution) -> Profile:
    found = error_bars(function, solution)
    return Profile(found.x, evaluated(Rise.at, function, solution, found))


def _with_known_variance(function: Function, solution: Solution) -> Profile:
    found = dataclasses.replace(error_bars(function, solution, absolute_sigma=True), dof=None)
    return Profile(found.x, evaluated(Rise.at, function, solution, found))
