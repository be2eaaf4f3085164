"""When a descent has no step left that is worth a search. Its status is then a claim, no more."""

import jax.numpy as jnp
from jax import Array, lax

from jqn._backend.control import when
from jqn._backend.reductions import in_one_pass, inner, max_abs, none_of
from jqn._base.numerics import epsilon, where
from jqn._base.status import Status, first_that_holds
from jqn._iteration.method import Method
from jqn._iteration.state import State
from jqn._iteration.watch import LAST_BITS, Watch, least_size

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


def far_step(watch: Watch, x: Array, direction: Array, eps: float) -> Array:
    """The step that takes the fastest growing parameter far out; infinite if none grows fast."""
    size = jnp.abs(x)
    is_noise = size <= eps**0.75 * max_abs(x)
    growing = (_NEAR_PEAK * size >= watch.peak) & ~is_noise & ((x > 0) == (direction > 0))
    growth = max_abs(where(growing, direction / x, 0))
    return where(growth > _LONG_STEP, jnp.maximum(_FAR_SIZES / growth, _FAR_STEPS), jnp.inf)


def review(
    method: Method, state: State, residual: Array, direction: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """The status, the slope along `direction`, and how much of a change there may be rounding.

    Once `f` cannot show what a step gains, the step must be within `tolerance` of the parameters.
    """
    x, value, watch = lax.stop_gradient((state.point.x, state.point.value, state.watch))
    slope, extent = in_one_pass([(residual, direction), (x, jnp.sign(x))], [])
    gain, residual, direction = lax.stop_gradient((-slope, residual, direction))
    rounding, descent, eps = watch.rounding(value), watch.descent(value), method.epsilon
    most_blur = jnp.maximum(epsilon(value) ** 0.5 * watch.level(value), rounding)
    is_spent = gain <= LAST_BITS * epsilon(value) * descent

    def near_the_end(_: tuple) -> tuple[Array, Array]:
        # What the parameters could gain if each moved by its own size, at this slope.
        scope = inner(jnp.abs(residual), jnp.abs(x) + least_size(eps) * watch.peak)
        tests = [(none_of(residual != 0), Status.CONVERGED), (~(gain > 0), Status.ROUNDING)]
        if method.limits.is_default and not method.allows_kinks:
            settled = (gain <= rounding) & (gain <= tolerance * scope)
            settled |= _has_vanished(watch, x, direction, gain, descent, eps)
            far = far_step(watch, x, direction, eps)
            levels = is_spent & (far < method.region.longest_step(x, direction))
            tests += [(settled, Status.CONVERGED), (levels, Status.LEVELLED_OFF)]
        # Over so short a step the trapezoid rule, of third order, is exact to rounding.
        blur = where(gain <= eps ** (1 / 3) * scope, most_blur, rounding)
        return first_that_holds(tests), blur

    is_near = is_spent | ~(gain > most_blur)
    status, blur = when(is_near, near_the_end, (jnp.int32(Status.RUNNING.value), rounding))
    patience = _PATIENCE + lax.div(state.n_iter, jnp.int32(_ITERATIONS_PER_PATIENCE))
    tests: list = [
        (watch.has_run_away(extent, value), Status.UNBOUNDED),
        (state.done, state.status),
        (status != Status.RUNNING.value, status),
        ((watch.idle > patience) | (gain == jnp.inf), Status.ROUNDING),
    ]
    if method.descent_limit(x.size):
        is_long = lax.rem(state.n_iter + 1, jnp.int32(method.descent_limit(x.size))) == 0
        tests += [(is_long & ~is_near & (watch.low_gradient < jnp.inf), Status.ROUNDING)]
    return first_that_holds(tests), slope, blur


def _has_vanished(
    watch: Watch, x: Array, direction: Array, gain: Array, descent: Array, eps: float
) -> Array:
    """Where `f` tends to zero its values show every gain, so each parameter must have settled.

    One that is below the rounding of its past may be zero, or only small. While the steps
    converge fast, it costs little to find out.
    """
    tolerance, is_slow = step_tolerance(eps), gain >= eps**0.5 * watch.low_gradient
    allowed = tolerance * jnp.abs(x) + where(is_slow, eps * watch.peak, 0)
    return (gain <= tolerance**2 * descent) & none_of(jnp.abs(direction) > allowed)
