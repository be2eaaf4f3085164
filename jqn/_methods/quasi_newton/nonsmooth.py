"""BFGS on a function with kinks, with a weak Wolfe search by bisection.

See Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", 2013. The stopping test
is in `_stopping/hull.py`.
"""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._methods.descent import Trial
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._methods.search import Search
from jqn._stopping.monitor import Monitor


@pytree
class Nonsmooth(QuasiNewton):
    def restart_period(self, n: int) -> None:
        """The ill-conditioning of `H` is what describes the kinks, so it is never discarded."""

    def change(self, origin: Point, search: Search, trial: Trial, monitor: Monitor) -> Array:
        """Across a kink the slopes imply nothing, unless both they and the values are rounding."""
        measured, bend = trial.measured_change, search.step * jnp.abs(trial.slope - search.slope)
        is_rounding = jnp.maximum(jnp.abs(measured), bend) <= monitor.rounding(origin.value)
        return where(trial.is_finite, where(is_rounding, trial.implied_change, measured), jnp.inf)
