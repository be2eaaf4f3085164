"""What a solve remembers of its progress: the scales of `x` and `f`, and the noise in `f`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import epsilon, huge, where
from jqn._base.points import Point
from jqn._base.status import Status, is_success
from jqn._base.step import Step
from jqn._base.tree import pytree
from jqn._stopping import constants
from jqn._xla.reductions import max_abs


def positive_sizes(sizes: Array) -> Array:
    """`sizes`, where a parameter that has always been zero takes 1, or the largest size if less."""
    largest = max_abs(sizes)
    return where(sizes > 0, sizes, where(largest > 0, jnp.minimum(largest, 1), 1))


@pytree
class Monitor:
    """The methods read it too, to tell a change in `f` or in `x` from rounding."""

    earlier_x: Array  # each parameter's start, unless `after_move` has found a better reference
    runaway_size: Array  # Parameters beyond this magnitude have run away.
    first_value: Array  # `f` at the start of the solve
    reference_value: Array  # `f` when it last fell by more than rounding
    least_prediction: Array  # the least decrease that a step has predicted since then
    idle_steps: Array  # the steps since either of those two fell
    noise: Array  # the error in `f` that the searches have shown
    resumed_value: Array  # `f` at the point where the last descent stopped, or else infinity
    premature_stops: Array  # how many descents have stopped where the verification found better

    @staticmethod
    def starting(x: Array, value: Array, extent: Array | None = None) -> "Monitor":
        """`extent` is the largest magnitude in `x`."""
        x, value = lax.stop_gradient((x, value))
        extent = max_abs(x) if extent is None else extent
        zero, runaway = jnp.zeros((), x.dtype), constants.RUNAWAY_GROWTH * jnp.maximum(extent, 1)
        return Monitor(
            earlier_x=x,
            runaway_size=jnp.minimum(runaway, huge(x) / 16),
            first_value=value,
            reference_value=value,
            least_prediction=jnp.full_like(zero, jnp.inf),
            idle_steps=jnp.int32(0),
            noise=zero,
            resumed_value=jnp.full_like(value, jnp.inf),
            premature_stops=jnp.int32(0),
        )

    def level(self, value: Array) -> Array:
        """`|value|`, in the dtype of the parameters."""
        return jnp.abs(value).astype(self.noise.dtype)

    def decrease(self, value: Array) -> Array:
        """How far `f` has fallen in this descent."""
        return (jnp.minimum(self.first_value, self.resumed_value) - value).astype(self.noise.dtype)

    def total_decrease(self, value: Array) -> Array:
        """How far `f` is from its value at the start of the solve."""
        return self.level(self.first_value - value)

    def is_exhausted(self, value: Array, prediction: Array) -> Array:
        """Whether a predicted decrease is within the rounding of the decrease so far."""
        return prediction <= constants.LAST_BITS * epsilon(value) * self.decrease(value)

    def rounding(self, value: Array) -> Array:
        """How much of a change in `f` may be rounding."""
        return jnp.maximum(constants.LAST_BITS * epsilon(value) * self.level(value), self.noise)

    def most_noise(self, value: Array) -> Array:
        """The most error that cancellation explains, even where `f` is zero.

        A larger one is a discontinuity, or shows a wrong gradient.
        """
        eps = epsilon(value)
        return eps**0.5 * self.level(value) + eps**0.75 * jnp.abs(self.decrease(value))

    @property
    def earlier_sizes(self) -> Array:
        return jnp.abs(self.earlier_x)

    def generous_sizes(self, x: Array) -> Array:
        """A scale of each parameter that suits differences."""
        return jnp.maximum(jnp.abs(x), constants.SHRUNK_SHARE * self.earlier_sizes)

    def strict_sizes(self, x: Array, eps: float) -> Array:
        """A scale of each parameter that suits tolerances."""
        return jnp.abs(x) + constants.least_size(eps) * self.earlier_sizes

    def has_run_away(self, extent: Array, value: Array) -> Array:
        """Whether `f` appears unbounded below. `extent` is a norm of the parameters."""
        overflows = value < -(huge(value) ** constants.OVERFLOW_POWER)
        overflows &= value < 2 * self.first_value
        return overflows | ((extent >= self.runaway_size / 2) & (value < self.first_value))

    def growth(self, x: Array, step: Array, extent: Array, eps: float) -> Array:
        """By what share of itself each parameter grows, of those that may do so without end."""
        size = jnp.abs(x)
        may_diverge = constants.NEAR_EARLIER * size >= self.earlier_sizes
        return where(may_diverge & (size > eps**0.75 * extent), jnp.maximum(step / x, 0), 0)

    def after_move(self, old: Array, new: Array) -> "Monitor":
        """A start at zero gives no scale to a parameter that goes out and returns towards zero.

        So that start is replaced by the value from which the parameter falls back.
        """
        old, new = lax.stop_gradient((old, new))
        is_replaced = (self.earlier_x == 0) & (jnp.abs(old) > jnp.abs(new))
        return dataclasses.replace(self, earlier_x=where(is_replaced, old, self.earlier_x))

    def counting(self, is_step: Array, is_progress: Array, prediction: Array) -> "Monitor":
        """After a step whose model made this `prediction` of the decrease."""
        return dataclasses.replace(
            self,
            least_prediction=where(is_progress, prediction, self.least_prediction),
            idle_steps=where(is_progress, 0, self.idle_steps + is_step.astype(jnp.int32)),
        )

    def predicts_less(self, prediction: Array) -> Array:
        return prediction < constants.PROGRESS_FACTOR * self.least_prediction

    def after_step(self, point: Point, step: Step) -> "Monitor":
        """A step makes progress if `f` falls visibly, or if its model predicts markedly less."""
        value, prediction = lax.stop_gradient((point.value, -step.slope))
        fall = (self.reference_value - value).astype(prediction.dtype)
        has_fallen = step.is_taken & (fall > self.rounding(value))
        is_progress = has_fallen | (step.is_taken & self.predicts_less(prediction))
        return dataclasses.replace(
            self.after_move(step.origin.x, point.x).counting(
                step.is_taken, is_progress, prediction
            ),
            reference_value=where(has_fallen, value, self.reference_value),
            noise=jnp.maximum(lax.stop_gradient(step.noise), self.noise),
        )

    def counting_anew(self, value: Array) -> "Monitor":
        """For a descent that starts at this `value` of `f`."""
        return dataclasses.replace(
            self,
            reference_value=lax.stop_gradient(value),
            least_prediction=jnp.full_like(self.noise, jnp.inf),
            idle_steps=jnp.int32(0),
        )


@pytree
class Progress:
    """How a solve stands. It is all that the stopping rule owns."""

    status: Array
    n_iter: Array
    n_evals: Array
    monitor: Monitor
    history: Any  # what a subclass of `StoppingRule` remembers beside the monitor, or `None`
    # The multiple of the next direction that leads far ahead, if `f` may be levelling off there.
    extrapolation: Array

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    @property
    def success(self) -> Array:
        return is_success(self.status)

    def with_status(self, status: Array) -> "Progress":
        return dataclasses.replace(self, status=status)
