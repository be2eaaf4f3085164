"""When a descent has no step left that is worth a search. Its status is then a claim, no more."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import epsilon, where
from jqn._base.status import Status, first_that_holds
from jqn._methods.method import Method
from jqn._methods.search import Search
from jqn._stopping.monitor import LAST_BITS, Watch, least_size
from jqn._storage.state import State
from jqn._xla.control import branch
from jqn._xla.reductions import inner, totals

# A descent that is still gaining may be paused for the tests, which help it on, but claims nothing.
PAUSED = max(Status) + 1  # No user sees it.
# The steps without progress that end a descent, and the iterations that earn one more: long
# solves are those with long plateaus.
_PATIENCE, _ITERATIONS_PER_PATIENCE = 8, 4
# Near a minimiser, a step that gains nothing is far shorter than this share of the parameters.
_LONG_STEP = 1e-3
# A parameter may be growing without end if it is within this factor of its largest value.
_NEAR_PEAK = 64.0
# Far ahead is so many times the size of such a parameter, and so many steps at least.
_FAR_SIZES, _FAR_STEPS = 3.0, 6.0


def step_tolerance(eps: float) -> float:
    """A shorter step suggests convergence. It leaves 30% of the digits to rounding."""
    return min(eps**0.7, 1e-6)


def growth(watch: Watch, x: Array, direction: Array, extent: Array, eps: float) -> Array:
    """By what share of itself each parameter grows, of those that may do so without end."""
    size = jnp.abs(x)
    growing = (_NEAR_PEAK * size >= watch.peak) & (size > eps**0.75 * extent)
    return where(growing, jnp.maximum(direction / x, 0), 0)


def far_step(growth: Array) -> Array:
    """The step that takes the fastest growing parameter far out; infinite if none grows fast."""
    return where(growth > _LONG_STEP, jnp.maximum(_FAR_SIZES / growth, _FAR_STEPS), jnp.inf)


def reviewed(
    method: Method, state: State, search: Search, residual: Array, tolerance: float
) -> tuple[State, Search]:
    """The state with any status that ends the descent, and the search with its `blur` and `far`.

    Once `f` cannot show what a step gains, the step must be within `tolerance` of the parameters.
    """
    point, watch, residual = lax.stop_gradient((state.point, state.watch, residual))
    x, value, eps = point.x, point.value, method.epsilon
    gain, direction = lax.stop_gradient((-search.slope, search.direction))
    rounding, descent, extent = watch.rounding(value), watch.descent(value), inner(x, jnp.sign(x))
    most_blur = jnp.maximum(epsilon(value) ** 0.5 * watch.level(value), rounding)
    is_spent = gain <= LAST_BITS * epsilon(value) * descent

    def near_the_end(_: tuple) -> tuple:
        # A parameter below the rounding of its past may be zero, or only small. While the steps
        # converge fast, it costs little to find out.
        is_slow = gain >= eps**0.5 * watch.low_gradient
        share = max(step_tolerance(epsilon(x)), eps)  # Differences are coarser than the dtype.
        allowed = share * jnp.abs(x) + where(is_slow, eps * watch.peak, 0)
        slopes, excess = jnp.abs(residual), jnp.maximum(jnp.abs(direction) - allowed, 0)
        # The scope is what the parameters could gain if each moved by its own size, at this slope.
        scope, steepest, excess, grows = totals(
            [slopes * (jnp.abs(x) + least_size(eps) * watch.peak)],
            [slopes, excess, growth(watch, x, direction, extent, eps)],
        )
        tests = [(steepest == 0, Status.CONVERGED), (~(gain > 0), Status.ROUNDING)]
        if method.limits.is_default and not method.allows_kinks:
            is_lost = (gain <= rounding) & (gain <= tolerance * scope)
            # Where `f` tends to zero its values show every gain, so each parameter must settle.
            has_vanished = (gain <= step_tolerance(eps) ** 2 * descent) & (excess == 0)
            levels = is_spent & (state.n_iter >= _PATIENCE)
            if (
                method.form.told_shape()
            ):  # Squares span twice the digits, so a long fall says little.
                levels &= gain <= most_blur + LAST_BITS * epsilon(value) ** 2 * descent
            levels &= far_step(grows) < method.region.longest_step(x, direction)
            tests += [(is_lost | has_vanished, Status.CONVERGED), (levels, Status.LEVELLED_OFF)]
        # Over so short a step the trapezoid rule, of third order, is exact to rounding.
        blur = where(gain <= eps ** (1 / 3) * scope, most_blur, rounding)
        noise = jnp.fmin(watch.noise, watch.most_noise(value))  # It fades as `f` falls.
        return lax.stop_gradient((first_that_holds(tests), blur, far_step(grows), noise))

    is_near = is_spent | ~(gain > most_blur)
    usual = jnp.int32(Status.RUNNING.value), rounding, jnp.zeros_like(rounding), watch.noise
    status, blur, far, noise = branch(is_near, near_the_end, usual)
    patience = _PATIENCE + lax.div(state.n_iter, jnp.int32(_ITERATIONS_PER_PATIENCE))
    is_stalled = (watch.idle > patience) | (gain == jnp.inf)
    tests = [
        (watch.has_run_away(extent, value), Status.UNBOUNDED),
        (state.done, state.status),
        (status != Status.RUNNING.value, status),
        (is_stalled, Status.ROUNDING),
    ]
    if limit := method.descent_limit(x.size):
        is_long = lax.rem(state.n_iter + 1, jnp.int32(limit)) == 0
        tests += [(is_long & ~is_near & (watch.low_gradient < jnp.inf), PAUSED)]
    watch = dataclasses.replace(state.watch, noise=where(search.count == 0, noise, watch.noise))
    state = dataclasses.replace(state, watch=watch, status=first_that_holds(tests))
    return state, dataclasses.replace(search, blur=blur, far=far)
